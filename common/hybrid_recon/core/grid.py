"""Where an image's voxels lie in the patient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_NARROWEST_SLICE = 16


@dataclass(frozen=True)
class ImageGrid:
    """`shape` is (x, y, z), and the 4 × 4 `affine` takes a voxel's (x, y, z, 1) to LPS millimetres.

    Slices that are not one even stack also have `slice_affines`, each for its own voxels (x, y, 0, 1).
    """

    shape: tuple[int, int, int]
    affine: np.ndarray
    slice_affines: tuple[np.ndarray, ...] = ()

    @classmethod
    def centred(cls, shape: Sequence[int], voxel_mm: Sequence[float] = (1.0, 1.0, 1.0)) -> ImageGrid:
        """Along the patient's axes, with voxel i at (i − (n − 1) / 2) · size."""
        return cls.placed(shape, np.diag(voxel_mm), (np.array(shape) - 1) / 2, np.zeros(3))

    @classmethod
    def placed(cls, shape: Sequence[int], steps: np.ndarray, voxel: np.ndarray, position: np.ndarray) -> ImageGrid:
        """With `voxel` at `position`. Each column of `steps` is the move, in mm, to the next voxel on that axis."""
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = steps, position - steps @ voxel
        x, y, z = map(int, shape)
        return cls((x, y, z), affine)

    def moved(self, shift_mm: Sequence[float]) -> ImageGrid:
        move = np.zeros((4, 4))
        move[:3, 3] = shift_mm
        return ImageGrid(self.shape, self.affine + move, tuple(affine + move for affine in self.slice_affines))

    def position_of(self, voxel: Sequence[float] | np.ndarray) -> np.ndarray:
        """Where a voxel (x, y, z) lies, in LPS millimetres."""
        x, y, z = voxel
        return (self.slice_affines[round(z)] @ [x, y, 0, 1] if self.slice_affines else self.affine @ [x, y, z, 1])[:3]

    def place_of(self, voxel: np.ndarray) -> dict[str, Any]:
        """The same, as a report gives it."""
        return {"position_mm": self.position_of(voxel).round(4).tolist(), "voxel": np.rint(voxel).astype(int).tolist()}

    def voxel_at(self, position: Sequence[float]) -> np.ndarray:
        """The (x, y, z) of a point in LPS millimetres. Of slices that are not one even stack, it is in the nearest."""
        if not self.slice_affines:
            return np.linalg.solve(self.affine, [*position, 1])[:3]
        voxels = [np.linalg.solve(affine, [*position, 1])[:3] for affine in self.slice_affines]
        nearest = int(np.argmin([abs(voxel[2]) for voxel in voxels]))
        return voxels[nearest] + [0, 0, nearest]

    @property
    def slice_axis(self) -> int:
        """The axis of (z, y, x) that slices are taken across: z, unless the image is only a few voxels wide."""
        return 0 if min(self.shape[:2]) >= _NARROWEST_SLICE else int(np.argmin(self.shape[::-1]))

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        """The voxel's size along x, y and z."""
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())
