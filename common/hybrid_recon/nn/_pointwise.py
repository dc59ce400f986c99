"""Convolutions that mix channels within a pixel, or with that pixel in the slices on either side."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.nn._features import Features, rectified
from hybrid_recon.operators._cpu import follow_torch_threads, inner
from hybrid_recon.operators._lanes import load, store

PANEL = 16  # output channels at a time
PIXELS = 6  # at a time, whose sums then fill 12 of AVX2's 16 registers
_WIDE = (0,) * PANEL
_RUN = 40 * PIXELS  # goes through all slices while its part of three of them is in the cache


def mix(x: Tensor, weight: Tensor, bias: Tensor, y: Tensor, relu: bool, added: Tensor | None) -> None:
    """Fills `y`, of `PANEL` channels and `PIXELS` pixels a slice or more. `weight` is (output, input, 1 or 3, 1)."""
    # The last panel may overlap the one before it.
    starts = [min(first, len(weight) - PANEL) for first in range(0, len(weight), PANEL)]
    panels = torch.stack([weight.detach()[first : first + PANEL, :, :, 0].permute(2, 1, 0) for first in starts])
    source, target, extra = map(Features.of, (x, y, y if added is None else added))
    follow_torch_threads()
    _mix(
        source, panels.contiguous().numpy(), bias.detach().contiguous().numpy(), target, relu, extra, added is not None
    )


@numba.njit(_nrt=False, fastmath=True, forceinline=True)
def _finish(total: Any, y: Features, pixel: int, channel: int, relu: bool, added: Features, adds: bool) -> None:
    if adds:
        total = total + load(added.values, pixel * added.pitch + channel, _WIDE)
    store(y.values, pixel * y.pitch + channel, rectified(total, relu))


@inner
def _mix_run(
    x: Features, panels: np.ndarray, bias: np.ndarray, y: Features, relu: bool, added: Features, adds: bool, first: int
) -> None:
    (count, taps, inputs, _), plane, values, n = panels.shape, x.rows * x.columns, x.values, np.uint64(x.pitch)
    for z in range(x.images):
        for start in range(first, min(first + _RUN, plane), PIXELS):
            pixel = z * plane + min(start, plane - PIXELS)
            for panel in range(count):
                channel = min(panel * PANEL, y.channels - PANEL)
                a = b = c = d = e = f = load(bias, channel, _WIDE)
                for tap in range(max(taps // 2 - z, 0), min(x.images - z + taps // 2, taps)):
                    at, row = np.uint64((pixel + (tap - taps // 2) * plane) * x.pitch), (panel * taps + tap) * inputs
                    for index in range(inputs):
                        w, i = load(panels, (row + index) * PANEL, _WIDE), at + np.uint64(index)
                        a, b, c = a + values[i] * w, b + values[i + n] * w, c + values[i + n + n] * w
                        i += n + n + n
                        d, e, f = d + values[i] * w, e + values[i + n] * w, f + values[i + n + n] * w
                _finish(a, y, pixel, channel, relu, added, adds)
                _finish(b, y, pixel + 1, channel, relu, added, adds)
                _finish(c, y, pixel + 2, channel, relu, added, adds)
                _finish(d, y, pixel + 3, channel, relu, added, adds)
                _finish(e, y, pixel + 4, channel, relu, added, adds)
                _finish(f, y, pixel + 5, channel, relu, added, adds)


@numba.njit(cache=True, parallel=True, nogil=True)
def _mix(
    x: Features, panels: np.ndarray, bias: np.ndarray, y: Features, relu: bool, added: Features, adds: bool
) -> None:
    for run in numba.prange(-(-x.rows * x.columns // _RUN)):
        _mix_run(x, panels, bias, y, relu, added, adds, np.int64(run) * _RUN)
