"""How much of a pair of 511 keV photons the patient lets through."""

import torch
from torch import Tensor

from hybrid_recon.operators import PetGeometry, PetProjector

WATER_PER_MM = 0.0096
_BONE_PER_MM_AND_HU = 5.1e-6  # at 120 kVp (Carney et al. 2006)
_BONE_FROM_HU = 47


def attenuation_from_ct(hounsfield: Tensor) -> Tensor:
    """In 1/mm at 511 keV. Bone owes much of its HU to the photoelectric effect, which is gone at that energy."""
    soft = WATER_PER_MM * (1 + hounsfield.clamp(-1000, _BONE_FROM_HU) / 1000)
    return soft + _BONE_PER_MM_AND_HU * (hounsfield - _BONE_FROM_HU).clamp_min(0)


def attenuation_factors(per_mm: Tensor, geometry: PetGeometry) -> Tensor:
    """An image (z, y, x) on `geometry` -> the surviving share (view, row, column)."""
    return torch.exp(-PetProjector(geometry.without_tof())(per_mm))
