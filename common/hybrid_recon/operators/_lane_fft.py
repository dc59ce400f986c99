"""FFTs of eight signals at once, in place, for kernels that keep a whole chain of steps in the cache.

`forward` leaves the frequencies in the order of `frequency_order`, which is how `backward` takes them, so nothing is
ever sorted. Neither scales.
"""

from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np

from hybrid_recon.operators._complex_lanes import (
    ELEMENT,
    LANES,
    Complex,
    get,
    minus,
    nought,
    part,
    plus,
    put,
    scaled,
    times,
)

LARGEST_RADIX = 31  # A pass costs as much for each element as its radix, and beyond this torch's FFT is faster.
_COS_1, _COS_2, _SIN_1, _SIN_2 = (float(f(k * 2 * np.pi / 5)) for f in (np.cos, np.sin) for k in (1, 2))
_whole = numba.njit(cache=True, fastmath=True, error_model="numpy")


class Plan(NamedTuple):
    """The `radices` multiply to the size, and `roots` is exp(−2πi k / size)."""

    radices: np.ndarray
    roots: np.ndarray


@lru_cache(32)
def plan_for(size: int) -> Plan:
    radices, rest = [], size
    for radix in (4, *range(2, size + 1)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    return Plan(np.array(radices, np.int64), np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64))


def frequency_order(plan: Plan) -> np.ndarray:
    """The frequency, from 0 to size − 1, that `forward` leaves at each place."""
    order = np.zeros(1, np.int64)
    for radix in plan.radices[::-1]:
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    return order


@part
def _both(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """a + b and a − b."""
    return plus(a, b), minus(a, b)


@part
def _both_turned(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """a − i b and a + i b."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@part
def _twiddled(roots: np.ndarray, index: int, a: Complex) -> Complex:
    root = roots[np.uint64(index)]
    return times((root.real, root.imag), a)


@part
def _take(array: np.ndarray, at: int, roots: np.ndarray, turn: int, swap: int) -> Complex:
    return _twiddled(roots, turn, get(array, at, swap)) if swap else get(array, at, swap)


@part
def _give(array: np.ndarray, at: int, roots: np.ndarray, turn: int, swap: int, a: Complex) -> None:
    put(array, at, a if swap else _twiddled(roots, turn, a), swap)


@part
def _radix_2(x: np.ndarray, at: int, gap: int, roots: np.ndarray, turn: int, swap: int) -> None:
    zeroth, first = _both(get(x, at, swap), _take(x, at + gap, roots, turn, swap))
    put(x, at, zeroth, swap)
    _give(x, at + gap, roots, turn, swap, first)


@part
def _radix_4(x: np.ndarray, at: int, gap: int, roots: np.ndarray, turn: int, swap: int) -> None:
    a, b = _both(get(x, at, swap), _take(x, at + 2 * gap, roots, 2 * turn, swap))
    c, d = _both(_take(x, at + gap, roots, turn, swap), _take(x, at + 3 * gap, roots, 3 * turn, swap))
    (zeroth, second), (first, third) = _both(a, c), _both_turned(b, d)
    put(x, at, zeroth, swap)
    _give(x, at + gap, roots, turn, swap, first)
    _give(x, at + 2 * gap, roots, 2 * turn, swap, second)
    _give(x, at + 3 * gap, roots, 3 * turn, swap, third)


@part
def _radix_5(x: np.ndarray, at: int, gap: int, roots: np.ndarray, turn: int, swap: int) -> None:
    a, b = _both(_take(x, at + gap, roots, turn, swap), _take(x, at + 4 * gap, roots, 4 * turn, swap))
    c, d = _both(_take(x, at + 2 * gap, roots, 2 * turn, swap), _take(x, at + 3 * gap, roots, 3 * turn, swap))
    zeroth = get(x, at, swap)
    put(x, at, plus(zeroth, plus(a, c)), swap)
    even, odd = plus(scaled(_COS_1, a), scaled(_COS_2, c)), plus(scaled(_SIN_1, b), scaled(_SIN_2, d))
    first, fourth = _both_turned(plus(zeroth, even), odd)
    _give(x, at + gap, roots, turn, swap, first)
    _give(x, at + 4 * gap, roots, 4 * turn, swap, fourth)
    even, odd = plus(scaled(_COS_2, a), scaled(_COS_1, c)), plus(scaled(_SIN_2, b), scaled(-_SIN_1, d))
    second, third = _both_turned(plus(zeroth, even), odd)
    _give(x, at + 2 * gap, roots, 2 * turn, swap, second)
    _give(x, at + 3 * gap, roots, 3 * turn, swap, third)


@part
def _give_twins(
    x: np.ndarray,
    at: int,
    gap: int,
    roots: np.ndarray,
    turn: int,
    swap: int,
    radix: int,
    k: int,
    even: Complex,
    odd: Complex,
) -> None:
    last, first = _both_turned(even, odd)
    _give(x, at + k * gap, roots, k * turn, swap, first)
    _give(x, at + (radix - k) * gap, roots, (radix - k) * turn, swap, last)


@part
def _odd_radix(
    x: np.ndarray, at: int, gap: int, roots: np.ndarray, turn: int, swap: int, radix: int, spare: np.ndarray
) -> None:
    """Inputs k and radix − k share their cosines and sines, and so do those outputs."""
    zeroth = total = get(x, at, swap)
    for k in range(1, radix // 2 + 1):
        twin = radix - k
        a, b = _both(_take(x, at + k * gap, roots, k * turn, swap), _take(x, at + twin * gap, roots, twin * turn, swap))
        put(spare, (2 * k - 1) * ELEMENT, a)
        put(spare, 2 * k * ELEMENT, b)
        total = plus(total, a)
    put(x, at, total, swap)
    size, unit = len(roots), len(roots) // radix
    # Two outputs at a time share their loads, and give the processor eight sums that do not wait for each other.
    for k in range(1, radix // 2 + 1, 2):
        even, odd, index = zeroth, nought(), 0
        next_even, next_odd, next_index = zeroth, nought(), 0
        for j in range(1, radix // 2 + 1):
            index += k * unit - (size if index + k * unit >= size else 0)
            next_index += (k + 1) * unit - (size if next_index + (k + 1) * unit >= size else 0)
            root, next_root = roots[np.uint64(index)], roots[np.uint64(next_index)]
            a, b = get(spare, (2 * j - 1) * ELEMENT), get(spare, 2 * j * ELEMENT)
            even, odd = plus(even, scaled(root.real, a)), plus(odd, scaled(root.imag, b))
            next_even, next_odd = plus(next_even, scaled(next_root.real, a)), plus(next_odd, scaled(next_root.imag, b))
        _give_twins(x, at, gap, roots, turn, swap, radix, k, even, odd)
        if k < radix // 2:
            _give_twins(x, at, gap, roots, turn, swap, radix, k + 1, next_even, next_odd)


@part
def _pass(
    x: np.ndarray, at: int, stride: int, roots: np.ndarray, radix: int, length: int, swap: int, spare: np.ndarray
) -> None:
    """Splits each run of `length` elements into `radix` shorter ones; with a `swap`, the transpose of that."""
    span, runs = length // radix, len(roots) // length
    for j in range(span):
        start, step, gap, turn = at + j * stride, length * stride, span * stride, j * runs
        if radix == 4:
            for run in range(runs):
                _radix_4(x, start + run * step, gap, roots, turn, swap)
        elif radix == 2:
            for run in range(runs):
                _radix_2(x, start + run * step, gap, roots, turn, swap)
        elif radix == 5:
            for run in range(runs):
                _radix_5(x, start + run * step, gap, roots, turn, swap)
        else:
            for run in range(runs):
                _odd_radix(x, start + run * step, gap, roots, turn, swap, radix, spare)


@_whole
def forward(plan: Plan, x: np.ndarray, at: int, stride: int, spare: np.ndarray) -> None:
    """Of the elements at `at`, `at + stride` and so on. `spare` has room for `LARGEST_RADIX` elements."""
    length = len(plan.roots)
    for radix in plan.radices:
        _pass(x, at, stride, plan.roots, radix, length, np.int64(0), spare)
        length //= radix


@_whole
def backward(plan: Plan, x: np.ndarray, at: int, stride: int, spare: np.ndarray) -> None:
    """The adjoint: the DFT is symmetric, and swapping the parts before and after it conjugates it."""
    length = 1
    for radix in plan.radices[::-1]:
        length *= radix
        _pass(x, at, stride, plan.roots, radix, length, np.int64(LANES), spare)
