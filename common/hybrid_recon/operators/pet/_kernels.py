"""A `PetWalk` on the CPU. The image is (pixel, plane), with a multiple of `LANES` planes, and the sinogram is (bin,
view, row, column). Both are float32.

A sheet is made four steps at a time, which serve all segments and bins while they are in the cache.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from hybrid_recon.operators._cpu import aligned_zeros
from hybrid_recon.operators._lanes import load, prefetch, store, zeros
from hybrid_recon.operators.pet._walk import PetWalk

LANES = 16
_WIDTH = (0,) * LANES
_STEPS = 4
_COLUMNS = 8  # are read or written together, since a single one would use a sixteenth of each line of the cache
_ROWS_AHEAD = 12
_part = njit(cache=True, fastmath=True, error_model="numpy", forceinline=True)
_whole = njit(cache=True, fastmath=True, error_model="numpy")


class _Work(NamedTuple):
    """One thread's buffers.

    Attributes:
        starts: where each segment begins in a row of `lines`, and where the last ends. Each has a spare plane or more.
        lines: (column, bin, the planes of all segments).
        sheet: (step of the four, plane), in rows of `pitch`.
        places, shares, entries: (segment, step): the lower plane, the share of the upper, and the entry of the table.
    """

    starts: np.ndarray
    lines: np.ndarray
    sheet: np.ndarray
    pitch: int
    places: np.ndarray
    shares: np.ndarray
    entries: np.ndarray


@_whole
def _work(walk: PetWalk, planes: int) -> _Work:
    starts, pitch, steps = np.zeros(len(walk.rows) + 1, np.int64), planes + 2 * LANES, 0
    for segment in range(len(walk.rows)):
        used = (walk.rows[segment] + 1) * walk.stride[segment]
        starts[segment + 1] = starts[segment] + (used + LANES - 1) // LANES * LANES
    for count in walk.steps.ravel():
        steps = max(steps, count)
    size, plan = walk.tof_table.shape[1] * starts[-1] + LANES, (len(walk.rows), steps + _STEPS)
    lines, sheet = aligned_zeros(_COLUMNS * size).reshape(_COLUMNS, size), aligned_zeros(_STEPS * pitch)
    return _Work(
        starts, lines, sheet, pitch, np.zeros(plan, np.int32), np.zeros(plan, np.float32), np.zeros(plan, np.uint32)
    )


@njit(cache=True)
def _plan(walk: PetWalk, view: int, column: int, work: _Work) -> None:
    """Steps past the line's end get the table's last entry, which is zero."""
    steps, start, length = walk.steps[view, column], walk.start[view, column], walk.length[view, column]
    empty = len(walk.tof_table) - 1
    for segment in range(len(walk.rows)):
        line = view % len(walk.rise), column, segment
        first, rise, scale = walk.first_plane[segment], walk.rise[line], walk.secant[line] * walk.tof_scale
        places, shares, entries = work.places[segment], work.shares[segment], work.entries[segment]
        for step in range(steps):
            distance = start + np.int32(step) * length
            plane = first + distance * rise
            places[step], shares[step] = np.int32(plane), plane - np.int32(plane)
            entries[step] = np.int32(min(max(distance * scale + walk.tof_middle, 0.0), empty - 1.0))
        for step in range(steps, steps + _STEPS):
            places[step], entries[step] = 0, empty


@_part
def _crossing(walk: PetWalk, view: int, column: int, step: int, planes: int) -> tuple[int, int, np.float32]:
    """Where the two pixels of a step begin in the image, and the share of the second."""
    cross, across = walk.cross[view, column] + step * walk.cross_step[view, column], walk.cross_stride[view, column]
    pixel = walk.pixel[view, column] + step * walk.step_stride[view, column] + int(cross) * across
    return pixel * planes, (pixel + across) * planes, np.float32(cross - int(cross))


@_part
def _look_ahead(walk: PetWalk, image: np.ndarray, view: int, column: int, step: int, segment: int) -> None:
    """While each segment is at work, a share of the next steps' pixels comes from memory."""
    for pixel in range(segment, 2 * _STEPS, len(walk.rows)):
        near, far, _ = _crossing(walk, view, column, step + _STEPS + pixel // 2, image.shape[1])
        for z in range(0, image.shape[1], LANES):
            prefetch(image, (far if pixel % 2 else near) + z)


@_part
def _four(array: np.ndarray, segment: int, step: int) -> tuple[Any, Any, Any, Any]:
    return array[segment, step], array[segment, step + 1], array[segment, step + 2], array[segment, step + 3]


@_part
def _bins(walk: PetWalk, work: _Work, segment: int, step: int, count: int) -> tuple[int, int]:
    """The first bin that these steps reach, and the one after the last."""
    return walk.tof_reach[work.entries[segment, step], 0], walk.tof_reach[work.entries[segment, step + count - 1], 1]


@_part
def _between(array: np.ndarray, near: int, far: int, share: np.float32) -> Any:
    first = load(array, near, _WIDTH)
    return first + share * (load(array, far, _WIDTH) - first)


@_part
def _add(array: np.ndarray, at: int, lanes: Any) -> None:
    store(array, at, load(array, at, _WIDTH) + lanes)


@_whole
def _project(walk: PetWalk, image: np.ndarray, view: int, column: int, work: _Work, lines: np.ndarray) -> None:
    planes, steps = image.shape[1], walk.steps[view, column]
    sheet, pitch, table = work.sheet, work.pitch, walk.tof_table
    lines[:] = 0
    for step in range(0, steps, _STEPS):
        count = min(_STEPS, steps - step)
        for index in range(count):
            near, far, share = _crossing(walk, view, column, step + index, planes)
            for z in range(0, planes, LANES):
                store(sheet, index * pitch + z, _between(image, near + z, far + z, share))
        for segment in range(len(walk.rows)):
            _look_ahead(walk, image, view, column, step, segment)
            (i, j, k, m), shares = _four(work.places, segment, step), _four(work.shares, segment, step)
            j, k, m, (first, stop) = j + pitch, k + 2 * pitch, m + 3 * pitch, _bins(walk, work, segment, step, count)
            e, f, g, h = _four(work.entries, segment, step)
            start, row = work.starts[segment], work.starts[-1]
            for z in range(0, work.starts[segment + 1] - start, LANES):
                a, b = _between(sheet, i + z, i + z + 1, shares[0]), _between(sheet, j + z, j + z + 1, shares[1])
                c, d = _between(sheet, k + z, k + z + 1, shares[2]), _between(sheet, m + z, m + z + 1, shares[3])
                for tof in range(first, stop):
                    at, t = tof * row + start + z, np.uint64(tof)
                    total = load(lines, at, _WIDTH) + table[e, t] * a + table[f, t] * b
                    store(lines, at, total + table[g, t] * c + table[h, t] * d)


@_whole
def _back_project(
    walk: PetWalk, image: np.ndarray, view: int, column: int, work: _Work, lines: np.ndarray, sums: np.ndarray
) -> None:
    """`sums` is (step of the four, the planes of all segments), after `LANES` zeros."""
    planes, steps = image.shape[1], walk.steps[view, column]
    sheet, pitch, table = work.sheet, work.pitch, walk.tof_table
    row = work.starts[-1]
    for step in range(0, steps, _STEPS):
        count = min(_STEPS, steps - step)
        for segment in range(len(walk.rows)):
            _look_ahead(walk, image, view, column, step, segment)
            (e, f, g, h), (first, stop) = _four(work.entries, segment, step), _bins(walk, work, segment, step, count)
            for z in range(work.starts[segment], work.starts[segment + 1], LANES):
                a = b = c = d = zeros(_WIDTH)
                for tof in range(first, stop):
                    value, t = load(lines, tof * row + z, _WIDTH), np.uint64(tof)
                    a, b = a + table[e, t] * value, b + table[f, t] * value
                    c, d = c + table[g, t] * value, d + table[h, t] * value
                store(sums, LANES + z, a)
                store(sums, LANES + row + z, b)
                store(sums, LANES + 2 * row + z, c)
                store(sums, LANES + 3 * row + z, d)
        sheet[:] = 0
        # Steps are the inner loop, since a load that overlaps a recent store would wait for it.
        for segment in range(len(walk.rows)):
            start = work.starts[segment]
            for index in range(count):
                to, at = index * pitch + work.places[segment, step + index], LANES + index * row + start
                share = work.shares[segment, step + index]
                for z in range(0, work.starts[segment + 1] - start, LANES):
                    _add(sheet, to + z, _between(sums, at + z, at + z - 1, share))
        for index in range(count):
            near, far, share = _crossing(walk, view, column, step + index, planes)
            for z in range(0, planes, LANES):
                value = load(sheet, index * pitch + z, _WIDTH)
                _add(image, near + z, value - share * value)
                _add(image, far + z, share * value)


@_whole
def _exchange(walk: PetWalk, sinogram: np.ndarray, view: int, column: int, count: int, work: _Work, read: bool) -> None:
    """Between `work.lines` and so many columns of the sinogram, by the length of their steps."""
    bins, views, rows, columns = sinogram.shape
    cells, lines, size = sinogram.ravel(), work.lines.ravel(), work.lines.shape[1]
    lengths = np.empty(_COLUMNS, np.float32)
    if read:
        lines[:] = 0
    for segment in range(len(walk.rows)):
        stride = walk.stride[segment]
        for c in range(count):
            secant = walk.secant[view % len(walk.secant), column + c, segment]
            lengths[c] = walk.length[view, column + c] * secant / stride**2
        for tof in range(bins):
            for row in range(walk.rows[segment]):
                cell = ((tof * views + view) * rows + walk.first_row[segment] + row) * columns + column
                prefetch(cells, cell + _ROWS_AHEAD * columns + count - 1)
                plane = tof * work.starts[-1] + work.starts[segment] + row * stride
                if stride == 1 and read:
                    for c in range(count):
                        lines[np.uint64(c * size + plane)] = lengths[c] * cells[np.uint64(cell + c)]
                elif stride == 1:
                    for c in range(count):
                        cells[np.uint64(cell + c)] = lengths[c] * lines[np.uint64(c * size + plane)]
                else:
                    for c in range(count):
                        at = c * size + plane
                        if read:
                            value = lengths[c] * cells[cell + c]
                            lines[at], lines[at + 1], lines[at + 2] = lines[at] + value, 2 * value, value
                        else:
                            cells[cell + c] = lengths[c] * (lines[at] + 2 * lines[at + 1] + lines[at + 2])


@_whole
def _walk_lines(walk: PetWalk, image: np.ndarray, sinogram: np.ndarray, adjoint: bool, first: int, stop: int) -> None:
    work, columns = _work(walk, image.shape[1]), sinogram.shape[3]
    sums = aligned_zeros(LANES + _STEPS * work.starts[-1])
    while first < stop:
        view, column = divmod(first, columns)
        count = min(_COLUMNS, columns - column, stop - first)
        if adjoint:
            _exchange(walk, sinogram, view, column, count, work, adjoint)
        for c in range(count):
            _plan(walk, view, column + c, work)
            if adjoint:
                _back_project(walk, image, view, column + c, work, work.lines[c], sums)
            else:
                _project(walk, image, view, column + c, work, work.lines[c])
        if not adjoint:
            _exchange(walk, sinogram, view, column, count, work, adjoint)
        first += count


@njit(cache=True, parallel=True)
def walk_sheets(walk: PetWalk, images: np.ndarray, sinogram: np.ndarray, adjoint: bool, threads: int) -> None:
    """Projects images[0] into `sinogram`; or, as the adjoint, adds each thread's share to an image of its own."""
    for thread in prange(threads):
        own, lines = np.int64(thread), walk.steps.size
        image = images[own if adjoint else 0]
        _walk_lines(walk, image, sinogram, adjoint, own * lines // threads, (own + 1) * lines // threads)
