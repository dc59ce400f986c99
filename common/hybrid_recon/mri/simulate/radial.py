"""Multi-coil radial k-space from a magnitude image."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.fields import object_mask, resample
from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.mri.radial.problem import GOLDEN_DEG, Spokes
from hybrid_recon.mri.simulate.coils import coil_noise
from hybrid_recon.mri.simulate.dressing import MeasuredArray
from hybrid_recon.mri.simulate.kspace import image_phase, receivers
from hybrid_recon.operators import Nufft, fftc, ifftc
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.settings import as_count, as_number, choose


@dataclass(frozen=True)
class RadialKspace:
    """One scanned slice.

    Attributes:
        measured: (coil, spoke, sample).
        truth: the coil images (coil, y, x) of a full Cartesian scan without noise.
        noise: noise-only samples (coil, sample).
    """

    measured: Tensor
    truth: Tensor
    noise: Tensor


def spoke_angles(order: str, count: int) -> np.ndarray:
    """In degrees: `uniform` over half a turn, or `golden`."""
    return np.arange(count) * choose("angles", order, {"uniform": 180 / count, "golden": GOLDEN_DEG})


def simulate_spokes(
    image: Tensor,
    spokes: Spokes,
    rng: np.random.Generator,
    *,
    coils: int,
    snr: float,
    refinement: float = 2.0,
    plant: Plant = unchanged,
    array: MeasuredArray | None = None,
) -> RadialKspace:
    """Scans a square magnitude image (y, x), as `plant` changes it. The rest is as for `simulate_kspace`."""
    side = round(spokes.side * as_number("refinement", refinement, 1))
    fine = resample(image.float(), (side, side)).clamp_min(0)
    maps, colouring = receivers(fine, as_count("coils", coils), rng, array)
    coil_images = maps * torch.polar(plant(fine), image_phase(fine, rng))
    kspace = Nufft(coil_images.shape, spokes.trajectory, 3e-4)(coil_images) * (spokes.side / side)
    truth = ifftc(resize_centred(fftc(coil_images), (spokes.side, spokes.side))) * (spokes.side / side)
    signal = torch.linalg.vector_norm(coil_images[:, ::4, ::4], dim=0)[object_mask(fine)[::4, ::4]].mean().nan_to_num()
    # An oversampled readout has the wider bandwidth, and so the more noise in each sample.
    deviation = float(signal) / as_number("snr", snr, 1e-3) * (spokes.samples / spokes.side) ** 0.5
    added, alone = coil_noise(kspace.shape, deviation, rng, colouring)
    return RadialKspace(kspace + added, truth, alone)
