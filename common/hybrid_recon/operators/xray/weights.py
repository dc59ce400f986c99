"""How much each ray counts in filtered back-projection, for any set of angles."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from hybrid_recon.operators.xray.geometry import XrayGeometry


def ray_weights(geometry: "XrayGeometry") -> np.ndarray:
    """Radians for each (view, column), such that all the measurements of one line share its weight.

    Repeated angles share theirs. In a short scan, or on a detector that is shifted to one side, a line that was
    measured from both directions is handed smoothly from one to the other.
    """
    angles, fan = np.radians(geometry.angles_deg), geometry.fan_angles
    positions = geometry.column_positions
    shifted = abs(geometry.column_offset_mm) > 0.1 * np.ptp(positions) / 2
    if geometry.beam == "parallel" and not shifted:
        return np.outer(angular_spacing(angles, np.pi)[0], np.ones(geometry.columns))

    spacing, start, span = angular_spacing(angles, 2 * np.pi)
    own = opposite = np.ones((len(angles), geometry.columns))
    if span < 2 * np.pi:
        ramp = np.clip((span - np.pi) / 2, spacing.max(), np.pi / 6)
        own = own * _plateau((angles[:, None] - start) % (2 * np.pi), span, ramp)
        opposite = _plateau((angles[:, None] + np.pi - 2 * fan - start) % (2 * np.pi), span, ramp)
    if shifted:
        low, high = positions[0] - geometry.column_mm / 2, positions[-1] + geometry.column_mm / 2
        ramp = max(min(-low, high), geometry.column_mm)
        own, opposite = (
            own * _plateau(positions - low, high - low, ramp),
            opposite * _plateau(-positions - low, high - low, ramp),
        )
    return spacing[:, None] * own / np.maximum(own + opposite, 1e-30)


def angular_spacing(angles: np.ndarray, period: float) -> tuple[np.ndarray, float, float]:
    """The arc that each angle stands for, and the start and length of the arc that they cover together."""
    folded = np.round(angles % period / period, 7) % 1 * period
    distinct, which, repeats = np.unique(folded, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    widest, start, span = int(gaps.argmax()), 0.0, period
    others = np.delete(gaps, widest)
    if len(others) and gaps[widest] > max(2.5 * others.max(), np.radians(5)):
        gaps[widest] = np.median(others)
        start, span = distinct[(widest + 1) % len(gaps)] - gaps[widest] / 2, float(gaps.sum())
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which], start, span


def _plateau(position: np.ndarray, length: float, ramp: float) -> np.ndarray:
    """0 outside 0 to `length`, rising smoothly to 1 within `ramp` of either end."""
    return np.sin(np.pi / 2 * np.clip(np.minimum(position, length - position) / ramp, 0, 1)) ** 2
