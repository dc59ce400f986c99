"""EᴴE of SENSE with whole lines, on the CPU. Rows do not mix, so eight at a time go through every step in the cache."""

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
    pack,
    plus,
    put,
    scaled,
    times,
    unpack,
)
from hybrid_recon.operators._cpu import follow_torch_threads
from hybrid_recon.operators._lane_fft import LARGEST_RADIX, Plan


def serves(columns: int) -> bool:
    return bool(fft.plan_for(columns).radices.max(initial=1) <= LARGEST_RADIX)


class LineGram:
    """For complex64 `maps` (set, coil, row, column), and `kept` (column): 1 at each sampled frequency, from 0 on."""

    def __init__(self, maps: Tensor, kept: Tensor) -> None:
        self._plan = fft.plan_for(len(kept))
        self._kept = (kept[fft.frequency_order(self._plan)] / len(kept)).numpy()
        self._maps = _in_groups(as_array(maps.transpose(0, 1).flatten(0, 1)))

    def __call__(self, x: Tensor) -> Tensor:
        """Of (set, row, column)."""
        follow_torch_threads()
        return torch.from_numpy(_gram(self._plan, self._maps, self._kept, as_array(x)))


@numba.njit(cache=True)
def _move(images: np.ndarray, group: int, lanes: np.ndarray, back: bool) -> None:
    """Between one group of the rows of (image, row, column), and its elements (image, column)."""
    (count, rows, columns), values = images.shape, images.ravel()
    for image in range(count):
        start, left = (image * rows + group * LANES) * columns, rows - group * LANES
        for column in range(columns):
            if back:
                unpack(values, start + column, columns, left, lanes, (image * columns + column) * ELEMENT)
            else:
                pack(values, start + column, columns, left, lanes, (image * columns + column) * ELEMENT)


@numba.njit(cache=True, nogil=True)
def _in_groups(images: np.ndarray) -> np.ndarray:
    count, rows, columns = images.shape
    groups = np.empty(((rows + LANES - 1) // LANES, count * columns * ELEMENT), np.float32)
    for group in range(len(groups)):
        _move(images, group, groups[group], np.bool_(False))
    return groups


@numba.njit(cache=True, fastmath=True)
def _group(plan: Plan, maps: np.ndarray, kept: np.ndarray, x: np.ndarray, total: np.ndarray) -> None:
    size, stride = len(kept) * ELEMENT, np.int64(ELEMENT)
    line, spare = np.empty(size, np.float32), np.empty(LARGEST_RADIX * ELEMENT, np.float32)
    for coil in range(0, len(maps), len(x)):
        for at in range(0, size, ELEMENT):
            put(line, at, times(get(maps, coil + at), get(x, at)))
        for image in range(size, len(x), size):
            for at in range(0, size, ELEMENT):
                seen = times(get(maps, coil + image + at), get(x, image + at))
                put(line, at, plus(get(line, at), seen))
        fft.forward(plan, line, np.int64(0), stride, spare)
        for place in range(len(kept)):
            put(line, place * ELEMENT, scaled(kept[place], get(line, place * ELEMENT)))
        fft.backward(plan, line, np.int64(0), stride, spare)
        for image in range(0, len(x), size):
            for at in range(0, size, ELEMENT):
                back = conjugate_times(get(maps, coil + image + at), get(line, at))
                put(total, image + at, plus(get(total, image + at), back))


@numba.njit(cache=True, parallel=True, nogil=True)
def _gram(plan: Plan, maps: np.ndarray, kept: np.ndarray, x: np.ndarray) -> np.ndarray:
    result = np.empty_like(x)
    for group in numba.prange(len(maps)):
        lanes, total = np.zeros((2, len(x) * len(kept) * ELEMENT), np.float32)
        _move(x, np.int64(group), lanes, np.bool_(False))
        _group(plan, maps[group], kept, lanes, total)
        _move(result, np.int64(group), total, np.bool_(True))
    return result
