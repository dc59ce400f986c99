"""The back-projector of FBP, and its adjoint, as threaded Numba kernels; and what all X-ray kernels share.

A gather is parallel over pixels. Its adjoint, a scatter, is parallel over bands of views: no two threads write to one
place, the result does not depend on their number, and a band stays in cache.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy.lib.stride_tricks import as_strided

from hybrid_recon.operators._cpu import inner
from hybrid_recon.operators._lanes import WINDOW, add_scaled, counting, load, multiply, spread, store, zeros
from hybrid_recon.operators._resampling import EIGHT, SPARE, clip, divide, ramp, take, take_falling, whole

_ONLY, _FOUR, _EIGHT, _WINDOW = (0,), (0,) * 4, (0,) * EIGHT, (0,) * WINDOW
_BAND = 64  # views
_TILE = 256  # pixels
_LINES = 16  # of one slice, which share each view while it is in the first cache
_ONE, _ZERO = np.float32(1), np.float32(0)
_FAST = {"fastmath": True, "error_model": "numpy"}
part = numba.njit(cache=True, **_FAST)
kernel = numba.njit(parallel=True, nogil=True, cache=True, **_FAST)


def tiled(lines: int, length: int, tall: int, wide: int) -> np.ndarray:
    """The flat indices of an array (lines, length), tile by tile."""
    padded = np.full((-(-lines // tall) * tall, -(-length // wide) * wide), -1)
    padded[:lines, :length] = np.arange(lines * length).reshape(lines, length)
    order = padded.reshape(-1, tall, padded.shape[1] // wide, wide).swapaxes(1, 2).ravel()
    return order[order >= 0]


def aligned_zeros(*shape: int) -> np.ndarray:
    """Float32 that starts on a line of the cache, and is followed by `SPARE` zeros.

    NumPy, unlike torch, asks for huge pages, which are much cheaper to touch for the first time.
    """
    values = np.zeros((size := math.prod(shape)) + 16 + SPARE, np.float32)
    first = -values.ctypes.data % 64 // 4
    return values[first : first + size].reshape(shape)


def swap_last_axes(source: np.ndarray, target: np.ndarray) -> None:
    """target[i, k, j] = source[i, j, k], in squares. Torch takes several times as long, missing the cache."""
    # As flat arrays with steps, all layouts share one compiled kernel.
    steps = [tuple(stride // 4 for stride in each.strides) for each in (source, target)]
    starts = (as_strided(each, (1,), (4,)) for each in (source, target))
    _swap_last_axes(*starts, source.shape, *steps)


@kernel
def _swap_last_axes(source: np.ndarray, target: np.ndarray, shape: tuple, old: tuple, new: tuple) -> None:
    count, tall, wide = shape
    (old_i, old_j, old_k), (new_i, new_k, new_j) = old, new
    for index in numba.prange(count):
        i = np.int64(index)
        for left in range(0, wide, 64):
            for top in range(0, tall, 8):
                for k in range(left, min(left + 64, wide)):
                    at, to = i * old_i + top * old_j + k * old_k, i * new_i + k * new_k + top * new_j
                    if top + 8 <= tall:
                        for j in range(8):
                            store(target, to + j * new_j, load(source, at + j * old_j, _ONLY))
                    else:
                        for j in range(tall - top):
                            store(target, to + j * new_j, load(source, at + j * old_j, _ONLY))


@inner
def _tabulate(walk: Any, pixel: int, first: int, stop: int, pitch: int, lines: np.ndarray, table: np.ndarray) -> None:
    """A pixel's readings in those views: the source's line before each; and in the rows of `table` the weights of that
    line and of the next, and the start and stride in depth. Each loop is one that LLVM vectorises."""
    x, y, count = walk.pixels[pixel, 0], walk.pixels[pixel, 1], np.uint64(stop - first)
    cosines, sines, heights = walk.views[0, first:], walk.views[1, first:], walk.views[2, first:]
    slopes, nearnesses, starts, strides = table[0], table[1], table[2], table[3]
    divergences, row_scale, row_centre, slice_size = (
        walk.views[3, first:],
        walk.row_scale,
        walk.row_centre,
        walk.slice_size,
    )
    for entry in range(count):
        nearnesses[entry] = nearness = _ONE / (_ONE + divergences[entry] * (y * cosines[entry] - x * sines[entry]))
        slopes[entry] = (x * cosines[entry] + y * sines[entry]) * nearness
    if walk.arc:
        for entry in range(count):
            nearnesses[entry] /= np.float32(math.sqrt(_ONE + slopes[entry] * slopes[entry]))
            slopes[entry] = np.float32(math.atan(slopes[entry]))
    for entry in range(count):
        rise = nearnesses[entry] * row_scale
        starts[entry], strides[entry] = row_centre + rise * heights[entry], rise * slice_size
    centre, scale, last = walk.column_centre, walk.column_scale, walk.last_position
    for entry in range(count):
        position = min(max(centre + slopes[entry] * scale, _ZERO), last)
        index, weight = np.int32(position), nearnesses[entry] * nearnesses[entry]
        after = weight * (position - np.float32(index))
        lines[entry], slopes[entry], nearnesses[entry] = (
            (first + np.int32(entry)) * pitch + index,
            weight - after,
            after,
        )


@inner
def _gather_slices(source: Any, cells: Any, pixel: int, count: int, lines: Any, table: Any, width: tuple) -> None:
    near, far, lanes = load(cells, pixel * len(width), width), zeros(width), len(width)
    for entry in range(np.uint64(count)):
        near = add_scaled(near, table[0, entry], load(source, lines[entry] * lanes, width))
        far = add_scaled(far, table[1, entry], load(source, (lines[entry] + 1) * lanes, width))
    store(cells, pixel * lanes, near + far)


@inner
def _scatter_slices(source: Any, cells: Any, pixel: int, count: int, lines: Any, table: Any, width: tuple) -> None:
    value, lanes = load(cells, pixel * len(width), width), len(width)
    for entry in range(np.uint64(count)):
        at = lines[entry] * lanes
        store(source, at, add_scaled(load(source, at, width), table[0, entry], value))
        store(source, at + lanes, add_scaled(load(source, at + lanes, width), table[1, entry], value))


@inner
def _gather_cone(source: Any, cells: Any, pixel: int, count: int, lines: Any, table: Any, rows: Any) -> None:
    """`rows` is room for each view's rows, interpolated between its two columns."""
    depths, outputs = source.shape[2], cells.shape[1]
    for entry in range(np.uint64(count)):
        at, to = lines[entry] * depths, np.int64(entry) * rows.shape[1]
        for depth in range(0, depths - EIGHT, EIGHT):
            line = table[0, entry] * load(source, at + depth, _EIGHT)
            store(rows, to + depth, line + table[1, entry] * load(source, at + depths + depth, _EIGHT))
    limit = np.float32(depths - WINDOW)
    for entry in range(np.uint64(count)):
        start, stride, at = table[2, entry], table[3, entry], np.int64(entry) * rows.shape[1]
        span = np.float32(EIGHT - 1) * stride
        for output in range(0, outputs - WINDOW, EIGHT):
            places = clip(ramp(start + np.float32(output) * stride, stride), _ZERO, limit)
            below, above = take(rows, at, places, span), take(rows, at + 1, places, span)
            to = pixel * outputs + output
            store(cells, to, load(cells, to, _EIGHT) + below + (places - whole(places)) * (above - below))


@inner
def _scatter_cone(
    source: Any, cells: Any, pixel: int, count: int, lines: Any, table: Any, run: int, in_run: Any
) -> None:
    depths, outputs = source.shape[2], cells.shape[1]
    limit = np.float32(depths - WINDOW)
    for output in range(0, outputs - WINDOW, run):
        values = multiply(load(cells, pixel * outputs + output, _WINDOW), load(in_run, 0, _WINDOW))
        for entry in range(np.uint64(count)):
            stride = table[3, entry]
            start = table[2, entry] + np.float32(output) * stride
            if -WINDOW * stride < start < limit:
                depth, density = np.int32(max(start, _ZERO)), _ONE / stride
                start -= np.float32(depth)
                taps = np.int32(min(np.float32(2) * density + _ONE, np.float32(run)))
                nearest = counting(_ONE - (_ONE + start) * density, density, _WINDOW)
                line = spread(values, counting(start, stride, _WINDOW), nearest, taps)
                at = lines[entry] * depths + depth
                store(source, at, add_scaled(load(source, at, _WINDOW), table[0, entry], line))
                store(source, at + depths, add_scaled(load(source, at + depths, _WINDOW), table[1, entry], line))


@part
def _gather_tile(walk: Any, pixels: np.ndarray, source: np.ndarray, cells: np.ndarray, run: int) -> None:
    views, pitch, depths = source.shape
    lines, table = np.empty(_BAND, np.int32), np.empty((4, _BAND), np.float32)
    rows, band = np.zeros((_BAND, depths + EIGHT), np.float32), _BAND // 2 if run else _BAND
    for first in range(0, views, band):
        count = min(band, views - first)
        for pixel in pixels:
            _tabulate(walk, pixel, first, first + count, pitch, lines, table)
            if run:
                _gather_cone(source, cells, pixel, count, lines, table, rows)
            elif depths == 1:
                _gather_slices(source, cells, pixel, count, lines, table, _ONLY)
            elif depths == 4:
                _gather_slices(source, cells, pixel, count, lines, table, _FOUR)
            else:
                _gather_slices(source, cells, pixel, count, lines, table, _WINDOW)


@part
def _scatter_band(walk: Any, order: Any, source: Any, cells: Any, run: int, first: int, count: int) -> None:
    _, pitch, depths = source.shape
    lines, table = np.empty(_BAND, np.int32), np.empty((4, _BAND), np.float32)
    in_run = (np.arange(WINDOW) < run).astype(np.float32)
    for pixel in order:
        _tabulate(walk, pixel, first, first + count, pitch, lines, table)
        if run:
            _scatter_cone(source, cells, pixel, count, lines, table, run, in_run)
        elif depths == 1:
            _scatter_slices(source, cells, pixel, count, lines, table, _ONLY)
        elif depths == 4:
            _scatter_slices(source, cells, pixel, count, lines, table, _FOUR)
        else:
            _scatter_slices(source, cells, pixel, count, lines, table, _WINDOW)


@kernel
def gather(walk: Any, order: np.ndarray, source: np.ndarray, cells: np.ndarray, run: int) -> None:
    """Adds to cells (pixel, output) from source (view, position, depth). `order` lists the pixels tile by tile.

    For slices `run` is 0, and the depths are 1, 4 or 16. For a cone, both arrays have 16 spare depths, and `run`
    outputs must span under 14 depths, so that one vector holds all that they read.
    """
    for tile in numba.prange(-(-len(order) // _TILE)):
        first = np.int64(tile) * _TILE
        _gather_tile(walk, order[first : first + _TILE], source, cells, run)


@kernel
def scatter(walk: Any, order: np.ndarray, source: np.ndarray, cells: np.ndarray, run: int, threads: int) -> None:
    """Adds the adjoint of `gather` to source."""
    band = min(-(-len(source) // threads), _BAND)
    for index in numba.prange(-(-len(source) // band)):
        first = np.int64(index) * band
        _scatter_band(walk, order, source, cells, run, first, min(band, len(source) - first))


@inner
def _add_view(walk: Any, source: np.ndarray, view: int, image: np.ndarray, line: int, nx: int) -> None:
    """To one line of pixels, eight at a time. Their places on the detector rise or fall steadily along the line."""
    cos, sin, at, to = walk.views[0, view], walk.views[1, view], view * source.shape[1], line * image.shape[1]
    (left, y), right = walk.pixels[line * nx], walk.pixels[line * nx + nx - 1, 0]
    dx, centre, last = (right - left) / np.float32(nx - 1), walk.column_centre, walk.last_position
    across, across_rate = walk.column_scale * (left * cos + y * sin), walk.column_scale * dx * cos
    divergence = walk.views[3, view]
    depth, depth_rate = _ONE + divergence * (y * cos - left * sin), -divergence * dx * sin
    turning, diverges = across_rate * depth - across * depth_rate, divergence > 0
    nearest = min(depth, depth + np.float32(nx - 1) * depth_rate)
    span, ones = np.float32(EIGHT - 1) * abs(turning) / (nearest * nearest), ramp(_ONE, _ZERO)
    indices, final = ramp(_ZERO, _ONE), np.float32(nx - 1)
    for x in range(0, nx, EIGHT):
        index, indices = clip(indices, _ZERO, final), np.float32(EIGHT) + indices
        nearness = divide(ones, depth + depth_rate * index) if diverges else ones
        places = clip(centre + nearness * (across + across_rate * index), _ZERO, last)
        # Where the line points at the source, rounding may put any lane lowest. Those pixels are read one by one.
        reach = span if abs(turning) > np.float32(0.01) else np.float32(1e9)
        if turning > 0:
            below, above = take(source, at, places, reach), take(source, at + 1, places, reach)
        else:
            below, above = take_falling(source, at, places, reach), take_falling(source, at + 1, places, reach)
        value = below + (places - whole(places)) * (above - below)
        store(image, to + x, load(image, to + x, _EIGHT) + nearness * nearness * value)


@kernel
def gather_one_slice(walk: Any, source: np.ndarray, image: np.ndarray, nx: int) -> None:
    """As `gather` for a flat detector, into an image (y, x) of two or more columns that are padded to a multiple of
    eight. Each view of the source ends in 16 spare zeros."""
    for tile in numba.prange(-(-len(image) // _LINES)):
        first = np.int64(tile) * _LINES
        for views in range(0, len(source), _LINES):
            for line in range(first, min(int(first) + _LINES, len(image))):
                for view in range(views, min(views + _LINES, len(source))):
                    _add_view(walk, source, view, image, line, nx)
