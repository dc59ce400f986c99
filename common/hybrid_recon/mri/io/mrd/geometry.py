"""Where the image of an ISMRMRD scan lies. Readouts give their centre and directions in LPS."""

from dataclasses import replace

import numpy as np

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.mri.io.mrd.header import Encoding
from hybrid_recon.mri.io.mrd.layout import DIRECTIONS

_SKEW = 0.01  # allowed in direction cosines, which writers round


def directions(heads: np.ndarray) -> np.ndarray:
    """(readout, patient axis, image axis)."""
    return np.stack([heads[name] for name in DIRECTIONS], axis=-1).astype(float)


def is_oriented(heads: np.ndarray) -> np.ndarray:
    """Which readouts say where they lie. Some converters leave zeros."""
    frames = np.nan_to_num(directions(heads), posinf=0, neginf=0)
    square = np.abs(frames.swapaxes(1, 2) @ frames - np.eye(3)).max((1, 2)) <= _SKEW
    return square & np.isfinite(heads["position"]).all(1)


def arrange_slices(heads: np.ndarray, encoding: Encoding, matrix: np.ndarray) -> tuple[ImageGrid, list[int], list[str]]:
    """The grid for k-space of size `matrix` (x, y, z), the slice numbers in the grid's order, and warnings."""
    numbers, firsts = np.unique(heads["idx"]["slice"], return_index=True)
    volumetric = matrix[2] > 1
    slices = heads[firsts[:1] if volumetric else firsts]
    shape, voxel_mm = encoding.image_shape(matrix), encoding.fov_mm / matrix
    if not volumetric:
        shape[2], voxel_mm[2] = len(slices), encoding.image_fov_mm[2]
    frames, positions = directions(slices), slices["position"].astype(float)
    if not is_oriented(slices)[0] or not np.isfinite(positions).all():
        note = "The file gives no orientation, so the image lies along the patient's axes, centred on the origin."
        return ImageGrid.centred(shape.tolist(), voxel_mm.tolist()), numbers.tolist(), [note]

    steps, warnings = frames[0] * voxel_mm, []
    order = np.argsort(positions @ frames[0][:, 2], kind="stable")
    moves = np.diff(positions[order], axis=0)
    if len(moves):
        stacked = np.allclose(frames, frames[0], atol=_SKEW) and moves[0] @ frames[0][:, 2] > 1e-3
        if stacked and np.allclose(moves, moves[0], atol=0.02 * np.linalg.norm(moves[0])):
            steps[:, 2] = moves.mean(0)
        else:
            warnings.append(
                "The slices are not one evenly spaced stack. In NIfTI only the first is at its true position; DICOM "
                "places each."
            )
            order = order if stacked else np.arange(len(slices))
    # The Fourier transform puts the centre of the field of view at n // 2.
    anchor = shape // 2 * [1, 1, volumetric]
    grid = ImageGrid.placed(shape.tolist(), steps, anchor, positions[order[0]])
    if warnings and is_oriented(slices).all():
        each = (ImageGrid.placed(shape.tolist(), frames[z] * voxel_mm, anchor, positions[z]).affine for z in order)
        grid = replace(grid, slice_affines=tuple(each))
    return grid, (numbers if volumetric else numbers[order]).tolist(), warnings
