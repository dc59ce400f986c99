"""Coil maps and `_gridding` as one step on the CPU, with eight coils side by side in every vector."""

from typing import NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.operators import _lane_fft as fft
from hybrid_recon.operators._complex_lanes import (
    ELEMENT,
    LANES,
    as_array,
    conjugate_times,
    get,
    nought,
    pack,
    part,
    plus,
    put,
    scaled,
    times,
    unpack,
)
from hybrid_recon.operators._cpu import follow_torch_threads
from hybrid_recon.operators._gridding import Axis, axes_of
from hybrid_recon.operators._lane_fft import LARGEST_RADIX, Plan

_POINTS_A_RUN = 512
_kernel = numba.njit(cache=True, parallel=True, nogil=True, fastmath=True)
_step = numba.njit(cache=True, fastmath=True)


class _Side(NamedTuple):
    """An `Axis` with its places as offsets into the grid, whose elements along it are `stride` apart."""

    radices: np.ndarray
    roots: np.ndarray
    stride: int
    places: np.ndarray
    taps: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, axis: Axis, stride: int) -> "_Side":
        plan = fft.plan_for(axis.size)
        taps = np.argsort(fft.frequency_order(plan))[axis.taps]
        return cls(*plan, stride, axis.places * stride, taps * stride, axis.weights.astype(np.float32))


class CoilGridding:
    """For complex64 `maps` (coil, y, x) on the CPU, and the `trajectory` and `tolerance` of `Nufft`."""

    def __init__(self, maps: Tensor, trajectory: np.ndarray, tolerance: float) -> None:
        y, x = axes_of(maps.shape, trajectory, tolerance)
        # With rows of an odd length, a column does not fall into a few sets of the cache.
        self._sides = _Side.of(y, (x.size | 1) * ELEMENT), _Side.of(x, ELEMENT)
        maps = maps * torch.from_numpy(np.outer(y.scales, x.scales)).float()
        self._maps = [_packed(as_array(group.flatten(1))) for group in maps.split(LANES)]
        self._coils = len(maps)

    def forward(self, image: Tensor) -> Tensor:
        """(y, x) -> (coil, point)."""
        follow_torch_threads()
        values = torch.empty(self._coils, len(self._sides[0].taps), dtype=torch.complex64)
        for maps, group in zip(self._maps, values.split(LANES), strict=True):
            _forward(*self._sides, maps, as_array(image), group.numpy())
        return values

    def adjoint(self, values: Tensor) -> Tensor:
        follow_torch_threads()
        image = torch.zeros([len(side.places) for side in self._sides], dtype=torch.complex64)
        for maps, group in zip(self._maps, values.split(LANES), strict=True):
            _adjoint(*self._sides, maps, image.numpy(), as_array(group))
        return image


@_step
def _packed(values: np.ndarray) -> np.ndarray:
    """(coil, n) -> n elements."""
    (coils, count), flat = values.shape, values.ravel()
    elements = np.empty(count * ELEMENT, np.float32)
    for index in range(count):
        pack(flat, index, count, coils, elements, index * ELEMENT)
    return elements


@part
def _spare() -> np.ndarray:
    return np.empty(LARGEST_RADIX * ELEMENT, np.float32)


@_step
def _empty_grid(y: _Side) -> np.ndarray:
    return np.zeros(len(y.roots) * y.stride, np.float32)


@_step
def _row_forward(y: _Side, x: _Side, maps: np.ndarray, image: np.ndarray, grid: np.ndarray, row: int) -> None:
    start, columns = y.places[row], image.shape[1]
    for column in range(columns):
        pixel, coils = image[row, column], get(maps, (row * columns + column) * ELEMENT)
        put(grid, start + x.places[column], times((pixel.real, pixel.imag), coils))
    fft.forward(Plan(x.radices, x.roots), grid, start, x.stride, _spare())


@_step
def _row_adjoint(y: _Side, x: _Side, maps: np.ndarray, image: np.ndarray, grid: np.ndarray, row: int) -> None:
    start, columns, spare = y.places[row], image.shape[1], _spare()
    fft.backward(Plan(x.radices, x.roots), grid, start, x.stride, spare)
    for column in range(columns):
        coils = get(maps, (row * columns + column) * ELEMENT)
        put(spare, 0, conjugate_times(coils, get(grid, start + x.places[column])))
        real = imaginary = np.float32(0)
        for lane in range(LANES):
            real, imaginary = real + spare[lane], imaginary + spare[LANES + lane]
        image[row, column] += complex(real, imaginary)


@_step
def _interpolate(y: _Side, x: _Side, grid: np.ndarray, values: np.ndarray, first: int, stop: int) -> None:
    (coils, points), flat, spare = values.shape, values.ravel(), _spare()
    for point in range(first, stop):
        total = nought()
        for i in range(y.taps.shape[1]):
            row, start = nought(), y.taps[point, i]
            for j in range(x.taps.shape[1]):
                row = plus(row, scaled(x.weights[point, j], get(grid, start + x.taps[point, j])))
            total = plus(total, scaled(y.weights[point, i], row))
        put(spare, 0, total)
        unpack(flat, point, points, coils, spare, 0)


@_step
def _spread(y: _Side, x: _Side, grid: np.ndarray, values: np.ndarray) -> None:
    elements = _packed(values)
    for point in range(values.shape[1]):
        for i in range(y.taps.shape[1]):
            row, start = scaled(y.weights[point, i], get(elements, point * ELEMENT)), y.taps[point, i]
            for j in range(x.taps.shape[1]):
                at = start + x.taps[point, j]
                put(grid, at, plus(get(grid, at), scaled(x.weights[point, j], row)))


@_step
def _column(y: _Side, grid: np.ndarray, column: int, back: bool) -> None:
    if back:
        fft.backward(Plan(y.radices, y.roots), grid, column * ELEMENT, y.stride, _spare())
    else:
        fft.forward(Plan(y.radices, y.roots), grid, column * ELEMENT, y.stride, _spare())


@_kernel
def _forward(y: _Side, x: _Side, maps: np.ndarray, image: np.ndarray, values: np.ndarray) -> None:
    grid, points = _empty_grid(y), values.shape[1]
    for row in numba.prange(len(image)):
        _row_forward(y, x, maps, image, grid, np.int64(row))
    for column in numba.prange(len(x.roots)):
        _column(y, grid, np.int64(column), np.bool_(False))
    for run in numba.prange((points + _POINTS_A_RUN - 1) // _POINTS_A_RUN):
        first = np.int64(run) * _POINTS_A_RUN
        _interpolate(y, x, grid, values, first, min(first + _POINTS_A_RUN, points))


@_kernel
def _adjoint(y: _Side, x: _Side, maps: np.ndarray, image: np.ndarray, values: np.ndarray) -> None:
    grid = _empty_grid(y)
    _spread(y, x, grid, values)
    for column in numba.prange(len(x.roots)):
        _column(y, grid, np.int64(column), np.bool_(True))
    for row in numba.prange(len(image)):
        _row_adjoint(y, x, maps, image, grid, np.int64(row))
