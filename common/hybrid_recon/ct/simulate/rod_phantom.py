"""A low-contrast phantom after the MITA body phantom: a cylinder of water with faint rods of four sizes."""

import numpy as np
import torch
from torch import Tensor

RODS = ((3.0, 14.0), (5.0, 7.0), (7.0, 5.0), (10.0, 3.0))  # diameter in mm, and contrast in HU
SIDE, PIXEL_MM, REGION = 160, 1.3, 20
_DIAMETER_MM, _FARTHEST_MM, _FINER = 200.0, 84.0, 4


def rod_phantom(rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
    """A slice (y, x) with water at 1, twice as fine as `SIDE`; and the corners (kind, site, yx) of its regions.

    Each region of `REGION` pixels has a rod in its middle, or none for the last kind. The phantom repeats each kind at
    random sites, so that one scan gives an observer many images.
    """
    axis = (np.arange(_FINER * SIDE) - (_FINER * SIDE - 1) / 2) * PIXEL_MM / _FINER
    image = (np.hypot(axis[:, None], axis) < _DIAMETER_MM / 2).astype(np.float32)
    corners = np.indices((SIDE // REGION,) * 2).reshape(2, -1).T * REGION
    corners = rng.permutation(corners[np.hypot(*_middle_mm(corners).T) < _FARTHEST_MM])
    kinds = len(RODS) + 1
    by_kind = corners[: len(corners) // kinds * kinds].reshape(kinds, -1, 2)
    for (diameter, contrast), sites in zip(RODS, by_kind, strict=False):
        for y, x in _middle_mm(sites):
            image += contrast / 1000 * (np.hypot(axis[:, None] - y, axis - x) < diameter / 2)
    return torch.nn.functional.avg_pool2d(torch.from_numpy(image)[None], _FINER // 2)[0], by_kind


def _middle_mm(corners: np.ndarray) -> np.ndarray:
    return (corners + (REGION - SIDE) / 2) * PIXEL_MM
