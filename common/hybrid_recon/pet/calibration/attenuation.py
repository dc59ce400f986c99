"""How much of a pair of 511 keV photons the patient lets through."""

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.operators import PetGeometry, PetProjector

WATER_PER_MM = 0.0096
# Carney et al. 2006: for each kVp, the HU at which bone begins, and its slope in 1/mm for each HU.
_KVP = (80, 100, 110, 120, 130, 140)
_BONE_FROM_HU = (50, 52, 43, 47, 37, 30)
_BONE_PER_MM_AND_HU = (3.64e-6, 4.43e-6, 4.92e-6, 5.1e-6, 5.51e-6, 5.64e-6)


def attenuation_from_ct(hounsfield: Tensor, kvp: float = 120) -> Tensor:
    """In 1/mm at 511 keV. Bone owes much of its HU to the photoelectric effect, which is gone at that energy."""
    bone, slope = (float(np.interp(kvp, _KVP, column)) for column in (_BONE_FROM_HU, _BONE_PER_MM_AND_HU))
    soft = WATER_PER_MM * (1 + hounsfield.clamp(-1000, bone) / 1000)
    return soft + slope * (hounsfield - bone).clamp_min(0)


def attenuation_factors(per_mm: Tensor, geometry: PetGeometry) -> Tensor:
    """An image (z, y, x) on `geometry` -> the surviving share (view, row, column)."""
    return torch.exp(-PetProjector(geometry.without_tof())(per_mm))
