"""How far a detector spreads its noise, read from the scan itself.

Differences between views remove all that stands still, such as rings, and in a dense scan the object too. Of what is
left, neighbouring pixels differ less than distant ones by as much as their noise is shared. An object that is not
removed looks the same, so only air is believed, and the shadow only where the views are dense.
"""

import math
from dataclasses import astuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.core.crosstalk import Correlation, Crosstalk

_LAGS = np.arange(1, 7)
_VIEW_ORDER = 4  # of the differences between views
_MOST_VALUES, _FEWEST_VALUES, _BLOCKS = 2**19, 96, 8
_RUN_OF_VIEWS, _RUN_OF_ROWS = 16, 24
_DENSE_COLUMNS = 4.0  # the most that the edge of the field may move from one view to the next
_LEAST_CORRELATION, _LEAST_ERRORS = 0.07, 4.0  # Less than the first does no harm. The second is in standard errors.
_AIR_DEVIATIONS, _WHITE = 3.0, 0.96
_CANDIDATES = [Correlation(share, shape) for share in np.arange(0, 0.9, 0.005) for shape in (1.0, 1.25, 1.5, 1.75, 2.0)]
_VARIOGRAMS = np.log([1 - each.at(_LAGS) for each in _CANDIDATES])


def estimate_crosstalk(sinograms: Tensor, angles_deg: np.ndarray, measured: Tensor | None = None) -> Crosstalk | None:
    """Of line integrals (energy, view, row, column); None if their noise is white, or they cannot tell."""
    views, _, columns = sinograms.shape[1:]
    if views < 2 * _BLOCKS or columns < 4 * len(_LAGS):
        return None
    values = _sample(sinograms, angles_deg)
    noise = np.diff(values, _VIEW_ORDER, axis=1)
    sound = np.isfinite(values) if measured is None else _sample(measured, angles_deg)
    dense = np.radians(np.median(np.diff(np.sort(angles_deg)))) * columns / 2 <= _DENSE_COLUMNS
    air = _air(values, noise)
    regions = [_in_all_views(sound & region) for region in ([air, ~air] if dense else [air])]
    regions = [region for region in regions if region.sum() >= _FEWEST_VALUES]
    if not all(_is_noise(noise, region) for region in regions):
        return None
    found = Crosstalk(*(_agreed(noise, regions, axis) for axis in (3, 2)))
    return found if found.columns.neighbours or found.rows.neighbours else None


def _sample(data: Tensor, angles_deg: np.ndarray) -> np.ndarray:
    """(run, view, row, column): runs of neighbouring views, from the middle rows of each energy."""
    energies, views, rows, _ = data.shape
    first = max(rows - _RUN_OF_ROWS, 0) // 2
    data = data[:, :, first : first + _RUN_OF_ROWS]
    count = np.clip(_MOST_VALUES // (energies * _RUN_OF_VIEWS * data[0, 0].numel()), 2, views // _RUN_OF_VIEWS + 1)
    starts = np.linspace(0, views - _RUN_OF_VIEWS, count).astype(int)
    chosen = np.argsort(angles_deg, kind="stable")[starts[:, None] + np.arange(_RUN_OF_VIEWS)]
    return data[:, torch.from_numpy(chosen)].flatten(0, 1).numpy()


def _air(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Where the mean of nine columns is zero, but for the noise of the emptiest tenth."""
    level = ndimage.uniform_filter1d(values, 9, mode="nearest")
    middle = level[:, _VIEW_ORDER // 2 : -_VIEW_ORDER // 2]
    gain = np.linalg.norm(np.diff(np.eye(_VIEW_ORDER + 1), _VIEW_ORDER))
    deviation = np.median(np.abs(noise[middle <= np.quantile(middle, 0.1)])) / 0.6745 / gain
    # An edge reaches a little way into the air, and is no noise.
    return ndimage.minimum_filter1d(np.abs(level) <= _AIR_DEVIATIONS * deviation + 1e-6, 3, mode="nearest")


def _in_all_views(region: np.ndarray) -> np.ndarray:
    return np.asarray(np.lib.stride_tricks.sliding_window_view(region, _VIEW_ORDER + 1, axis=1).all(-1))


def _is_noise(differences: np.ndarray, region: np.ndarray) -> bool:
    """Noise is new in each view, so one more difference makes it grow by a known factor. An object's grows less."""
    both = region[:, 1:] & region[:, :-1]
    if not both.any() or not (before := np.median(np.abs(differences[:, 1:][both]))):
        return False
    growth = np.median(np.abs(np.diff(differences, axis=1)[both])) / before
    return bool(growth > _WHITE * math.sqrt(4 - 2 / (_VIEW_ORDER + 1)))


def _agreed(noise: np.ndarray, regions: list[np.ndarray], axis: int) -> Correlation:
    """Along `axis`: the mean over the regions, or none if any of them is white, since an object can mimic it."""
    found = [each for region in regions if (each := _correlation(noise, region, axis)) is not None]
    if not found or not all(each.neighbours for each in found):
        return Correlation()
    return Correlation(*np.mean([astuple(each) for each in found], 0).round(3).tolist())


def _correlation(noise: np.ndarray, region: np.ndarray, axis: int) -> Correlation | None:
    """None if the region is too small to tell."""
    if noise.shape[axis] <= len(_LAGS):
        return None
    windows, inside = (np.lib.stride_tricks.sliding_window_view(each, len(_LAGS) + 1, axis) for each in (noise, region))
    windows = windows[inside.all(-1)]
    if len(windows) < _FEWEST_VALUES:
        return None
    # The mean root of the differences is hardly moved by outliers, and scales alike at all lags where the noise varies.
    roots = np.sqrt(np.abs(windows[:, 1:] - windows[:, :1])) + np.sqrt(np.abs(windows[:, -2::-1] - windows[:, -1:]))
    if not (blocks := np.array([block.mean(0) for block in np.array_split(roots, _BLOCKS)])).all():
        return None
    variograms = 4 * np.log(blocks)
    misfits = variograms.mean(0) - _VARIOGRAMS
    best = _CANDIDATES[int(misfits.var(1).argmin())]
    rises = variograms[:, 2:].mean(1) - variograms[:, 0]
    certain = rises.mean() > _LEAST_ERRORS * rises.std(ddof=1) / _BLOCKS**0.5
    return (
        Correlation(round(float(best.neighbours), 3), best.shape)
        if certain and best.neighbours >= _LEAST_CORRELATION
        else Correlation()
    )
