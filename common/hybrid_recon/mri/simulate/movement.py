"""A subject who moves within the slice, under coils that stay where they are."""

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.fields import object_mask, resample
from hybrid_recon.mri.simulate.coils import coil_array, coil_noise
from hybrid_recon.mri.simulate.kspace import image_phase
from hybrid_recon.operators import fftc
from hybrid_recon.operators.fourier import resize_centred

_FINER = 3  # The object is modelled on a grid so many times finer than the scan's, and moves by whole steps of it.


def two_positions(
    image: Tensor, side: int, shift: tuple[float, float], rng: np.random.Generator, coils: int = 8, snr: float = 30.0
) -> tuple[Tensor, Tensor]:
    """Noiseless k-space (2, coil, side, side) of a magnitude image (y, x), before and after a `shift` (y, x) in pixels.

    Also noise (coil, side, side) for one scan of it.
    """
    fine = resample(image.float(), (_FINER * side, _FINER * side)).clamp_min(0)
    maps, subject = coil_array(fine, coils, rng), torch.polar(fine, image_phase(fine, rng))
    moved = subject.roll([round(_FINER * pixels) for pixels in shift], (0, 1))
    kspace = torch.stack([resize_centred(fftc(maps * each), (side, side)) / _FINER for each in (subject, moved)])
    signal = float((torch.linalg.vector_norm(maps, dim=0) * fine)[object_mask(fine)].mean())
    return kspace, coil_noise(kspace.shape[1:], signal / snr, rng)[0]
