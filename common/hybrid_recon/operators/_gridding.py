"""The tables of a non-uniform Fourier transform by Kaiser-Bessel gridding (Beatty et al. 2005)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import i0

_COARSE = 1e-4  # From this tolerance up, a grid a quarter larger than the image will do; else it is twice as large.


class Axis(NamedTuple):
    """Along y or x: pixel p, times `scales[p]`, lies at `places[p]` of a grid of `size`. A point is the sum of that
    grid's DFT at its `taps` (point, tap), by its `weights`."""

    size: int
    places: np.ndarray
    scales: np.ndarray
    taps: np.ndarray
    weights: np.ndarray


def axes_of(shape: Sequence[int], trajectory: np.ndarray, tolerance: float) -> tuple[Axis, Axis]:
    """y and x, for the arguments of `Nufft`."""
    kx, ky = trajectory.reshape(-1, 2).T
    return _axis(shape[-2], ky, tolerance), _axis(shape[-1], kx, tolerance)


def _axis(pixels: int, frequencies: np.ndarray, tolerance: float) -> Axis:
    ratio = 1.25 if tolerance >= _COARSE else 2
    size = next_fast_len(math.ceil(ratio * pixels), real=True)
    # The error falls by exp(π √(1 − 1 / ratio)) with each tap, from about 2.
    width = math.ceil(math.log(2 / tolerance) / (math.pi * math.sqrt(1 - 1 / ratio)))
    beta = math.pi * math.sqrt((width * (1 - 0.5 / ratio)) ** 2 - 0.8)
    offsets, points = np.arange(pixels) - pixels // 2, frequencies[:, None] * size / pixels
    taps = np.ceil(points - width / 2) + np.arange(width)
    weights = i0(beta * np.sqrt((1 - (2 * (points - taps) / width) ** 2).clip(0))) / i0(beta)
    root = np.sqrt(beta**2 - (np.pi * width * offsets / size) ** 2)
    scales = i0(beta) * root / (width * np.sinh(root) * math.sqrt(pixels))
    return Axis(size, offsets % size, scales, taps.astype(np.int64) % size, weights)
