"""The per-pixel eigenproblem of ESPIRiT, as a Numba kernel.

Real and imaginary parts are separate, and a run of pixels is the innermost axis, so that every loop vectorises.
"""

import numba
import numpy as np

_RUN = 64  # pixels at a time: their matrices stay in cache through all iterations
_inner_kernel = numba.njit(fastmath=True, error_model="numpy", cache=True)


@_inner_kernel
def _add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray, sign: np.float32) -> None:
    """total += a · b for runs (2, pixel); a `sign` of -1 conjugates a."""
    for x in range(_RUN):
        real, imag = a[0, x], sign * a[1, x]
        total[0, x] += real * b[0, x] - imag * b[1, x]
        total[1, x] += real * b[1, x] + imag * b[0, x]


@_inner_kernel
def _multiply(matrix: np.ndarray, vector: np.ndarray, product: np.ndarray) -> None:
    """product = matrix · vector at each pixel. It indexes directly, as views would cost more than the arithmetic."""
    for c in range(len(matrix)):
        for x in range(_RUN):
            product[c, 0, x] = product[c, 1, x] = 0
        for d in range(len(matrix)):
            for x in range(_RUN):
                real, imag = matrix[c, d, 0, x], matrix[c, d, 1, x]
                a, b = vector[d, 0, x], vector[d, 1, x]
                product[c, 0, x] += real * a - imag * b
                product[c, 1, x] += real * b + imag * a


@_inner_kernel
def _evaluate(terms: np.ndarray, waves: np.ndarray, matrix: np.ndarray) -> None:
    """Sums each pixel's Hermitian matrix (coil, coil, 2, pixel) from its Fourier terms along the row."""
    coils = terms.shape[0]
    for c in range(coils):
        for d in range(c + 1):
            entry = matrix[c, d]
            entry[:] = 0
            for lag in range(terms.shape[2]):
                real, imag = terms[c, d, lag].real, terms[c, d, lag].imag
                for x in range(_RUN):
                    entry[0, x] += real * waves[lag, 0, x] - imag * waves[lag, 1, x]
                    entry[1, x] += real * waves[lag, 1, x] + imag * waves[lag, 0, x]
            if d < c:
                for x in range(_RUN):
                    matrix[d, c, 0, x] = entry[0, x]
                    matrix[d, c, 1, x] = -entry[1, x]


@_inner_kernel
def _power_iteration(matrix: np.ndarray, vectors: np.ndarray, which: int, steps: int, value: np.ndarray) -> None:
    """Refines vectors[which], of (set, coil, 2, pixel), keeping it orthogonal to the sets before it."""
    coils = matrix.shape[0]
    vector = vectors[which]
    product = np.empty_like(vector)
    overlap = np.empty((2, _RUN), np.float32)
    for _ in range(steps):
        _multiply(matrix, vector, product)
        for earlier in range(which):
            overlap[:] = 0
            for c in range(coils):
                _add_product(overlap, vectors[earlier, c], product[c], np.float32(-1))
            overlap *= np.float32(-1)
            for c in range(coils):
                _add_product(product[c], vectors[earlier, c], overlap, np.float32(1))
        value[:] = 1e-30
        for c in range(coils):
            for x in range(_RUN):
                value[x] += product[c, 0, x] ** 2 + product[c, 1, x] ** 2
        for x in range(_RUN):
            value[x] = np.sqrt(value[x])
            overlap[0, x] = np.float32(1) / value[x]
        for c in range(coils):
            for x in range(_RUN):
                vector[c, 0, x] = product[c, 0, x] * overlap[0, x]
                vector[c, 1, x] = product[c, 1, x] * overlap[0, x]


@numba.njit(parallel=True, cache=True)
def refine_eigenvectors(terms: np.ndarray, waves: np.ndarray, maps: np.ndarray, steps: int) -> np.ndarray:
    """Turns the guesses in `maps` (set, coil, row, column) into leading eigenvectors, and returns their eigenvalues.

    The matrix at a pixel is the sum over lags of terms[row, :, :, lag] · waves[lag, column].
    """
    sets, coils, rows, columns = maps.shape
    values = np.empty((sets, rows, columns), np.float32)
    for row in numba.prange(rows):
        matrix = np.empty((coils, coils, 2, _RUN), np.float32)
        run_waves = np.zeros((len(waves), 2, _RUN), np.float32)
        vectors = np.zeros((sets, coils, 2, _RUN), np.float32)
        value = np.empty(_RUN, np.float32)
        for first in range(0, columns, _RUN):
            count = min(_RUN, columns - first)
            for lag in range(len(waves)):
                for x in range(count):
                    run_waves[lag, 0, x] = waves[lag, first + x].real
                    run_waves[lag, 1, x] = waves[lag, first + x].imag
            _evaluate(terms[row], run_waves, matrix)
            for s in range(sets):
                for c in range(coils):
                    for x in range(count):
                        vectors[s, c, 0, x] = maps[s, c, row, first + x].real
                        vectors[s, c, 1, x] = maps[s, c, row, first + x].imag
                _power_iteration(matrix, vectors, s, steps, value)
                for x in range(count):
                    values[s, row, first + x] = value[x]
                for c in range(coils):
                    for x in range(count):
                        maps[s, c, row, first + x] = complex(vectors[s, c, 0, x], vectors[s, c, 1, x])
    return values
