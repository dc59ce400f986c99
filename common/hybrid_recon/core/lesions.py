"""Small lesions to insert into a true image, and to look for in a reconstruction. Volumes are (z, y, x)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.core.balls import Ball, position_mm

Plant = Callable[[Tensor], Tensor]


def unchanged(image: Tensor) -> Tensor:
    """The `Plant` of no lesions."""
    return image


@dataclass(frozen=True)
class Lesions:
    """Balls that brighten the tissue by the share `contrast`, in a field of `extent_mm` (x, y, z)."""

    balls: list[Ball]
    extent_mm: np.ndarray
    contrast: float

    @classmethod
    def scattered(
        cls,
        truth: Tensor,
        voxel_mm: Sequence[float],
        sizes_mm: Sequence[float],
        contrast: float,
        rng: np.random.Generator,
    ) -> "Lesions":
        """One of each size, apart from each other, in even tissue of the middle slice. Some may find no room."""
        plane = truth[len(truth) // 2].numpy()
        typical = np.median(plane[plane >= 0.2 * np.quantile(plane, 0.99)])
        around = ndimage.uniform_filter(plane, 3)
        depth = ndimage.distance_transform_edt((around > 0.6 * typical) & (around < 1.5 * typical), voxel_mm[1::-1])
        balls: list[Ball] = []
        for size in sorted(sizes_mm, reverse=True):
            for y, x in rng.permutation(np.argwhere(depth > size / 2))[:200]:
                ball = Ball(position_mm((len(truth) // 2, y, x), truth.shape, voxel_mm), size)
                if all(
                    math.dist(ball.centre_mm, other.centre_mm) > size + other.diameter_mm + 4 * voxel_mm[0]
                    for other in balls
                ):
                    balls.append(ball)
                    break
        return cls(balls, np.multiply(truth.shape[::-1], voxel_mm), contrast)

    def shares(self, shape: Sequence[int]) -> Tensor:
        """(lesion, z, y, x): how much of each voxel is in each, on a grid of any fineness over the field."""
        shares = torch.zeros(len(self.balls), *shape)
        for share, ball in zip(shares, self.balls, strict=True):
            ball.paint(share, (self.extent_mm / shape[::-1]).tolist(), 1.0)
        return shares

    def __call__(self, image: Tensor) -> Tensor:
        """The `Plant`: ([..., z,] y, x) with the lesions in it."""
        gain = 1 + self.contrast * self.shares((1, *image.shape)[-3:]).sum(0)
        return image * (gain if image.ndim > 2 else gain[0])

    def recovered(self, change: Tensor, true_change: Tensor) -> list[float]:
        """For each lesion, the share of the true change that a reconstruction shows. Both are (..., z, y, x)."""
        templates = [true_change * (share > 0) for share in self.shares(change.shape[-3:])]
        return [float((change * template).sum() / template.square().sum()) for template in templates]
