"""Where an image's voxels lie in the patient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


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

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        """The voxel's size along x, y and z."""
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())
