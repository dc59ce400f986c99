"""The per-pixel eigenproblem of ESPIRiT, as a Numba kernel on eight pixels of a row at a time."""

import numba
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.operators._complex_lanes import (
    ELEMENT,
    LANES,
    as_array,
    conjugate_times,
    get,
    minus,
    nought,
    pack,
    plus,
    put,
    scaled,
    times,
    unpack,
)
from hybrid_recon.operators._cpu import follow_torch_threads
from hybrid_recon.operators._lanes import load

_WIDTH = (0,) * LANES
_part = numba.njit(fastmath=True, error_model="numpy", cache=True)


def refine_eigenvectors(terms: Tensor, waves: Tensor, maps: Tensor, steps: int) -> Tensor:
    """Turns the guesses in `maps` (set, coil, row, column) into leading eigenvectors, and returns their eigenvalues.

    The matrix at a pixel is the sum over lags of terms[row, :, :, lag] · waves[lag, column].
    """
    follow_torch_threads()
    return torch.from_numpy(_refine(as_array(terms), as_array(waves), maps.numpy(), steps))


@_part
def _evaluate(terms: np.ndarray, waves: np.ndarray, matrix: np.ndarray) -> None:
    """Sums the Hermitian matrix (coil, coil) from its Fourier terms along the row."""
    coils, _, lags = terms.shape
    for c in range(coils):
        for d in range(c + 1):
            entry = nought()
            for lag in range(lags):
                entry = plus(entry, times((terms[c, d, lag].real, terms[c, d, lag].imag), get(waves, lag * ELEMENT)))
            put(matrix, (d * coils + c) * ELEMENT, (entry[0], -1 * entry[1]))
            put(matrix, (c * coils + d) * ELEMENT, entry)


@_part
def _power_iteration(
    matrix: np.ndarray, vectors: np.ndarray, which: int, steps: int, product: np.ndarray, value: np.ndarray
) -> None:
    """Refines vectors[which], keeping it orthogonal to the sets before it. `product` has a spare element at its end."""
    size, vector = vectors.shape[1], vectors[which]
    for _ in range(steps):
        for c in range(0, size, ELEMENT):
            # Four sums, since each addition waits for the one before it.
            by_real, by_imaginary, row = nought(), nought(), c // ELEMENT * size
            for d in range(0, size, ELEMENT):
                entry, part = get(matrix, row + d), get(vector, d)
                by_real, by_imaginary = (
                    plus(by_real, scaled(entry[0], part)),
                    plus(by_imaginary, scaled(entry[1], part)),
                )
            put(product, c, (by_real[0] - by_imaginary[1], by_real[1] + by_imaginary[0]))
        for earlier in range(0, which * size, size):
            overlap = nought()
            for c in range(0, size, ELEMENT):
                overlap = plus(overlap, conjugate_times(get(vectors, earlier + c), get(product, c)))
            for c in range(0, size, ELEMENT):
                put(product, c, minus(get(product, c), times(overlap, get(vectors, earlier + c))))
        energy = nought()
        for c in range(0, size, ELEMENT):
            energy = plus(energy, conjugate_times(get(product, c), get(product, c)))
        put(product, size, energy)
        for x in range(LANES):
            value[x] = np.sqrt(product[np.uint64(size + x)] + np.float32(1e-30))
        for x in range(LANES):
            product[np.uint64(size + x)] = np.float32(1) / value[x]
        inverse = load(product, size, _WIDTH)
        for c in range(0, size, ELEMENT):
            put(vector, c, scaled(inverse, get(product, c)))


@_part
def _refine_row(terms: np.ndarray, waves: np.ndarray, maps: np.ndarray, row: int, steps: int, out: np.ndarray) -> None:
    sets, coils, rows, columns = maps.shape
    matrix, product = np.empty(coils * coils * ELEMENT, np.float32), np.empty((coils + 1) * ELEMENT, np.float32)
    vectors, lags = np.empty((sets, coils * ELEMENT), np.float32), np.empty(len(waves) * ELEMENT, np.float32)
    value, all_waves, all_maps = np.empty(LANES, np.float32), waves.ravel(), maps.ravel()
    for first in range(0, columns, LANES):
        count = min(LANES, columns - first)
        for lag in range(len(waves)):
            pack(all_waves, lag * columns + first, 1, count, lags, lag * ELEMENT)
        _evaluate(terms, lags, matrix)
        for which in range(sets):
            vector, start = vectors[which], (which * coils * rows + row) * columns + first
            for c in range(coils):
                pack(all_maps, start + c * rows * columns, 1, count, vector, c * ELEMENT)
            _power_iteration(matrix, vectors, which, steps, product, value)
            for c in range(coils):
                unpack(all_maps, start + c * rows * columns, 1, count, vector, c * ELEMENT)
            for x in range(count):
                out[which, row, first + x] = value[x]


@numba.njit(parallel=True, cache=True, nogil=True)
def _refine(terms: np.ndarray, waves: np.ndarray, maps: np.ndarray, steps: int) -> np.ndarray:
    sets, _, rows, columns = maps.shape
    values = np.empty((sets, rows, columns), np.float32)
    for row in numba.prange(rows):
        _refine_row(terms[row], waves, maps, np.int64(row), steps, values)
    return values
