"""A low-rank series, of which a frame is made only when it is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class LowRank(NamedTuple):
    """UΦ, with the anatomy that folds in from outside the field of view.

    Attributes:
        spatial, temporal: U (rank, z, y, x) and Φ (rank, frame).
        folded, brightness: that anatomy (z, y, x), and its factor in each frame.
    """

    spatial: Tensor
    temporal: Tensor
    folded: Tensor
    brightness: Tensor

    def signal(self, frame: int) -> Tensor:
        """Complex (z, y, x), without what folds in."""
        return torch.tensordot(self.temporal[:, frame], self.spatial, 1)

    def magnitude(self, frame: int) -> Tensor:
        return torch.hypot(self.signal(frame).abs(), self.brightness[frame].abs() * self.folded)


@dataclass(frozen=True)
class LowRankFrames:
    """The magnitudes (z, y, x) of series that follow each other along z."""

    stack: Sequence[LowRank]

    def __len__(self) -> int:
        return self.stack[0].temporal.shape[1]

    def __getitem__(self, frame: int) -> Tensor:
        return torch.cat([each.magnitude(frame) for each in self.stack])
