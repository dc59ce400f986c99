"""Spheres and ellipsoids in a volume (z, y, x). Sizes and positions in mm are (x, y, z)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.operators.xray.geometry import centred_positions


@dataclass(frozen=True)
class Ball:
    """A sphere, or with `stretch` an ellipsoid. Its centre is (x, y, z) in mm from the middle of the volume."""

    centre_mm: tuple[float, ...]
    diameter_mm: float
    stretch: tuple[float, ...] = (1.0, 1.0, 1.0)

    def share(self, shape: Sequence[int], voxel_mm: Sequence[float]) -> tuple[tuple[slice, ...], Tensor]:
        """The box of voxels that holds it, and about how much of each is inside."""
        box, squares = [], torch.zeros(())
        for size, step, centre, stretch in zip(
            shape, voxel_mm[::-1], self.centre_mm[::-1], self.stretch[::-1], strict=True
        ):
            offsets = (centred_positions(size, step) - centre) / stretch
            near = np.flatnonzero(abs(offsets) < self.diameter_mm / 2 + max(voxel_mm))
            box.append(slice(near[0], near[-1] + 1) if len(near) else slice(0, 0))
            squares = squares[..., None] + torch.from_numpy(offsets[box[-1]]).float().square()
        return tuple(box), ((self.diameter_mm / 2 - squares.sqrt()) / voxel_mm[0] + 0.5).clamp(0, 1)

    def voxel(self, grid: ImageGrid) -> np.ndarray:
        """The (x, y, z) of its centre."""
        return np.divide(self.centre_mm, grid.voxel_mm) + (np.array(grid.shape) - 1) / 2

    def paint(self, volume: Tensor, voxel_mm: Sequence[float], value: float, within: Tensor | None = None) -> None:
        box, share = self.share(volume.shape, voxel_mm)
        volume[box] += (share if within is None else share * within[box]) * (value - volume[box])

    def values(self, volume: Tensor, voxel_mm: Sequence[float]) -> Tensor:
        """Of the voxels whose centres are inside."""
        box, share = self.share(volume.shape, voxel_mm)
        return volume[box][share >= 0.5]


def position_mm(index: Sequence[float], shape: Sequence[int], voxel_mm: Sequence[float]) -> tuple[float, ...]:
    """Of the voxel (z, y, x)."""
    return tuple(((np.array(index) - (np.array(shape) - 1) / 2)[::-1] * voxel_mm).tolist())


def random_places(
    allowed: Tensor, voxel_mm: Sequence[float], count: int, rng: np.random.Generator
) -> list[tuple[float, ...]]:
    """Points in the boolean volume; none if it is empty."""
    voxels = allowed[::2, ::2, ::2].nonzero().numpy() * 2
    chosen = voxels[rng.integers(len(voxels), size=count)] if len(voxels) else []
    return [position_mm(index + rng.uniform(-1, 1, 3), allowed.shape, voxel_mm) for index in chosen]
