"""Whether the attenuation belongs to the emission: by the body's outline, and by that of water."""

import numpy as np
from scipy import ndimage

from hybrid_recon.core.caution import Caution
from hybrid_recon.evaluation.fidelity import MOST_OUTSIDE_ATTENUATION
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.attenuation import WATER_PER_MM

_BRIGHT = 0.45  # of the way from the dimmest lines to the brightest. Scatter beside a body stays below that.
_LEVEL_OVER_NOISE = 8
_POOLED_MM = 20  # along the axis, before views are pooled too
_THINNEST_MM, _THICKEST_MM = 3, 900  # of water
_RIM = 0.4, 0.7  # of the deepest line of a view. In a disc these pass at 0.7 to 0.9 of its radius.
_COLD = 0.1  # In a uniform body the rim counts about as much as the middle.
_LEAST_WATER = 0.2  # for each mm of the activity's width; lungs have more


def outline_faults(
    trues: np.ndarray, gains: np.ndarray, factors: np.ndarray, geometry: PetGeometry
) -> tuple[float, list[str]]:
    """The share of the bright lines that the attenuation misses, and warnings.

    Args:
        trues: (view, row, column), the prompts less the background.
        gains, factors: the normalisation and the attenuation, which broadcast to those.
    """
    gains, factors = (np.broadcast_to(array, trues.shape) for array in (gains, factors))
    differences = abs(np.diff(geometry.row_ends_mm(), axis=0)[0])
    rows = np.flatnonzero(differences <= differences.min() + 1e-6)
    trues, gains, factors = (array[:, rows] for array in (trues, gains, factors))
    if (pooled := _pooling(trues, geometry.row_ends_mm()[0, rows])) is None:
        return 0.0, []
    rates, weights = (ndimage.uniform_filter(array.astype(np.float32), pooled) for array in (trues, gains))
    seen = weights > 0.2 * weights.mean()
    rates = np.where(seen, rates, 0) / np.where(seen, weights, 1)
    if not seen.any() or (peak := np.quantile(rates[seen], 0.98)) <= 2 * (
        floor := max(np.quantile(rates[seen], 0.05), 0)
    ):
        return 0.0, []
    bright = rates > floor + _BRIGHT * (peak - floor)
    with np.errstate(divide="ignore", invalid="ignore"):
        water_mm = np.nan_to_num(-np.log(factors) / WATER_PER_MM, posinf=0)
    # The scanner's blur carries counts a little past the skin.
    nearby = ndimage.maximum_filter1d(ndimage.uniform_filter(water_mm, pooled), 1 + 2 * round(3 / geometry.column_mm))
    outside = float((nearby[bright] < _THINNEST_MM).mean())
    widths = (bright * abs(np.gradient(geometry.axis_distances))).sum(2)
    width, depth = float(np.median(widths.max(1))), float(np.quantile(water_mm[bright], 0.95))
    if outside < 0.5 and not _LEAST_WATER * width < depth < _THICKEST_MM:
        return outside, [
            Caution(
                f"The attenuation is that of {depth:.0f} mm of water, and the activity is {width:.0f} mm wide. "
                "Check the units that it was made from."
            )
        ]
    if outside <= MOST_OUTSIDE_ATTENUATION and _has_cold_rim(
        rates - floor, np.where(seen, ndimage.uniform_filter(water_mm, pooled), 0)
    ):
        return outside, [
            "The attenuation is far wider than the activity, which then reads too high. Unless these are sources in "
            "a cold phantom, check the voxel size of the attenuation image, and that it is of this patient."
        ]
    misplaced = (
        f"{outside:.0%} of the lines with most activity miss the attenuation, which is shifted, flipped or covers "
        "only part of the body. Check `centre_mm` and the patient position."
    )
    return outside, [misplaced] if outside > MOST_OUTSIDE_ATTENUATION else []


def _has_cold_rim(rates: np.ndarray, water_mm: np.ndarray) -> bool:
    """Whether, in most planes, lines through the body's outer part count far less than those through its middle."""
    cold = []
    for row in range(rates.shape[1]):
        rate, water = rates[:, row], water_mm[:, row]
        depth = water / water.max(1, keepdims=True).clip(10 * _THINNEST_MM)
        rim, middle = rate[(depth > _RIM[0]) & (depth < _RIM[1])], rate[depth > 0.9]
        if len(rim) and len(middle):
            cold.append(np.median(rim) < _COLD * np.quantile(middle, 0.75))
    return bool(cold) and bool(np.mean(cold) > 0.75)


def _pooling(trues: np.ndarray, z: np.ndarray) -> tuple[int, int, int] | None:
    """The views, rows and columns to average, so that noise cannot make a line bright; None if there are too few."""
    shared, total = (float(part.sum(dtype=float)) for part in (trues[1:] * trues[:-1], trues))
    if not (0 < shared < np.inf and total > 0):
        return None
    # Neighbouring views share their level, and differ by their noise.
    variance = float(np.square(np.diff(trues, 2, 0)).mean(dtype=float)) / 6
    wanted = min(1e9, variance * (_LEVEL_OVER_NOISE * total / shared) ** 2)
    nearby = int((abs(z - z[0]) <= _POOLED_MM).sum())
    views = int(np.clip(wanted / nearby, 1, max(len(trues) // 12, 1)))
    rows = int(np.clip(np.ceil(wanted / views), 1, len(z)))
    return (views, rows, 1) if wanted <= 2 * views * rows else None
