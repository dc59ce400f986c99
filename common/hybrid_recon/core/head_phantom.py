"""A head that needs no data, for examples and tests of MRI and PET."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon.core.fields import coordinates, random_field


def head_phantom(shape: tuple[int, int], rng: np.random.Generator) -> Tensor:
    """A head-like image (y, x) from 0 to 1, with a scalp, folds, ventricles and a lesion on one side."""
    fine = (3 * shape[0], 3 * shape[1])
    y, x = coordinates(fine)
    radius = torch.hypot(y / 0.9, x / 0.74) + 0.006 * random_field(fine, 10, rng)
    folds = random_field(fine, 22, rng).abs() + 4 * (0.68 - radius).clamp_min(0)
    image = torch.zeros(fine)
    for region, value in (
        (radius < 1.0, 0.8),
        (radius < 0.95, 0.08),
        (radius < 0.89, 0.9),
        (radius < 0.87, 0.38),
        ((radius < 0.87) & ((folds < 0.5) | (radius > 0.83)), 0.55),
        ((radius < 0.87) & (folds < 0.1), 0.9),
        (torch.hypot(y / 0.27, (x.abs() - 0.08 - y.square()) / 0.055) < 1, 1.0),
        (torch.hypot(y + 0.25, x - 0.3) < 0.035, 0.8),
    ):
        image[region] = value
    return avg_pool2d(image[None], 3)[0] * (1 + 0.03 * random_field(shape, 40, rng))
