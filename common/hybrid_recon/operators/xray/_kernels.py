"""The sums of `walks` as threaded Numba kernels.

A gather is parallel over cells. Its adjoint, a scatter, is parallel over bands of steps: no two threads write to one
place, the result does not depend on their number, and a band stays in cache.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from hybrid_recon.operators._lanes import WINDOW, add_scaled, counting, load, multiply, pick, spread, store, zeros
from hybrid_recon.operators.xray.walks import RayWalk

_PAIR, _FOUR, _WINDOW = (0,) * 2, (0,) * 4, (0,) * WINDOW
_BAND_BYTES = 600_000
_CHUNK = 256
_ONE, _ZERO = np.float32(1), np.float32(0)
_FAST = {"fastmath": True, "error_model": "numpy"}
part = numba.njit(cache=True, **_FAST)
kernel = numba.njit(parallel=True, cache=True, **_FAST)


def _enter(walk: Any, cell: int) -> Any:
    """The cell's first step, the one after its last, and what `_read` needs to know of it."""


def _read(walk: Any, state: Any, step: int) -> Any:
    """The position before the reading, the weights of it and of the next, and the start and stride in depth."""


@overload(_enter, jit_options=_FAST)
def _enter_for(walk: Any, cell: Any) -> Any:
    def ray(walk: Any, cell: Any) -> Any:
        cone = (_ZERO, _ZERO, _ZERO)
        if len(walk.cones):
            cone = (walk.cones[cell, 0], walk.cones[cell, 1], walk.cones[cell, 2])
        return walk.spans[cell, 0], walk.spans[cell, 1], (walk.lines[cell, 0], walk.lines[cell, 1], cone)

    def pixel(walk: Any, cell: Any) -> Any:
        return 0, len(walk.views), (walk.pixels[cell, 0], walk.pixels[cell, 1])

    return ray if walk.instance_class is RayWalk else pixel


@overload(_read, jit_options=_FAST)
def _read_for(walk: Any, state: Any, step: Any) -> Any:
    def ray(walk: Any, state: Any, step: Any) -> Any:
        start, change, (depth, first_share, share_change) = state
        position = start + step * change
        fraction = np.float32(np.int32((position & 0xFFFFFFFF) >> 8)) * np.float32(2.0**-24)
        share = first_share + np.float32(step) * share_change
        return position >> 32, _ONE - fraction, fraction, depth + share * walk.first_row, share * walk.row_size

    def pixel(walk: Any, state: Any, step: Any) -> Any:
        x, y = state
        cos, sin = walk.views[step, 0], walk.views[step, 1]
        nearness = _ONE / (_ONE + walk.divergence * (y * cos - x * sin))
        slope = (x * cos + y * sin) * nearness
        if walk.arc:
            nearness /= np.float32(math.sqrt(_ONE + slope * slope))
            slope = np.float32(math.atan(slope))
        position = min(max(walk.column_centre + slope * walk.column_scale, _ZERO), walk.last_position)
        index = np.int32(position)
        weight, rise = nearness * nearness, nearness * walk.row_scale
        after = weight * (position - np.float32(index))
        return index, weight - after, after, walk.row_centre + rise * walk.views[step, 2], rise * walk.slice_size

    return ray if walk.instance_class is RayWalk else pixel


@part
def _gather_slices(walk: Any, source: np.ndarray, cells: np.ndarray, first_cell: int, width: tuple) -> None:
    pitch, lanes = source.shape[1], len(width)
    for cell in range(first_cell, min(first_cell + _CHUNK, len(cells))):
        first, stop, state = _enter(walk, cell)
        near, far = zeros(width), zeros(width)
        for step in range(first, stop):
            index, before, after, _, _ = _read(walk, state, step)
            at = (step * pitch + index) * lanes
            near = add_scaled(near, before, load(source, at, width))
            far = add_scaled(far, after, load(source, at + lanes, width))
        store(cells, cell * lanes, add_scaled(near, _ONE, far))


@part
def _scatter_slices(walk: Any, source: np.ndarray, cells: np.ndarray, first_step: int, band: int, width: tuple) -> None:
    pitch, lanes = source.shape[1], len(width)
    for cell in range(len(cells)):
        first, stop, state = _enter(walk, cell)
        value = load(cells, cell * lanes, width)
        for step in range(max(first, first_step), min(stop, first_step + band)):
            index, before, after, _, _ = _read(walk, state, step)
            at = (step * pitch + index) * lanes
            store(source, at, add_scaled(load(source, at, width), before, value))
            store(source, at + lanes, add_scaled(load(source, at + lanes, width), after, value))


@part
def _gather_one_slice(walk: Any, source: np.ndarray, cells: np.ndarray, first_cell: int) -> None:
    """With one slice, the two neighbours of a reading make the vector."""
    pitch, sums = source.shape[1], np.empty(4, np.float32)
    for cell in range(first_cell, min(first_cell + _CHUNK, len(cells))):
        first, stop, state = _enter(walk, cell)
        near, far = zeros(_PAIR), zeros(_PAIR)
        for step in range(first, stop):
            index, before, after, _, _ = _read(walk, state, step)
            pair = load(source, step * pitch + index, _PAIR)
            near, far = add_scaled(near, before, pair), add_scaled(far, after, pair)
        store(sums, 0, near)
        store(sums, 2, far)
        cells[cell, 0] = sums[0] + sums[3]


@part
def _scatter_one_slice(walk: Any, source: np.ndarray, cells: np.ndarray, first_step: int, band: int) -> None:
    pitch, sides = source.shape[1], np.eye(2, dtype=np.float32)
    for cell in range(len(cells)):
        first, stop, state = _enter(walk, cell)
        near = add_scaled(zeros(_PAIR), cells[cell, 0], load(sides, 0, _PAIR))
        far = add_scaled(zeros(_PAIR), cells[cell, 0], load(sides, 2, _PAIR))
        for step in range(max(first, first_step), min(stop, first_step + band)):
            index, before, after, _, _ = _read(walk, state, step)
            at = step * pitch + index
            store(source, at, add_scaled(add_scaled(load(source, at, _PAIR), before, near), after, far))


@part
def _tabulate(walk: Any, state: Any, first: int, stop: int, pitch: int, lines: np.ndarray, table: np.ndarray) -> None:
    """A cell's readings, which all its runs of outputs share: the lines of the source; and the other four, in rows."""
    for entry in range(stop - first):
        index, before, after, start, stride = _read(walk, state, first + entry)
        lines[entry] = (first + entry) * pitch + index
        table[0, entry], table[1, entry], table[2, entry], table[3, entry] = before, after, start, stride


@part
def _gather_cone(walk: Any, source: np.ndarray, cells: np.ndarray, first_cell: int, run: int) -> None:
    steps, pitch, depths = source.shape
    limit, outputs = np.float32(depths - WINDOW), cells.shape[1]
    lines, table = np.empty(steps, np.int32), np.empty((4, steps), np.float32)
    for cell in range(first_cell, min(first_cell + _CHUNK, len(cells))):
        first, stop, state = _enter(walk, cell)
        _tabulate(walk, state, first, stop, pitch, lines, table)
        # Each run overwrites the junk that the one before left in its spare lanes.
        for output in range(0, outputs - WINDOW, run):
            total = zeros(_WINDOW)
            for entry in range(stop - first):
                stride = table[3, entry]
                start = table[2, entry] + np.float32(output) * stride
                if -WINDOW * stride < start < limit:
                    depth = np.int32(max(start, _ZERO))
                    at = lines[entry] * depths + depth
                    line = add_scaled(zeros(_WINDOW), table[0, entry], load(source, at, _WINDOW))
                    line = add_scaled(line, table[1, entry], load(source, at + depths, _WINDOW))
                    total = add_scaled(total, _ONE, pick(line, counting(start - np.float32(depth), stride)))
            store(cells, cell * outputs + output, total)


@part
def _scatter_cone(walk: Any, source: np.ndarray, cells: np.ndarray, first_step: int, band: int, run: int) -> None:
    pitch, depths = source.shape[1:]
    limit, outputs = np.float32(depths - WINDOW), cells.shape[1]
    in_run = (np.arange(WINDOW) < run).astype(np.float32)
    lines, table = np.empty(band, np.int32), np.empty((4, band), np.float32)
    for cell in range(len(cells)):
        first, stop, state = _enter(walk, cell)
        first, stop = max(first, first_step), min(stop, first_step + band)
        if first >= stop:
            continue
        _tabulate(walk, state, first, stop, pitch, lines, table)
        for output in range(0, outputs - WINDOW, run):
            values = multiply(load(cells, cell * outputs + output, _WINDOW), load(in_run, 0, _WINDOW))
            for entry in range(stop - first):
                stride = table[3, entry]
                start = table[2, entry] + np.float32(output) * stride
                if -WINDOW * stride < start < limit:
                    depth, density = np.int32(max(start, _ZERO)), _ONE / stride
                    start -= np.float32(depth)
                    taps = np.int32(min(np.float32(2) * density + _ONE, np.float32(run)))
                    nearest = counting(_ONE - (_ONE + start) * density, density)
                    line = spread(values, counting(start, stride), nearest, taps)
                    at = lines[entry] * depths + depth
                    store(source, at, add_scaled(load(source, at, _WINDOW), table[0, entry], line))
                    store(source, at + depths, add_scaled(load(source, at + depths, _WINDOW), table[1, entry], line))


@kernel
def gather(walk: Any, source: np.ndarray, cells: np.ndarray, run: int) -> None:
    """Fills cells (cell, output) from source (step, position, depth).

    For slices `run` is 0, and the depths are 1, 4 or 16. For a cone, both arrays have 16 spare depths, and `run`
    outputs must span under 14 depths, so that one vector holds all that they read.
    """
    for chunk in numba.prange(-(-len(cells) // _CHUNK)):
        first_cell = np.int64(chunk) * _CHUNK
        if run:
            _gather_cone(walk, source, cells, first_cell, run)
        elif source.shape[2] == 1:
            _gather_one_slice(walk, source, cells, first_cell)
        elif source.shape[2] == 4:
            _gather_slices(walk, source, cells, first_cell, _FOUR)
        else:
            _gather_slices(walk, source, cells, first_cell, _WINDOW)


@kernel
def scatter(walk: Any, source: np.ndarray, cells: np.ndarray, run: int, threads: int) -> None:
    """Adds the adjoint of `gather` to source."""
    turns = -(-len(source) // (threads * max(_BAND_BYTES // source[0].nbytes, 16)))
    band = -(-len(source) // (threads * turns))
    for thread in numba.prange(threads):
        # Each thread takes bands from all over, since the work is densest in the middle.
        for first_step in range(np.int64(thread) * band, len(source), threads * band):
            if run:
                _scatter_cone(walk, source, cells, first_step, band, run)
            elif source.shape[2] == 1:
                _scatter_one_slice(walk, source, cells, first_step, band)
            elif source.shape[2] == 4:
                _scatter_slices(walk, source, cells, first_step, band, _FOUR)
            else:
                _scatter_slices(walk, source, cells, first_step, band, _WINDOW)
