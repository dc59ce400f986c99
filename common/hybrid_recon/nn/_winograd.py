"""3 × 3 convolutions by Winograd's F(4 × 4, 3 × 3) (Lavin and Gray 2016), with a quarter of the multiplications.

Each tile of 4 × 4 outputs is Aᵀ [Σ over inputs of (G w Gᵀ) · (Bᵀ x B)] A, where x is the 6 × 6 pixels under it. Arrays
are flat, with channels last. A batch of tiles goes through all three steps while it is in the cache.
"""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon.nn._features import Features, rectified
from hybrid_recon.operators._cpu import aligned_zeros, follow_torch_threads, inner
from hybrid_recon.operators._lanes import load, store, zeros

_LANES, _PANEL = 8, 16  # channels at a time in the transforms, and output channels at a time in the products
_NARROW, _WIDE = (0,) * _LANES, (0,) * _PANEL
_ROWS = 6  # tiles at a time in the products, whose sums then fill 12 of AVX2's 16 registers
_BATCH = 4 * _ROWS
_SKEW = 16  # keeps the 36 places of a tile from sharing one set of the cache
_G = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_part = numba.njit(cache=True, fastmath=True, error_model="numpy")


def transformed(weight: Tensor) -> np.ndarray:
    """(output, input, 3, 3) -> G w Gᵀ, as (place, panel, input, output of the panel)."""
    panels = pad(weight.detach().flatten(2), (0, 0, 0, 0, 0, -len(weight) % _PANEL)).unflatten(0, (-1, _PANEL))
    return torch.tensordot(torch.kron(_G, _G), panels.permute(3, 0, 2, 1), 1).contiguous().numpy()


def convolve(x: Tensor, filters: np.ndarray, bias: Tensor, y: Tensor, relu: bool) -> None:
    """Fills `y`, whose size gives the padding. Both have 8 channels or more, and `filters` is from `transformed`."""
    _convolve(Features.of(x), filters, bias.detach().contiguous().numpy(), Features.of(y), relu, follow_torch_threads())


@inner
def _six(array: np.ndarray, at: int, step: int) -> tuple[Any, ...]:
    a, b, c = load(array, at, _NARROW), load(array, at + step, _NARROW), load(array, at + 2 * step, _NARROW)
    at += 3 * step
    return a, b, c, load(array, at, _NARROW), load(array, at + step, _NARROW), load(array, at + 2 * step, _NARROW)


@inner
def _apply_b(x: tuple[Any, ...], target: np.ndarray, at: int, step: int) -> None:
    a, b, c, d = x[4] - 4 * x[2], x[3] - 4 * x[1], x[4] - x[2], x[3] - x[1]
    store(target, at, 4 * (x[0] - x[2]) + c)
    store(target, at + step, a + b)
    store(target, at + 2 * step, a - b)
    store(target, at + 3 * step, c + 2 * d)
    store(target, at + 4 * step, c - 2 * d)
    store(target, at + 5 * step, x[5] - x[3] - 4 * d)


@inner
def _apply_a(m: tuple[Any, ...], offset: Any, relu: bool, target: np.ndarray, at: int, step: int) -> None:
    a, b, c, d = m[1] + m[2] + offset, m[1] - m[2] + offset, m[3] + m[4], m[3] - m[4]
    store(target, at, rectified(m[0] + a + c, relu))
    store(target, at + step, rectified(b + 2 * d, relu))
    store(target, at + 2 * step, rectified(a + 4 * c, relu))
    store(target, at + 3 * step, rectified(b + 8 * d + m[5], relu))


@inner
def _enter(x: Features, at: int, tiles: np.ndarray, tile: int, half: np.ndarray) -> None:
    """Bᵀ x B of the pixels from number `at` on, into `tiles` (place, tile, channel)."""
    place, to = len(tiles) // 36, tile * x.channels
    for first in range(0, x.channels, _LANES):
        channel = min(first, x.channels - _LANES)  # The last run may overlap the one before it.
        for j in range(6):
            _apply_b(_six(x.values, (at + j) * x.pitch + channel, x.columns * x.pitch), half, j * _LANES, 6 * _LANES)
        for i in range(6):
            _apply_b(_six(half, 6 * i * _LANES, _LANES), tiles, 6 * i * place + to + channel, place)


@inner
def _leave(sums: np.ndarray, start: int, bias: np.ndarray, relu: bool, y: Features, at: int, half: np.ndarray) -> None:
    """Aᵀ m A + bias, of the tile at `start` of each place in `sums`, into the pixels from number `at` on."""
    place = len(sums) // 36
    for first in range(0, y.channels, _LANES):
        channel = min(first, y.channels - _LANES)
        for j in range(6):
            column = _six(sums, j * place + start + channel, 6 * place)
            _apply_a(column, zeros(_NARROW), np.bool_(False), half, j * _LANES, 6 * _LANES)
        offset = load(bias, channel, _NARROW)
        for i in range(4):
            to = (at + i * y.columns) * y.pitch + channel
            _apply_a(_six(half, 6 * i * _LANES, _LANES), offset, relu, y.values, to, y.pitch)


@inner
def _multiply(tiles: np.ndarray, filters: np.ndarray, sums: np.ndarray, count: int) -> None:
    """At each place, (tile, input) @ (input, output), for the first `count` tiles."""
    _, panels, inputs, _ = filters.shape
    outputs, n = panels * _PANEL, np.uint64(inputs)
    for place in range(36):
        for panel in range(panels):
            for tile in range(0, count, _ROWS):
                a = b = c = d = e = f = zeros(_WIDE)
                start, at = (place * panels + panel) * inputs, np.uint64(place * (len(tiles) // 36) + tile * inputs)
                for channel in range(inputs):
                    w, i = load(filters, (start + channel) * _PANEL, _WIDE), at + np.uint64(channel)
                    a, b, c = a + tiles[i] * w, b + tiles[i + n] * w, c + tiles[i + n + n] * w
                    i += n + n + n
                    d, e, f = d + tiles[i] * w, e + tiles[i + n] * w, f + tiles[i + n + n] * w
                to = place * (len(sums) // 36) + tile * outputs + panel * _PANEL
                store(sums, to, a)
                store(sums, to + outputs, b)
                store(sums, to + 2 * outputs, c)
                store(sums, to + 3 * outputs, d)
                store(sums, to + 4 * outputs, e)
                store(sums, to + 5 * outputs, f)


@inner
def _copy(source: Features, start: int, target: Features, at: int, pixels: int) -> None:
    for pixel in range(pixels):
        for first in range(0, source.channels, _LANES):
            channel = min(first, source.channels - _LANES)
            values = load(source.values, (start + pixel) * source.pitch + channel, _NARROW)
            store(target.values, (at + pixel) * target.pitch + channel, values)


@_part
def _square(side: int, channels: int) -> Features:
    """Room for a tile that an edge cuts."""
    return Features(aligned_zeros(side * side * channels), channels, 1, channels, side, side)


@inner
def _cut_out(x: Features, image: int, top: int, left: int, square: Features) -> None:
    """Fills `square` with the pixels from that corner on, and with zeros where they lie beyond the image."""
    for index in range(len(square.values)):
        square.values[index] = 0
    side, at, j = square.rows, (image * x.rows + top) * x.columns + left, max(-left, 0)
    for i in range(max(-top, 0), min(x.rows - top, side)):
        _copy(x, at + i * x.columns + j, square, side * i + j, min(x.columns - left, side) - j)


@_part
def _convolve_tiles(
    x: Features, filters: np.ndarray, bias: np.ndarray, y: Features, relu: bool, first: int, stop: int
) -> None:
    down, across, padded = (y.rows + 3) // 4, (y.columns + 3) // 4, filters.shape[1] * _PANEL
    above, before = (y.rows - x.rows + 2) // 2, (y.columns - x.columns + 2) // 2
    tiles, sums = aligned_zeros(36 * (_BATCH * x.channels + _SKEW)), aligned_zeros(36 * (_BATCH * padded + _SKEW))
    half, origin = aligned_zeros(36 * _LANES), np.int64(0)
    cut_input, cut_output = _square(np.int64(6), x.channels), _square(np.int64(4), y.channels)
    for start in range(first, stop, _BATCH):
        count = min(_BATCH, stop - start)
        for tile in range(count):
            image, number = divmod(start + tile, down * across)
            top, left = number // across * 4 - above, number % across * 4 - before
            at = (image * x.rows + top) * x.columns + left
            if 0 <= top <= x.rows - 6 and 0 <= left <= x.columns - 6:
                _enter(x, at, tiles, tile, half)
                continue
            _cut_out(x, image, top, left, cut_input)
            _enter(cut_input, origin, tiles, tile, half)
        _multiply(tiles, filters, sums, count)
        for tile in range(count):
            image, number = divmod(start + tile, down * across)
            top, left = number // across * 4, number % across * 4
            at = (image * y.rows + top) * y.columns + left
            if top <= y.rows - 4 and left <= y.columns - 4:
                _leave(sums, tile * padded, bias, relu, y, at, half)
                continue
            _leave(sums, tile * padded, bias, relu, cut_output, origin, half)
            for i in range(min(y.rows - top, 4)):
                _copy(cut_output, 4 * i, y, at + i * y.columns, min(y.columns - left, 4))


@numba.njit(cache=True, parallel=True, nogil=True)
def _convolve(x: Features, filters: np.ndarray, bias: np.ndarray, y: Features, relu: bool, threads: int) -> None:
    tiles = y.images * ((y.rows + 3) // 4) * ((y.columns + 3) // 4)
    for thread in numba.prange(threads):
        first, stop = np.int64(thread) * tiles // threads, (np.int64(thread) + 1) * tiles // threads
        _convolve_tiles(x, filters, bias, y, relu, first, stop)
