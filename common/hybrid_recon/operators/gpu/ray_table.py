"""One description of the rays of X-ray and PET scanners, for the kernels of `rays`."""

from typing import NamedTuple

import numpy as np

FIXED_POINT = 2**32
_CELLS_A_COLUMN = 4
_SLACK = 0.05  # of a cell, for the kernel's rounding


class RayTable(NamedTuple):
    """A *ray* is a view's column, seen along z. Its rows share its path in the plane, and come in *segments*.

    Attributes:
        spans, lines: (2, view, column), as those of a `RayWalk`.
        pencils: (view, 2, 3). For a point p = (x, y, 1) in voxels, (first row · p) / (second row · p) is about constant
            along each ray, and the divisor is positive all over the image.
        rows: (segment), how many rows each has.
        depths: (segment, 4, view, column): the slice that the first row crosses at the ray's first step, and its change
            in a step; then the same for the slices from one row to the next. None if each row is one slice.
        block: the steps from one knot to the next.
        entries: (segment, 2, view, column), the entry of `shares` at the first step, and its change in a step.
        shares: (entry, bin), the share of each time-of-flight bin. None with a single bin.
        gains: factors of the sinogram, which each broadcast to (view, row, column).
    """

    spans: np.ndarray
    lines: np.ndarray
    pencils: np.ndarray
    rows: np.ndarray
    gains: tuple[np.ndarray, ...]
    depths: np.ndarray | None = None
    block: int = 1
    entries: np.ndarray | None = None
    shares: np.ndarray | None = None


def pencils_at(
    angles_deg: np.ndarray,
    image_shape: tuple[int, ...],
    voxel_mm: tuple[float, ...],
    source_mm: float | np.ndarray = np.inf,
) -> np.ndarray:
    """Those of a source so far from the axis, in all views or in each."""
    angles = np.radians(angles_deg)
    across = np.stack([np.cos(angles), np.sin(angles)], -1)
    rates = np.stack([across, across[:, ::-1] * [-1, 1] / np.reshape(source_mm, (-1, 1))], 1) * voxel_mm[:2]
    return np.dstack([rates, [0, 1] - rates @ ((np.array(image_shape[:2]) - 1) / 2)])


def column_finder(table: RayTable, ny: int) -> tuple[np.ndarray, np.ndarray]:
    """What lets a pixel gather from the rays that pass it, however unevenly the columns lie.

    Returns:
        The pencils, scaled to count cells; and (view, 2, cell): the first column that reaches a cell or one after it,
        and the column after the last that reaches it or one before it.
    """
    (first, stop), (start, change) = table.spans, table.lines / FIXED_POINT
    steps, along_x = np.stack([first, stop - 1]), first >= ny
    line, across = steps - ny * along_x, start + steps * change - 1
    x, y = np.where(along_x, line, across), np.where(along_x, across, line)
    above, below = (a[:, None] * x + b[:, None] * y + c[:, None] for a, b, c in table.pencils.transpose(1, 2, 0))
    ends = above / np.where(first < stop, below, 1)
    low, high = np.where(first < stop, ends.min(0), np.inf), np.where(first < stop, ends.max(0), -np.inf)

    cells, pencils = _CELLS_A_COLUMN * first.shape[1] + 2, table.pencils.copy()
    finder, edges = np.zeros((len(first), 2, cells), np.int32), np.arange(cells + 1)
    for view in np.flatnonzero((first < stop).any(1)):
        least, voxel = low[view].min(), np.abs(pencils[view, 0, :2]).max()
        scale = (cells - 3) / max(high[view].max() - least, voxel)
        pencils[view, 0] = scale * pencils[view, 0] + (1.5 - scale * least) * pencils[view, 1]
        places = least + (edges - 1.5) / scale
        finder[view, 0] = np.searchsorted(np.maximum.accumulate(high[view]), places[:-1] - _SLACK / scale)
        finder[view, 1] = np.searchsorted(np.minimum.accumulate(low[view, ::-1])[::-1], places[1:] + _SLACK / scale)
    return pencils, finder
