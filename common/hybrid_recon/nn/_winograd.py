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

from hybrid_recon.operators._cpu import aligned_zeros, follow_torch_threads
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


def convolve(x: Tensor, filters: np.ndarray, bias: Tensor, padding: tuple[int, int]) -> Tensor:
    """(batch, channel, y, x) in and out, each with 8 channels or more. `filters` is from `transformed`."""
    batch, _, rows, columns = x.shape
    y = x.new_empty(batch, rows + 2 * padding[0] - 2, columns + 2 * padding[1] - 2, len(bias))
    pixels = x.detach().permute(0, 2, 3, 1).contiguous().numpy()
    _convolve(pixels, filters, bias.detach().contiguous().numpy(), y.numpy(), *padding, follow_torch_threads())
    return y.permute(0, 3, 1, 2)


@_part
def _six(array: np.ndarray, at: int, step: int) -> tuple[Any, ...]:
    a, b, c = load(array, at, _NARROW), load(array, at + step, _NARROW), load(array, at + 2 * step, _NARROW)
    at += 3 * step
    return a, b, c, load(array, at, _NARROW), load(array, at + step, _NARROW), load(array, at + 2 * step, _NARROW)


@_part
def _apply_b(x: tuple[Any, ...], target: np.ndarray, at: int, step: int) -> None:
    a, b, c, d = x[4] - 4 * x[2], x[3] - 4 * x[1], x[4] - x[2], x[3] - x[1]
    store(target, at, 4 * (x[0] - x[2]) + c)
    store(target, at + step, a + b)
    store(target, at + 2 * step, a - b)
    store(target, at + 3 * step, c + 2 * d)
    store(target, at + 4 * step, c - 2 * d)
    store(target, at + 5 * step, x[5] - x[3] - 4 * d)


@_part
def _apply_a(m: tuple[Any, ...], offset: Any, target: np.ndarray, at: int, step: int) -> None:
    a, b, c, d = m[1] + m[2] + offset, m[1] - m[2] + offset, m[3] + m[4], m[3] - m[4]
    store(target, at, m[0] + a + c)
    store(target, at + step, b + 2 * d)
    store(target, at + 2 * step, a + 4 * c)
    store(target, at + 3 * step, b + 8 * d + m[5])


@_part
def _enter(x: np.ndarray, at: int, row: int, channels: int, tiles: np.ndarray, tile: int, half: np.ndarray) -> None:
    """Bᵀ x B of the pixels from `at` on, whose rows are `row` apart, into `tiles` (place, tile, channel)."""
    place = len(tiles) // 36
    for first in range(0, channels, _LANES):
        channel = min(first, channels - _LANES)  # The last run may overlap the one before it.
        for j in range(6):
            _apply_b(_six(x, at + j * channels + channel, row), half, j * _LANES, 6 * _LANES)
        for i in range(6):
            _apply_b(_six(half, 6 * i * _LANES, _LANES), tiles, 6 * i * place + tile * channels + channel, place)


@_part
def _leave(sums: np.ndarray, start: int, bias: np.ndarray, y: np.ndarray, at: int, row: int, half: np.ndarray) -> None:
    """Aᵀ m A + bias, of the tile at `start` of each place in `sums`, into the pixels from `at` on."""
    place, channels = len(sums) // 36, len(bias)
    for first in range(0, channels, _LANES):
        channel = min(first, channels - _LANES)
        for j in range(6):
            _apply_a(_six(sums, j * place + start + channel, 6 * place), zeros(_NARROW), half, j * _LANES, 6 * _LANES)
        offset = load(bias, channel, _NARROW)
        for i in range(4):
            _apply_a(_six(half, 6 * i * _LANES, _LANES), offset, y, at + i * row + channel, channels)


@_part
def _multiply(tiles: np.ndarray, filters: np.ndarray, sums: np.ndarray, count: int) -> None:
    """At each place, (tile, input) @ (input, output), for the first `count` tiles."""
    _, panels, inputs, _ = filters.shape
    weights, outputs, n = filters.ravel(), panels * _PANEL, np.uint64(inputs)
    for place in range(36):
        for panel in range(panels):
            for tile in range(0, count, _ROWS):
                a = b = c = d = e = f = zeros(_WIDE)
                start, at = (place * panels + panel) * inputs, np.uint64(place * (len(tiles) // 36) + tile * inputs)
                for channel in range(inputs):
                    w, i = load(weights, (start + channel) * _PANEL, _WIDE), at + np.uint64(channel)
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


@_part
def _copy(source: np.ndarray, start: int, target: np.ndarray, at: int, count: int) -> None:
    for index in range(count):
        target[np.uint64(at + index)] = source[np.uint64(start + index)]


@_part
def _convolve_tiles(
    x: np.ndarray, filters: np.ndarray, bias: np.ndarray, y: np.ndarray, above: int, before: int, first: int, stop: int
) -> None:
    (_, height, width, inputs), (_, rows, columns, outputs) = x.shape, y.shape
    down, across, padded = (rows + 3) // 4, (columns + 3) // 4, filters.shape[1] * _PANEL
    tiles, sums = aligned_zeros(36 * (_BATCH * inputs + _SKEW)), aligned_zeros(36 * (_BATCH * padded + _SKEW))
    half = aligned_zeros(36 * _LANES)
    rim = aligned_zeros(36 * max(inputs, outputs))  # for a tile that an edge cuts
    source, target = x.ravel(), y.ravel()
    for start in range(first, stop, _BATCH):
        count = min(_BATCH, stop - start)
        for tile in range(count):
            image, number = divmod(start + tile, down * across)
            top, left = number // across * 4 - above, number % across * 4 - before
            at = ((image * height + top) * width + left) * inputs
            if 0 <= top <= height - 6 and 0 <= left <= width - 6:
                _enter(source, at, width * inputs, inputs, tiles, tile, half)
                continue
            rim[:] = 0
            j, length = max(-left, 0), (min(width - left, 6) - max(-left, 0)) * inputs
            for i in range(max(-top, 0), min(height - top, 6)):
                _copy(source, at + (i * width + j) * inputs, rim, (6 * i + j) * inputs, length)
            _enter(rim, np.int64(0), 6 * inputs, inputs, tiles, tile, half)
        _multiply(tiles, filters, sums, count)
        for tile in range(count):
            image, number = divmod(start + tile, down * across)
            top, left = number // across * 4, number % across * 4
            at = ((image * rows + top) * columns + left) * outputs
            if top <= rows - 4 and left <= columns - 4:
                _leave(sums, tile * padded, bias, target, at, columns * outputs, half)
                continue
            _leave(sums, tile * padded, bias, rim, np.int64(0), 4 * outputs, half)
            for i in range(min(rows - top, 4)):
                _copy(rim, 4 * i * outputs, target, at + i * columns * outputs, min(columns - left, 4) * outputs)


@numba.njit(cache=True, parallel=True, nogil=True)
def _convolve(
    x: np.ndarray, filters: np.ndarray, bias: np.ndarray, y: np.ndarray, above: int, before: int, threads: int
) -> None:
    tiles = len(y) * ((y.shape[1] + 3) // 4) * ((y.shape[2] + 3) // 4)
    for thread in numba.prange(threads):
        first, stop = np.int64(thread) * tiles // threads, (np.int64(thread) + 1) * tiles // threads
        _convolve_tiles(x, filters, bias, y, above, before, first, stop)
