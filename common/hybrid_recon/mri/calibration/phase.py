"""One phase for the images of many coils.

A coil's own phase cannot be told from the object's. So the result has the phase that one virtual coil would see, the
same for all slices and echoes. It cancels in the difference of two echoes, and with a single coil it is none.
"""

import torch
from torch import Tensor

from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils


def reference_coil(samples: Tensor) -> Tensor:
    """The weights (coil) of the mixture that holds most of the signal of (coil, ...)."""
    return compression_matrix(samples / samples.abs().max(), 1)[0]


def referred_to(coil: Tensor, maps: Tensor) -> Tensor:
    """Coil maps (coil, ...) turned, at each pixel, so that the mixture `coil` of them has no phase."""
    return maps * torch.exp(-1j * mix_coils(coil[None], maps).angle())


def combined_phase(maps: Tensor, coil_images: Tensor) -> Tensor:
    """In radians, of both (coil, ...). Their scales do not matter."""
    maps, coil_images = (part / part.abs().max().clamp_min(1e-30) for part in (maps, coil_images))
    return (maps.conj() * coil_images).sum(0).angle()
