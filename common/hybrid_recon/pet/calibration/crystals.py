"""What the counts of a ring scanner tell of its crystals."""

import numpy as np

_COUNTS_TO_TELL = 20  # A live crystal that expects so many has none in one scan of 500 million.


def crystal_pairs(views: int, columns: int) -> np.ndarray:
    """(2, view, column): the crystals at the ends of each line of an interleaved sinogram, of 2 · views in a ring."""
    view, column = np.arange(views)[:, None], np.arange(columns) - columns // 2
    return np.stack([view + (column >> 1), view - ((column + 1) >> 1) + views]) % (2 * views)


def _fan_sums(counts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.bincount(ends.ravel(), np.tile(counts.ravel(), 2))


def live_lines(counts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Where neither end is a gap between blocks, or a dead crystal. `ends` is (2, *counts.shape)."""
    fans = _fan_sums(counts, ends)
    return ((fans > 0) | (np.median(fans) < _COUNTS_TO_TELL))[ends].all(0)


def smooth_randoms(delayeds: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The expected randoms of each line: a product of the rates at its two `ends`, fitted to the fan sums."""
    fans = _fan_sums(delayeds, ends)
    if np.median(fans) < _COUNTS_TO_TELL:
        return np.full(delayeds.shape, delayeds.mean())
    rates = np.ones(len(fans))
    for _ in range(30):
        rates *= np.sqrt(fans / _fan_sums(rates[ends].prod(0), ends).clip(1e-30))
    return rates[ends].prod(0)
