"""Whether corrected counts can be the projections of any activity.

Every view of a plane has the same sum, and a centre of mass that swings evenly about the axis. An image can fit data
that breaks these rules almost to its noise, so the residual alone would let it pass.
"""

import numpy as np

from hybrid_recon.core.caution import Caution
from hybrid_recon.operators import PetGeometry

_STANDARD_ERRORS = 5
_MOST_OFFSET, _MOST_SWING = 0.35, 0.4  # in columns
_MOST_VARIATION, _WITH_SCATTER = 0.015, 0.06  # of the views' sums, root mean square
_MOST_OUTSIDE = 0.06  # of the trues
_FEWEST_VIEWS, _LEAST_SEEN = 16, 0.7


def moment_faults(
    trues: np.ndarray, efficiency: np.ndarray, factors: np.ndarray, geometry: PetGeometry, scattered: bool
) -> list[str]:
    """A caution that names the likeliest cause, if there is one.

    Args:
        trues: (view, row, column), the prompts less the background.
        efficiency, factors: all of it, and the attenuation alone, which broadcast to those.
        scattered: whether scatter is still among the trues.
    """
    differences = abs(np.diff(geometry.row_ends_mm(), axis=0)[0])
    rows = np.flatnonzero(differences <= differences.min() + 1e-6)
    trues, efficiency, factors = (np.broadcast_to(each, trues.shape)[:, rows] for each in (trues, efficiency, factors))
    seen, places = efficiency > 0, geometry.axis_distances
    views = np.flatnonzero(seen.any(1).mean(1) > _LEAST_SEEN)
    if len(views) < _FEWEST_VIEWS or (total := trues.sum(dtype=float)) <= 0:
        return []
    beside = seen & (np.minimum(np.roll(factors, 2, 2), np.roll(factors, -2, 2)) > 0.999) & (factors > 0.999)
    if not scattered and beside.mean() > 0.1:
        level, error = trues[beside].mean(dtype=float), trues[beside].std(dtype=float) / beside.sum() ** 0.5
        flat = np.median(trues.mean(1)[beside.all(1)]) > 0.5 * level if beside.all(1).any() else False
        if flat and level > _STANDARD_ERRORS * error and (share := level * seen.sum() / total) > _MOST_OUTSIDE:
            return [
                Caution(
                    f"Lines that miss the body hold counts that would make {share:.0%} of the trues, so the activity "
                    "reads too high. Give `randoms` and `scatter`, or check them."
                )
            ]
    lines = np.where(seen, trues / np.where(seen, efficiency, 1), 0).sum(1, dtype=float) / seen.sum(1).clip(1)
    known = np.asarray(seen.any(1))
    lines = np.stack([np.interp(places, places[known[v]], lines[v, known[v]]) for v in views]) * np.gradient(places)
    if (sums := lines.sum(1)).min() <= 0:
        return []
    angles, centres = np.radians(geometry.angles_deg[views]), lines @ places / sums / geometry.column_mm
    swing, offset, offset_error = _swing(angles, centres)
    factor = min((0.5, 2), key=lambda each: _swing(each * angles, centres)[0])
    if swing > _MOST_SWING and _swing(factor * angles, centres)[0] < swing / 3:
        return [Caution(f"The data fits better with angles that are {factor:g} times those given; check `angles_deg`.")]
    if abs(offset) > max(_MOST_OFFSET * (1 + 2 * scattered), _STANDARD_ERRORS * offset_error):
        return [
            Caution(
                f"The views swing about a point {offset * geometry.column_mm:.1f} mm from the axis. Check "
                "`column_offset_mm`, and that the attenuation lies where the activity does."
            )
        ]
    if (variation := _slow_part(sums / sums.mean())) > (_WITH_SCATTER if scattered else _MOST_VARIATION):
        return [
            Caution(
                f"Once corrected, the views' sums differ by {variation:.1%}, where they should be equal. Check that "
                "the attenuation lies where the activity does, the normalization, and the angles."
            )
        ]
    return []


def _swing(angles: np.ndarray, centres: np.ndarray) -> tuple[float, float, float]:
    """What is left of `centres` beyond noise and an even swing; the middle of that swing; and its standard error."""
    basis = np.stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)], 1)
    weights = (inverse := np.linalg.pinv(basis)) @ centres
    left = centres - basis @ weights
    return _slow_part(left), float(weights[0]), float(np.linalg.norm(inverse[0]) * left.std())


def _slow_part(values: np.ndarray) -> float:
    """Their deviation, less all that their noise could explain. Noise is new in each view."""
    noise = np.square(np.diff(values, 2)).mean() / 6
    return float(max(values.var() - noise * (1 + _STANDARD_ERRORS * (2 / len(values)) ** 0.5), 0) ** 0.5)
