"""Ordinary tissue, apart from any hot organ such as a bladder."""

import math
from typing import NamedTuple

from torch import Tensor

from hybrid_recon.operators import PetGeometry

_WIDEST_ORGAN = 1 / 7  # of the field of view: 10 cm in a clinical scanner
_HOT = 2  # times the most that anything wider reaches
_LEAST_SHARE = 0.02  # With less than this beside the hot spots, those are all that there is.


class Tissue(NamedTuple):
    """Its usual activity, its voxels (z, y, x), and the share of all activity that is left if no organ is hot."""

    level: float
    voxels: Tensor
    share: float

    @classmethod
    def of(cls, image: Tensor, geometry: PetGeometry) -> "Tissue":
        area = math.pi * (_WIDEST_ORGAN * geometry.field_radius_mm) ** 2
        cooled, share = _without_hot_spots(image.flatten(1), area / math.prod(geometry.voxel_mm[:2]))
        top = float(cooled.max())
        level = top * float((cooled / top).square().sum() / (cooled / top).sum()) if top > 0 else 0.0
        return cls(level, image > 0.1 * level, share)

    def count_noise(self, prompts: float) -> float:
        """One over the root of the prompts for each of its voxels."""
        return (int(self.voxels.sum()) / (prompts * self.share)) ** 0.5 if prompts else 0.0


def ordinary_share(profiles: Tensor) -> float:
    """Of the counts of a sinogram (view, column), that which is left if no organ is hot."""
    return _without_hot_spots(profiles, _WIDEST_ORGAN * profiles.shape[1])[1]


def _without_hot_spots(rows: Tensor, size: float) -> tuple[Tensor, float]:
    """With what is bright in at most `size` values of each row cut down, and the share of the sum that this keeps."""
    most = _HOT * rows.topk(min(math.ceil(size) + 1, rows.shape[1]), sorted=False).values.amin(1).max()
    share = float((cooled := rows.clamp_max(most)).sum() / rows.sum())
    return (cooled, share) if share > _LEAST_SHARE else (rows, 1.0)
