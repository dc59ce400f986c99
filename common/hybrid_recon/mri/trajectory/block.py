"""The samples of one image, wherever they lie in k-space."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Block:
    """One slice, the slices of one multiband group, or one volume, in one frame.

    Attributes:
        kspace: complex64 (coil, sample).
        points: (sample, 2 or 3), in cycles over the encoded field of view. The bands of a group lie along z.
        readouts: (sample), the number of each one's readout.
        plane: (y, x) of the encoded field of view, whose centre is the image.
        slices: which of the image's it gives.
        seconds: (sample), the time within the readout; None if that is unknown.
        reference: centred k-space (z, coil, ky, kx) to find the coil maps from, zero where it was not sampled.
        unit: from an image under the orthonormal transform of the encoded volume to the scan's own scale.
    """

    kspace: Tensor
    points: np.ndarray
    readouts: np.ndarray
    plane: tuple[int, int]
    slices: tuple[int, ...]
    frame: int = 0
    seconds: np.ndarray | None = None
    reference: Tensor | None = None
    unit: float = 1.0

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), *self.plane

    def only(self, samples: np.ndarray) -> "Block":
        """Those that the boolean array marks."""
        if samples.all():
            return self
        seconds = None if self.seconds is None else self.seconds[samples]
        kept = self.kspace[:, torch.from_numpy(samples)]
        return replace(self, kspace=kept, points=self.points[samples], readouts=self.readouts[samples], seconds=seconds)


def pooled(blocks: list[Block]) -> Block:
    """The samples of several frames of the same slices, without their times."""
    points, readouts = (np.concatenate([getattr(each, name) for each in blocks]) for name in ("points", "readouts"))
    kspace = torch.cat([each.kspace for each in blocks], 1)
    return replace(blocks[0], kspace=kspace, points=points, readouts=readouts, seconds=None)
