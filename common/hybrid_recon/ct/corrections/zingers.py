"""Zingers: a pixel or a few that a stray photon has lit up in one frame."""

import numpy as np

from hybrid_recon.core.scratch import large_zeros
from hybrid_recon.ct.corrections.readings import FEWEST_COLUMNS, Readings, deviation
from hybrid_recon.ct.corrections.record import Correction, marked_pictures

_DEVIATIONS = 7.0  # Noise alone exceeds this once in 10¹² values.
# Of the root of the counts: by default a zinger adds about a quarter to them, and at the least a fiftieth.
_USUAL_EXCESS, _LEAST_EXCESS = 0.1, 0.01
_AROUND = np.array([-3, -2, -1, 0, 1, 2, 3])


def remove_zingers(readings: Readings, deviations: float | None) -> list[Correction]:
    if len(readings.views) < 5 or readings.values.shape[3] < FEWEST_COLUMNS:
        return []
    found = large_zeros(readings.values.shape, bool)
    for lines, marks in zip(readings.values, found, strict=True):
        for row in range(lines.shape[1]):
            views, columns = _zingers_of(lines, row, deviations)
            marks[views, row, columns] = True
    if readings.measured is not None:
        found &= readings.measured
    if not (count := int(np.count_nonzero(found))):
        return []
    pictures = marked_pictures(readings.values, found, "the zingers")
    readings.discard(found)
    return [Correction("zingers", count, f"{count} values were zingers, and were given no weight.", pictures)]


def _amplitude(lines: np.ndarray) -> np.ndarray:
    """The root of the transmission, in which photon noise is the same at every level."""
    return np.exp(-lines.clip(-20, 50) / 2)


def _zingers_of(lines: np.ndarray, row: int, deviations: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The views and columns of those in one row of (view, row, column)."""
    padded = np.pad(_amplitude(lines[:, row]), ((1, 1), (3, 3)), "reflect")
    own, before, after = padded[1:-1, 3:-3], padded[:-2, 3:-3], padded[2:, 3:-3]
    noise = deviation((2 * own - before - after)[:: max(len(own) // 64, 1)], 0) / 6**0.5
    noise = np.maximum(noise, np.median(noise))
    # Zingers may fall on one pixel in two frames running, so it is enough to stand out from one of them here.
    margin = np.maximum((deviations or _DEVIATIONS) * noise, (_LEAST_EXCESS if deviations else _USUAL_EXCESS) * own)
    views, columns = np.nonzero(own - np.minimum(before, after) > margin)
    value, margin, beside = own[views, columns], margin[views, columns], columns[:, None] + 3 + _AROUND
    in_frame = np.median(padded[views[:, None] + 1, beside], 1)
    others = np.sort(np.concatenate([padded[views[:, None] + step, beside] for step in (0, 2)], 1), 1)
    # Structure that moves fast also leaves its mark in the frames before and after, and so raises the bar.
    level, spread = np.maximum(in_frame, np.median(others, 1)), others[:, -2] - others[:, 1]
    air = np.maximum(np.quantile(own[views[:: max(len(views) // 64, 1)]], 0.95) if len(views) else 1, 1)
    found = (value - level > margin + spread) | (value - np.maximum(air, others[:, -2]) > margin)
    for other in {max(row - 3, 0), min(row + 3, lines.shape[1] - 1)} - {row - 1, row, row + 1}:
        found &= value - _amplitude(lines[views, other, columns]) > margin / 2  # A gap in the object spans rows.
    return views[found], columns[found]
