"""What the counts of a ring scanner tell of its crystals."""

import numpy as np
from scipy import ndimage, sparse

COUNTS_TO_TELL = 20  # A live crystal that expects so many has none in one scan of 500 million.


def crystal_pairs(views: int, columns: int) -> np.ndarray:
    """(2, view, column): the crystals at the ends of each line of an interleaved sinogram, of 2 · views in a ring."""
    view, column = np.arange(views)[:, None], np.arange(columns) - columns // 2
    return np.stack([view + (column >> 1), view - ((column + 1) >> 1) + views]) % (2 * views)


def _fan_sums(counts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.bincount(ends.ravel(), np.tile(counts.ravel(), 2))


def live_crystals(counts: np.ndarray, pair_rows: np.ndarray, least: float) -> np.ndarray:
    """(ring, crystal), from an interleaved sinogram (view, row, column) whose views are not summed.

    Args:
        pair_rows: see `PetGeometry.ring_pair_rows`.
        least: the counts that a crystal must expect, for none to mean that it is dead.
    """
    same = np.eye(len(pair_rows), dtype=bool)
    spanned = bool(np.isin(pair_rows[~same], pair_rows[same & (pair_rows >= 0)]).any())
    # A row of several ring pairs speaks only for the ring in its middle.
    direct = _ring_fans(counts, np.where(same, pair_rows, -1))
    alone = np.bincount(pair_rows.ravel() + 1)[pair_rows + 1] == 1
    fans = direct if spanned else _ring_fans(counts, np.where(alone, pair_rows, -1))
    usual, in_plane = (np.quantile(sums, 0.75, axis=1, keepdims=True) for sums in (fans, direct))
    # In oblique planes a small source reaches only some of a ring's crystals.
    usual = usual * (in_plane > least / 10)
    # A ring with nothing, between rings with counts, is the gap between two rings of blocks.
    usual = np.where(usual > 0, usual, ndimage.grey_closing(usual, (3, 1)))
    dead = (fans == 0) & (usual > least)
    if spanned:  # At the ends of a dead block a row loses only some of its pairs.
        dead = ndimage.binary_propagation(dead, [[0, 1, 0]] * 3, dead | (fans < usual / 2))
    whole = _fan_sums(counts.sum(1), crystal_pairs(len(counts), counts.shape[2]))
    return ~dead & ((whole > 0) | (np.median(whole) <= least))


def _ring_fans(counts: np.ndarray, pair_rows: np.ndarray) -> np.ndarray:
    """(ring, crystal): the counts of each crystal's lines, in the rows that `pair_rows` names."""
    (views, rows, columns), pairs = counts.shape, np.nonzero(pair_rows >= 0)
    fans = np.zeros((2 * views, len(pair_rows)))
    for ring, crystals in zip(pairs, crystal_pairs(views, columns), strict=True):
        to_rings = sparse.csr_matrix((np.ones(len(ring), np.float32), (ring, pair_rows[pairs])), (len(pair_rows), rows))
        for view in range(views):
            np.add.at(fans, crystals[view], (to_rings @ counts[view]).T.astype(float))
    return fans.T


def live_pairs(live: np.ndarray, pair_rows: np.ndarray, rows: int, views: int, columns: int) -> np.ndarray:
    """(view, row, column): how many pairs of `live` (ring, crystal) a bin sums, as a mean over the views it sums."""
    ends, (first, second) = crystal_pairs(live.shape[1] // 2, columns), np.nonzero(pair_rows >= 0)
    # Crystals differ in only a few ways along the axis, and so do lines.
    kinds, kind_of = np.unique(live.T, axis=0, return_inverse=True)
    combined, line_kind = np.unique(
        kind_of.ravel()[ends[0]] * len(kinds) + kind_of.ravel()[ends[1]], return_inverse=True
    )
    both = (kinds[kind // len(kinds), first] & kinds[kind % len(kinds), second] for kind in combined)
    table = np.stack([np.bincount(pair_rows[first, second], alive, rows) for alive in both]).astype(np.float32)
    return np.stack([table[summed].mean(0).T for summed in np.array_split(line_kind.reshape(-1, columns), views)])


def smooth_randoms(delayeds: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The expected randoms of each line: a product of the rates at its two `ends`, fitted to the fan sums."""
    fans = _fan_sums(delayeds, ends)
    if np.median(fans) < COUNTS_TO_TELL:
        return np.full(delayeds.shape, delayeds.mean())
    rates = np.ones(len(fans))
    for _ in range(30):
        rates *= np.sqrt(fans / _fan_sums(rates[ends].prod(0), ends).clip(1e-30))
    return rates[ends].prod(0)


def expected_randoms(by_line: np.ndarray, by_row: np.ndarray, pairs: np.ndarray, crystals: int) -> np.ndarray:
    """(view, row, column), from the delayeds of each (view, column) and each row, and the live `pairs` of each bin.

    Where views are summed, a rate is fitted to each run of as many of the ring's `crystals`.
    """
    views, columns = by_line.shape
    pairs = np.broadcast_to(pairs, (views, len(by_row), columns))
    middles = ((np.arange(views) + 0.5) * (crystals // 2) / views).astype(int)
    line_pairs, ends = pairs.sum(1), crystal_pairs(crystals // 2, columns)[:, middles] * 2 * views // crystals
    rates = np.where(line_pairs > 0, by_line / line_pairs.clip(1e-6), by_line.sum() / line_pairs.sum())
    # Scaled back to counts, from which `smooth_randoms` tells whether there are enough.
    smooth = smooth_randoms(rates.ravel() * line_pairs.mean(), ends.reshape(2, -1)).reshape(views, 1, columns)
    randoms = pairs * smooth.astype(np.float32)
    totals = randoms.sum((0, 2), dtype=float)
    # Each row keeps its own count as far as that is surer than 5%.
    prior = COUNTS_TO_TELL**2
    gains = (by_row + prior) / (totals * by_row.sum() / max(totals.sum(), 1e-30) + prior)
    randoms *= (gains * by_row.sum() / max((gains * totals).sum(), 1e-30)).astype(np.float32)[:, None]
    return randoms
