"""The gradient of a 3 × 3 convolution's weights: Gᵀ [Σ over tiles of (Bᵀ x B) · (A g Aᵀ)] G, in `_winograd`'s terms."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.nn._features import Features
from hybrid_recon.nn._winograd import _G, _LANES, _NARROW, _PANEL, _ROWS, _SKEW, _WIDE, _cut_out, _enter, _part, _square
from hybrid_recon.operators._cpu import aligned_zeros, follow_torch_threads, inner
from hybrid_recon.operators._lanes import load, store

_BATCH = 32  # tiles


def weight_gradient(x: Tensor, gradient: Tensor) -> Tensor:
    """(output, input, 3, 3), from the input and the output's gradient, whose sizes give the padding."""
    inputs, outputs = x.shape[1], gradient.shape[1]
    sums = torch.zeros(follow_torch_threads(), 36, -(-outputs // _PANEL), -(-inputs // _ROWS) * _ROWS, _PANEL)
    _correlate(Features.of(x), Features.of(gradient), sums.flatten(1).numpy())
    taps = torch.tensordot(torch.kron(_G, _G).T, sums[0] if len(sums) == 1 else sums.sum(0), 1)
    return taps.permute(1, 3, 2, 0).flatten(0, 1)[:outputs, :inputs].unflatten(2, (3, 3))


@inner
def _four(array: np.ndarray, at: int, step: int) -> tuple[Any, ...]:
    a, b = load(array, at, _NARROW), load(array, at + step, _NARROW)
    return a, b, load(array, at + 2 * step, _NARROW), load(array, at + 3 * step, _NARROW)


@inner
def _spread(g: tuple[Any, ...], target: np.ndarray, at: int, step: int) -> None:
    """A g."""
    a, b, c, d = g[0] + g[2], g[1] + g[3], g[0] + 4 * g[2], 2 * g[1] + 8 * g[3]
    store(target, at, g[0])
    store(target, at + step, a + b)
    store(target, at + 2 * step, a - b)
    store(target, at + 3 * step, c + d)
    store(target, at + 4 * step, c - d)
    store(target, at + 5 * step, g[3])


@inner
def _enter_gradient(g: Features, at: int, tiles: np.ndarray, start: int, half: np.ndarray) -> None:
    """A g Aᵀ of the pixels from number `at` on, at `start` of each place in `tiles`."""
    place = len(tiles) // 36
    for first in range(0, g.channels, _LANES):
        channel = min(first, g.channels - _LANES)
        for j in range(4):
            _spread(_four(g.values, (at + j) * g.pitch + channel, g.columns * g.pitch), half, j * _LANES, 4 * _LANES)
        for i in range(6):
            _spread(_four(half, 4 * i * _LANES, _LANES), tiles, 6 * i * place + start + channel, place)


@inner
def _accumulate(xs: np.ndarray, inputs: int, gs: np.ndarray, panels: int, count: int, sums: np.ndarray) -> None:
    """At each place, adds (input, tile) @ (tile, output). Rows past the last input get what follows it in `xs`."""
    to, one = 0, np.uint64(1)
    for place in range(36):
        for panel in range(panels):
            for row in range(0, inputs, _ROWS):
                a, b, c = load(sums, to, _WIDE), load(sums, to + _PANEL, _WIDE), load(sums, to + 2 * _PANEL, _WIDE)
                d, e = load(sums, to + 3 * _PANEL, _WIDE), load(sums, to + 4 * _PANEL, _WIDE)
                f = load(sums, to + 5 * _PANEL, _WIDE)
                start, at = place * (len(gs) // 36) + panel * _PANEL, place * (len(xs) // 36) + row
                for tile in range(count):
                    g, i = load(gs, start + tile * panels * _PANEL, _WIDE), np.uint64(at + tile * inputs)
                    a, b, c = a + xs[i] * g, b + xs[i + one] * g, c + xs[i + one + one] * g
                    i += one + one + one
                    d, e, f = d + xs[i] * g, e + xs[i + one] * g, f + xs[i + one + one] * g
                store(sums, to, a)
                store(sums, to + _PANEL, b)
                store(sums, to + 2 * _PANEL, c)
                store(sums, to + 3 * _PANEL, d)
                store(sums, to + 4 * _PANEL, e)
                store(sums, to + 5 * _PANEL, f)
                to += _ROWS * _PANEL


@_part
def _correlate_tiles(x: Features, g: Features, sums: np.ndarray, first: int, stop: int) -> None:
    down, across, panels = (g.rows + 3) // 4, (g.columns + 3) // 4, -(-g.channels // _PANEL)
    above, before = (g.rows - x.rows + 2) // 2, (g.columns - x.columns + 2) // 2
    xs, gs = aligned_zeros(36 * (_BATCH * x.channels + _SKEW)), aligned_zeros(36 * (_BATCH * panels * _PANEL + _SKEW))
    half, origin = aligned_zeros(36 * _LANES), np.int64(0)
    cut_x, cut_g = _square(np.int64(6), x.channels), _square(np.int64(4), g.channels)
    for start in range(first, stop, _BATCH):
        count = min(_BATCH, stop - start)
        for tile in range(count):
            image, number = divmod(start + tile, down * across)
            top, left, to = number // across * 4, number % across * 4, tile * panels * _PANEL
            if top <= g.rows - 4 and left <= g.columns - 4:
                _enter_gradient(g, (image * g.rows + top) * g.columns + left, gs, to, half)
            else:
                _cut_out(g, image, top, left, cut_g)
                _enter_gradient(cut_g, origin, gs, to, half)
            top, left = top - above, left - before
            if 0 <= top <= x.rows - 6 and 0 <= left <= x.columns - 6:
                _enter(x, (image * x.rows + top) * x.columns + left, xs, tile, half)
            else:
                _cut_out(x, image, top, left, cut_x)
                _enter(cut_x, origin, xs, tile, half)
        _accumulate(xs, x.channels, gs, panels, count, sums)


@numba.njit(cache=True, parallel=True)
def _correlate(x: Features, g: Features, sums: np.ndarray) -> None:
    tiles, threads = g.images * ((g.rows + 3) // 4) * ((g.columns + 3) // 4), len(sums)
    for thread in numba.prange(threads):
        first, stop = np.int64(thread) * tiles // threads, (np.int64(thread) + 1) * tiles // threads
        _correlate_tiles(x, g, sums[thread], first, stop)
