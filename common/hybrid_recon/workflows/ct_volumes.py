"""The CT images of a dataset, as volumes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.io.images import read_spacing
from hybrid_recon.simulate.fields import coordinates, resample
from hybrid_recon.workflows.slice_cases import read_volume, squared


@dataclass(frozen=True)
class SourceVolume:
    """Square slices (z, y, x), with water at 1 and air at 0."""

    image: Tensor
    pixel_mm: float
    slice_mm: float

    def middle(self, most: int, side: int) -> Tensor:
        """Up to `most` slices of `side` pixels, with air outside their inscribed circle."""
        first = max(len(self.image) - most, 0) // 2
        slices = resample(self.image[first : first + most], (side, side)).clamp_min(0)
        return slices * (torch.hypot(*coordinates((side, side))) < 1)


def read_ct_volume(path: Path) -> SourceVolume:
    hounsfield = read_volume(path)
    if hounsfield.min() > -500:
        raise InputError("has no air near -1000, so it is not a CT image in HU", path)
    if hounsfield.max() < -500 or min(hounsfield.shape[1:]) < 32:
        raise InputError("is empty, or its slices are under 32 pixels a side", path)
    dx, dy, dz = read_spacing(path)
    return SourceVolume(squared((hounsfield / 1000 + 1).clamp_min(0)), float(np.sqrt(dx * dy)), dz)
