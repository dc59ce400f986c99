"""Moves a volume from one grid to another."""

import numpy as np
from scipy import ndimage

from hybrid_recon.core.grid import ImageGrid


def resample_onto(
    volume: np.ndarray, affine: np.ndarray, grid: ImageGrid, order: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """`volume` (z, y, x), which `affine` places, on `grid`; and which of the grid's voxels it covers.

    Beyond its ends the nearest voxel goes on. What is finer than the grid is averaged, not skipped.
    """
    to_source = np.linalg.solve(affine, grid.affine)
    matrix, offset, shape = to_source[2::-1, 2::-1], to_source[2::-1, 3], grid.shape[::-1]
    # A voxel of the grid is a box, whose variance is a twelfth of its side's square.
    sigmas = np.sqrt(((matrix**2).sum(1) - 1).clip(0) / 12)
    smooth = ndimage.gaussian_filter(volume.astype(np.float32), np.where(sigmas > 0.2, sigmas, 0), mode="nearest")
    values = ndimage.affine_transform(smooth, matrix, offset, shape, order=order, mode="nearest")
    ones = np.ones(volume.shape, np.uint8)
    return values, ndimage.affine_transform(ones, matrix, offset, shape, order=0, mode="grid-constant") > 0
