"""What a real detector does to a training scan, and what the corrections leave of it."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.core.crosstalk import Correlation, Crosstalk

_SPREADING_SHARE, _UNNOTICED_SHARE = 0.4, 0.2
_ESTIMATE_ERROR = 0.04  # of the correlation of neighbours
_MOST_DRIFT = 0.15  # a standard deviation, in columns


def random_crosstalk(rng: np.random.Generator) -> tuple[Crosstalk, Crosstalk | None]:
    """That of a detector, which may be none, and the estimate of it, which is a little off or missing."""
    if rng.random() >= _SPREADING_SHARE:
        return Crosstalk(), None
    true = Correlation(rng.uniform(0.05, 0.6), rng.uniform(1.2, 2))
    found = replace(true, neighbours=max(true.neighbours + rng.normal(0, _ESTIMATE_ERROR), 0))
    axes = int(rng.integers(1, 3))
    return Crosstalk(*[true] * axes), None if rng.random() < _UNNOTICED_SHARE else Crosstalk(*[found] * axes)


def with_leftovers(sinogram: Tensor, deviation: float, rng: np.random.Generator) -> Tensor:
    """Line integrals (view, row, column), often with faint rings, sharp or soft, and an axis that wanders a little.

    The rings are scaled to the noise's `deviation`, which is what hides them from their correction.
    """
    views, rows, columns = sinogram.shape
    if rng.random() < 0.4:
        gains = ndimage.gaussian_filter(rng.standard_normal((rows, columns), np.float32), rng.choice([0, 1, 2.5]))
        sinogram = sinogram + rng.uniform(0, 0.25) * deviation * torch.from_numpy(gains / gains.std())
    if rng.random() < 0.2:
        path = ndimage.gaussian_filter(rng.standard_normal(views, np.float32), rng.choice([0, views / 12]))
        shifts = rng.uniform(0, _MOST_DRIFT) * torch.from_numpy((path - path.mean()) / path.std())
        sinogram = sinogram + shifts[:, None, None] * torch.gradient(sinogram, dim=2)[0]
    return sinogram
