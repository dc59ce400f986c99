"""Eight complex numbers at once, for Numba. In an array, an element is eight real and then eight imaginary parts."""

from typing import Any

import numba
import numpy as np
from torch import Tensor

from hybrid_recon.operators import _cpu  # noqa: F401  # It gives the kernels a cache.
from hybrid_recon.operators._lanes import load, store, zeros

LANES = 8
ELEMENT = 2 * LANES
_WIDTH = (0,) * LANES
Complex = tuple[Any, Any]
part = numba.njit(cache=True, fastmath=True, error_model="numpy", forceinline=True)


def as_array(values: Tensor) -> np.ndarray:
    """As a kernel takes it."""
    return values.detach().resolve_conj().contiguous().numpy()


@part
def pack(values: np.ndarray, start: int, step: int, count: int, array: np.ndarray, at: int) -> None:
    """Makes the element at `at` of `count` complex `values`, and zeros if those are fewer than eight."""
    for lane in range(LANES):
        value = values[np.uint64(start + lane * step)] if lane < count else np.complex64(0)
        array[np.uint64(at + lane)], array[np.uint64(at + LANES + lane)] = value.real, value.imag


@part
def unpack(values: np.ndarray, start: int, step: int, count: int, array: np.ndarray, at: int) -> None:
    """The way back."""
    for lane in range(min(count, LANES)):
        values[np.uint64(start + lane * step)] = complex(
            array[np.uint64(at + lane)], array[np.uint64(at + LANES + lane)]
        )


@part
def nought() -> Complex:
    return zeros(_WIDTH), zeros(_WIDTH)


@part
def get(array: np.ndarray, at: int, swap: int = 0) -> Complex:
    """The element at that index; with a `swap` of `LANES`, its parts change places."""
    return load(array, at + swap, _WIDTH), load(array, at + LANES - swap, _WIDTH)


@part
def put(array: np.ndarray, at: int, value: Complex, swap: int = 0) -> None:
    store(array, at + swap, value[0])
    store(array, at + LANES - swap, value[1])


@part
def plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@part
def minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@part
def scaled(factor: Any, a: Complex) -> Complex:
    """By a real number, or by eight."""
    return factor * a[0], factor * a[1]


@part
def times(a: Complex, b: Complex) -> Complex:
    """The parts of `a` may also be numbers."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@part
def conjugate_times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] - a[1] * b[0]
