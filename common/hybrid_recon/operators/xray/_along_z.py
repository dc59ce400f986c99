"""Joseph's projector for several slices, or a cone, with vectors that run along z.

The volume is (y, x, z) within a border of zeros, and its z is a multiple of eight. Rays are walked a band of steps at a
time and in tiles of neighbouring views and columns, so that what they share stays in the cache. The adjoint is parallel
over bands: no two threads write to one place, and the result does not depend on their number.

For a cone, each block of steps is summed in the plane onto the knots at its ends (see `walks`), and only the knots are
resampled from slices to rows.
"""

from typing import Any

import numba
import numpy as np

from hybrid_recon.operators._cpu import inner
from hybrid_recon.operators._lanes import load, store, zeros
from hybrid_recon.operators._resampling import EIGHT, SPARE, accumulate, clip, fractions, hat, ramp, take, whole
from hybrid_recon.operators.xray._kernels import kernel, part

_8, _16, _32 = (0,) * 8, (0,) * 16, (0,) * 32
_ONE, _ZERO = np.float32(1), np.float32(0)
_BAND = 32  # steps, whose lines of voxels under one ray fill about half of the first cache
_TILE = 512  # rays
_LEAST_STRIDE = np.float32(1e-6)
# A line of a knot has eight zeros before its first slice, where `walks` counts one.
_LEAD = np.float32(EIGHT - 1)
_AFTER, _FIRST_SLICE = np.uint64(_BAND), 2 * _BAND + EIGHT


@inner
def _line_length(volume: np.ndarray) -> int:
    return EIGHT + volume.shape[2] + SPARE + EIGHT


@inner
def _entry(walk: Any, ray: int, first: int, volume: np.ndarray) -> tuple[int, int, int, int, int]:
    """Of step `first`: the line's start, the strides of a step and of a position, the position, and its change."""
    rows, pitch, depths = volume.shape
    ny, change = rows - 3, walk.lines[ray, 1]
    position = walk.lines[ray, 0] + first * change
    if first < ny:
        return (first + 1) * pitch * depths, pitch * depths, depths, position, change
    return (first - ny + 1) * depths, depths, pitch * depths, position, change


@inner
def _weigh_steps(entry: Any, lines: np.ndarray) -> None:
    """Starts `lines` with each step's weight of the voxel before its position, and then with that of the next."""
    _, _, _, position, change = entry
    for step in range(0, _BAND, EIGHT):
        after = fractions(position + step * change, change)
        store(lines, step, _ONE - after)
        store(lines, _BAND + step, after)


@inner
def _rows_at(walk: Any, ray: int, step: int) -> tuple[Any, Any]:
    """The first row's place in a knot's line, and the distance between rows there."""
    share = walk.cones[ray, 1] + np.float32(step) * walk.cones[ray, 2]
    return walk.cones[ray, 0] + share * walk.first_row + _LEAD, max(share * walk.row_size, _LEAST_STRIDE)


@inner
def _slices_crossed(walk: Any, ray: int, first: int, stop: int, rows: int, depths: int) -> tuple[int, int]:
    """By any row between those steps, from a multiple of eight."""
    (near, near_stride), (far, far_stride) = _rows_at(walk, ray, first), _rows_at(walk, ray, stop)
    low, high = min(near, far), max(near + np.float32(rows - 1) * near_stride, far + np.float32(rows - 1) * far_stride)
    limit = np.float32(depths)
    low, high = min(max(low - np.float32(EIGHT), _ZERO), limit), min(max(high + _ONE - _LEAD, _ZERO), limit)
    return int(low) // EIGHT * EIGHT, int(high)


@inner
def _knot_after(step: int, stop: int, block: int) -> int:
    return min((step | (block - 1)) + 1, stop)


@inner
def _sum_band(volume: Any, entry: Any, first: int, stop: int, block: int, lines: Any, z: int, width: tuple) -> None:
    """Fills those slices of each knot's line. With a `block` of 0, fills the first line with the plain sum."""
    at, along, across, position, change = entry
    at, to, step, carried = at + z, _FIRST_SLICE + z, first, zeros(width)
    while step < stop:
        count = (_knot_after(step, stop, block) if block else stop) - step
        total, of_totals = zeros(width), zeros(width)
        for index in range(np.uint64(step - first), np.uint64(step - first + count)):
            before, after, here = lines[index], lines[index + _AFTER], at + (position >> 32) * across
            line = before * load(volume, here, width) + after * load(volume, here + across, width)
            total = accumulate(total, line)
            # The sum of a running sum weighs step i by count − i, as the nearer knot does.
            of_totals = of_totals + total
            at, position = at + along, position + change
        near = (_ONE / np.float32(count)) * of_totals if block else total
        store(lines, to, carried + near)
        carried, to, step = total - near, to + _line_length(volume), step + count
    store(lines, to, carried)


@inner
def _spread_band(volume: Any, entry: Any, first: int, stop: int, block: int, lines: Any, z: int, width: tuple) -> None:
    """The adjoint of `_sum_band`."""
    at, along, across, position, change = entry
    at, to, step = at + z, _FIRST_SLICE + z, first
    while step < stop:
        count = (_knot_after(step, stop, block) if block else stop) - step
        line = load(lines, to, width)
        to += _line_length(volume)
        growth = (_ONE / np.float32(count)) * (load(lines, to, width) - line) if block else zeros(width)
        for index in range(np.uint64(step - first), np.uint64(step - first + count)):
            before, after, here = lines[index], lines[index + _AFTER], at + (position >> 32) * across
            store(volume, here, load(volume, here, width) + before * line)
            store(volume, here + across, load(volume, here + across, width) + after * line)
            line, at, position = line + growth, at + along, position + change
        step += count


@inner
def _to_rows(lines: Any, at: int, depths: int, start: Any, stride: Any, cells: Any, to: int, rows: int) -> None:
    """Adds a knot's line, interpolated at each row, to the rows from `to` on."""
    top, span, density, limit = np.float32(depths + EIGHT), _LEAD * stride, _ONE / stride, np.float32(rows)
    first, stop = min(max((_LEAD - start) * density, _ZERO), limit), min((top - start) * density + _ONE, limit)
    for row in range(np.int64(first) // EIGHT * EIGHT, np.int64(stop), EIGHT):
        places = clip(ramp(start + np.float32(row) * stride, stride), _LEAD, top)
        below, above = take(lines, at, places, span), take(lines, at + 1, places, span)
        store(cells, to + row, load(cells, to + row, _8) + below + (places - whole(places)) * (above - below))


@inner
def _to_slices(
    lines: Any, at: int, low: int, high: int, start: Any, stride: Any, cells: Any, to: int, rows: int
) -> None:
    """The adjoint of `_to_rows`, for those slices: each takes from the `taps` rows that pass within one of it."""
    density = _ONE / stride
    taps = np.int64(min(np.ceil(np.float32(2) * density), np.float32(rows)))
    span, last = _LEAD * density, np.float32(rows - taps)
    for z in range(low + EIGHT, high + EIGHT, EIGHT):
        above_first = ramp(np.float32(z) - start, _ONE)
        nearest = whole(clip((_ONE - density) + density * above_first, _ZERO, last))
        distance, total = stride * nearest - above_first, zeros(_8)
        for tap in range(taps):
            total, distance = total + hat(distance) * take(cells, to + tap, nearest, span), stride + distance
        store(lines, at + z, total)


@inner
def _gather_band(walk: Any, ray: int, first: int, stop: int, volume: Any, lines: Any, cells: Any, rows: int) -> None:
    depths, block, to = volume.shape[2], np.int64(walk.block), ray * cells.shape[1]
    low, high = _slices_crossed(walk, ray, first, stop, rows, depths) if block else (0, depths)
    entry, z = _entry(walk, ray, first, volume), low
    _weigh_steps(entry, lines)
    while z < high:
        if high - z > 24:
            _sum_band(volume, entry, first, stop, block, lines, z, _32)
        elif high - z > 8:
            _sum_band(volume, entry, first, stop, block, lines, z, _16)
        else:
            _sum_band(volume, entry, first, stop, block, lines, z, _8)
        z += 32 if high - z > 24 else 16
    if not block:
        for z in range(0, depths, EIGHT):
            store(cells, to + z, load(cells, to + z, _8) + load(lines, _FIRST_SLICE + z, _8))
        return
    step, at = first, _FIRST_SLICE - EIGHT
    while low < high:
        start, stride = _rows_at(walk, ray, step)
        _to_rows(lines, at, depths, start, stride, cells, to, rows)
        if step == stop:
            break
        step, at = _knot_after(step, stop, block), at + _line_length(volume)


@inner
def _scatter_band(walk: Any, ray: int, first: int, stop: int, volume: Any, lines: Any, cells: Any, rows: int) -> None:
    depths, block, to = volume.shape[2], np.int64(walk.block), ray * cells.shape[1]
    low, high = _slices_crossed(walk, ray, first, stop, rows, depths) if block else (0, depths)
    step, at = first, _FIRST_SLICE - EIGHT
    while block and low < high:
        start, stride = _rows_at(walk, ray, step)
        _to_slices(lines, at, low, high, start, stride, cells, to, rows)
        if step == stop:
            break
        step, at = _knot_after(step, stop, block), at + _line_length(volume)
    for z in range(0, 0 if block else depths, EIGHT):
        store(lines, _FIRST_SLICE + z, load(cells, to + z, _8))
    entry, z = _entry(walk, ray, first, volume), low
    _weigh_steps(entry, lines)
    while z < high:
        if high - z > 24:
            _spread_band(volume, entry, first, stop, block, lines, z, _32)
        elif high - z > 8:
            _spread_band(volume, entry, first, stop, block, lines, z, _16)
        else:
            _spread_band(volume, entry, first, stop, block, lines, z, _8)
        z += 32 if high - z > 24 else 16


@part
def _new_lines(volume: np.ndarray) -> np.ndarray:
    """Room for one ray in one band: its steps' weights, and then a line along z for each knot."""
    lines = np.zeros(2 * _BAND + (_BAND + 1) * _line_length(volume) + EIGHT, np.float32)
    return lines[-np.int64(lines.ctypes.data) % 32 // 4 :]


@part
def _gather_tile(walk: Any, rays: np.ndarray, volume: np.ndarray, cells: np.ndarray, rows: int) -> None:
    lines = _new_lines(volume)
    for band in range(0, len(volume) + volume.shape[1], _BAND):
        for ray in rays:
            first, stop = max(int(walk.spans[ray, 0]), band), min(int(walk.spans[ray, 1]), band + _BAND)
            if first < stop:
                _gather_band(walk, ray, first, stop, volume, lines, cells, rows)


@part
def _scatter_steps(walk: Any, order: Any, volume: Any, cells: Any, rows: int, low: int, high: int) -> None:
    lines = _new_lines(volume)
    for ray in order:
        first, stop = max(int(walk.spans[ray, 0]), low), min(int(walk.spans[ray, 1]), high)
        if first < stop:
            _scatter_band(walk, ray, first, stop, volume, lines, cells, rows)


@kernel
def gather(walk: Any, order: np.ndarray, volume: np.ndarray, cells: np.ndarray, rows: int, threads: int) -> None:
    """Adds to cells (ray, row), whose rows are padded to a multiple of eight. `order` lists the rays tile by tile."""
    for thread in numba.prange(threads):
        for first in range(np.int64(thread) * _TILE, len(order), threads * _TILE):
            _gather_tile(walk, order[first : first + _TILE], volume, cells, rows)


@kernel
def scatter(walk: Any, order: np.ndarray, volume: np.ndarray, cells: np.ndarray, rows: int, threads: int) -> None:
    """Adds the adjoint of `gather` to the volume. `SPARE` values after the cells must be readable."""
    ny, steps = len(volume) - 3, len(volume) + volume.shape[1]
    # Steps along y and steps along x cross, so they take turns.
    for low, high in ((0, ny), (ny, steps)):
        for thread in numba.prange(threads):
            for band in range((low // _BAND + np.int64(thread)) * _BAND, high, threads * _BAND):
                _scatter_steps(walk, order, volume, cells, rows, max(band, low), min(band + _BAND, high))
