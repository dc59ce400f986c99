"""Rings, from pixels whose gain the flats do not give.

Such a pixel adds one offset to its line integral in every view. So the median over the views of the curvature along a
row is that of the offsets, plus whatever of the object is round and centred on the axis. That part is smooth but for
its edges, and is the same on both sides of the axis, which is how it is told from them.
"""

import numpy as np
from scipy import linalg, ndimage

from hybrid_recon.ct.corrections.readings import FEWEST_COLUMNS, Readings, contrast, deviation
from hybrid_recon.ct.corrections.record import Correction, sinogram_picture
from hybrid_recon.ct.corrections.stripes import contradicted, has_opposite, measure_stripes
from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry

_FEWEST_VIEWS, _MOST_VIEWS, _REWEIGHTINGS = 12, 256, 12
# A row needs the correction if a pixel's gain is off by this much, or by that share of a faint object's attenuation.
_LEAST_ERROR, _LEAST_SHARE_OF_CONTRAST = 0.018, 0.015
_LEAST_STRIPES = 0.002  # The same for the peaks of stripes, at three times their deviation.
_NORMAL_QUANTILE = 0.385  # Three tenths of normal values are smaller than this many deviations.
_RARE_ERROR = 0.1  # Pixels that are off by more do not face each other by chance.
_REACH = 2  # columns over which an edge of the object shows


def remove_rings(
    readings: Readings, scanner: XrayGeometry, axis_columns: np.ndarray, least_error: float | None
) -> list[Correction]:
    """Those of single pixels. `axis_columns` is where the axis meets each row."""
    _, views, rows, columns = readings.values.shape
    if views < _FEWEST_VIEWS or columns < FEWEST_COLUMNS:
        return []
    offsets, erratic = np.zeros((len(readings.values), rows, columns), np.float32), []
    paired = has_opposite(scanner.subset(readings.views))
    for lines, found in zip(readings.values, offsets, strict=True):
        least = least_error or float(np.clip(_LEAST_SHARE_OF_CONTRAST * contrast(lines), 0.003, _LEAST_ERROR))
        for row, axis in enumerate(axis_columns):
            curvature = np.diff(lines[:: -(-views // _MOST_VIEWS), row], 2)
            middle = np.median(curvature, 0)
            scatter = np.pad(deviation(curvature - middle, 0), 1, "edge")
            erratic.append(_erratic(curvature - middle, scatter, axis, least))
            found[row] = _offsets(middle.astype(float), 1.25 * scatter / len(curvature) ** 0.5, axis, least)
            if not least_error and found[row].any() and contradicted(found[row], lines[:, row], paired, axis):
                found[row] = 0
    broken = np.reshape(erratic, offsets.shape)
    if not (count := int(np.count_nonzero((offsets != 0) | broken))):
        return []
    energy, row = np.unravel_index((np.abs(offsets) + broken).sum(2).argmax(), offsets.shape[:2])
    before = sinogram_picture(f"The sinogram of row {row}, before", readings.values[energy, :, row])
    readings.values -= offsets[:, None]
    note = f"{count} pixels would have left rings."
    if offsets.any():
        note += f" Their gains were off by up to {np.expm1(np.abs(offsets).max()):.1%}."
    if broken.any():
        readings.discard(broken[:, None])
        note += f" {broken.sum()} of them respond erratically, and were given no weight."
    return [Correction("rings", count, note, [before, sinogram_picture("After", readings.values[energy, :, row])])]


def remove_stripes(
    readings: Readings, scanner: XrayGeometry, axis_columns: np.ndarray, least_error: float | None
) -> list[Correction]:
    """Those that opposite rays confirm. With a `least_error`, also those of a scan that has no such rays."""
    _, views, rows, columns = readings.values.shape
    if views < _FEWEST_VIEWS or columns < FEWEST_COLUMNS:
        return []
    done = []
    for lines in readings.values:
        stripes = measure_stripes(lines, scanner.subset(readings.views), axis_columns, least_error is not None)
        least = least_error or _LEAST_STRIPES
        if stripes is None or not (stripes.trial.helps and stripes.powers.sum() > (least / 3) ** 2):
            continue
        before, squares = sinogram_picture(f"The sinogram of row {rows // 2}, before", lines[:, rows // 2]), 0.0
        for row, axis in enumerate(axis_columns):
            lines[:, row] -= (offsets := stripes.offsets(lines[:, row], axis))
            squares += float(np.square(offsets).mean()) / rows
        note = f"The gain varied by {squares**0.5:.2%} across the detector, in stripes that would have left rings."
        pictures = [before, sinogram_picture("After", lines[:, rows // 2])]
        done.append(Correction("rings", rows * columns, note, pictures, evidence=str(stripes.trial)))
    return done[:1]


def filter_stripes(readings: Readings) -> list[Correction]:
    """The filters of Vo et al. 2018, which also take stripes that change with the angle, and anything centred."""
    try:
        from algotom.prep.removal import remove_all_stripe
    except ImportError as error:
        raise InputError("`rings: strong` needs algotom; run `pip install 'hybrid-recon[ct]'`") from error
    _, views, rows, columns = readings.values.shape
    if views < _FEWEST_VIEWS or columns < FEWEST_COLUMNS:
        raise InputError(f"`rings: strong` needs {_FEWEST_VIEWS} views and {FEWEST_COLUMNS} columns")
    before = sinogram_picture(f"The sinogram of row {rows // 2}, before", readings.values[0, :, rows // 2])
    small, large = (max(columns // share, least) | 1 for share, least in ((100, 5), (32, 11)))
    for lines in readings.values:
        for row in range(rows):
            light = remove_all_stripe(np.exp(-lines[:, row].clip(-20, 50)), la_size=large, sm_size=small)
            lines[:, row] = -np.log(light.clip(1e-22))
    pictures = [before, sinogram_picture("After", readings.values[0, :, rows // 2])]
    return [Correction("rings", rows * columns, "All pixels went through algotom's stripe filters.", pictures)]


def _mirrored(profile: np.ndarray, axis: float, beyond: float) -> np.ndarray:
    columns = np.arange(len(profile))
    return np.interp(2 * axis - columns, columns, profile, beyond, beyond)


def _nearby(profile: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter1d(np.abs(profile), 2 * _REACH + 1)


def _erratic(swings: np.ndarray, scatter: np.ndarray, axis: float, least: float) -> np.ndarray:
    """Pixels that differ from their neighbours by another amount in each view. `swings` is what the curvature does."""
    around = ndimage.rank_filter(scatter, -3, footprint=[1, 1, 1, 1, 0, 0, 0, 1, 1, 1, 1], mode="mirror")
    found = (scatter == ndimage.maximum_filter1d(scatter, 3)) & (scatter > np.maximum(4 * around, 2 * least))
    found[[0, 1, -2, -1]] = False
    for column in np.flatnonzero(found):  # One pixel bends the row at each of its neighbours by minus half as much.
        left, own, right = swings[:, column - 2 : column + 1].T
        found[column] = max(deviation(left + own / 2), deviation(right + own / 2)) < scatter[column] / 4
    return found & (scatter > 3 * _mirrored(_nearby(scatter), axis, 0))


def _offsets(curvature: np.ndarray, error: np.ndarray, axis: float, least: float) -> np.ndarray:
    """Of one row's pixels. `error` is the standard error of the curvature at each."""
    if np.abs(curvature).max() < least:
        return np.zeros(len(error))
    usual = max(_usual_offset(curvature), least / 100)
    error = np.maximum(error, ndimage.median_filter(error, 9))
    noise, free = np.maximum(0.6 * error, 0.3 * usual), np.ones(len(error), bool)
    offsets, rest = _separate(curvature, noise, usual, free)
    usual = max(min(usual, _usual_offset(curvature - np.diff(offsets * (np.abs(offsets) > 3 * usual), 2))), least / 100)
    chance = np.maximum(error / 6**0.5, usual)
    if (edges := _centred_edges(np.pad(curvature, 1), offsets, rest, chance, axis)).any():
        free = _nearby(edges) == 0
        # The curvature of a disc's shadow falls off as the distance from its edge to the power of 1.5.
        tails = np.convolve(edges, 0.1 * np.abs(np.arange(-8, 9)).clip(1) ** -1.5, "same")
        offsets, rest = _separate(curvature, np.hypot(noise, tails + _nearby(edges)), usual, free)
        rest, chance = rest * free, np.hypot(chance, tails / 2)
    size = np.abs(offsets)
    free &= (np.abs(np.arange(len(size)) - axis) >= _REACH) | (offsets < 0)  # It may be a wire on the axis.
    # A stripe that is a few pixels wide has a crest too, and the rest of the row is then as bent.
    others = curvature - np.diff(offsets * (size > least), 2)
    bent = np.quantile(np.abs(others - ndimage.median_filter(others, 15, mode="mirror")), 0.3) / _NORMAL_QUANTILE
    lone = free & (size > np.maximum(4 * chance, max(least / 2, 2.5 * bent)))
    lone = _not_of_the_object(lone, offsets, np.pad(curvature, 1), rest, chance, axis)
    return offsets * lone if (size * lone > np.maximum(least, 7 * chance)).any() else np.zeros(len(size))


def _not_of_the_object(
    lone: np.ndarray, offsets: np.ndarray, curvature: np.ndarray, rest: np.ndarray, chance: np.ndarray, axis: float
) -> np.ndarray:
    """Those of the `lone` pixels that are clean spikes, with nothing like them across the axis."""
    size = np.abs(offsets)
    lone = lone & (size > 1.5 * _nearby(rest))
    more = _nearby(rest) + ndimage.rank_filter(size, -2, 2 * _REACH + 1, mode="constant")
    echo = _mirrored(_nearby(curvature), axis, 0)
    echo[: _REACH + 1] = echo[-_REACH - 1 :] = np.inf  # The detector ends before an edge can show what it is.
    lone &= (size < _RARE_ERROR) | (echo < np.maximum(0.25 * size, 0.05))
    echoed = echo > np.maximum(0.5 * size, 7 * chance)
    lone &= ~(echoed & (np.minimum(more, _mirrored(more, axis, 0)) > np.maximum(0.08 * size, 3.5 * chance)))
    # Between two close edges of a centred object, a pixel stands out by how it happens to sample them.
    bent = _nearby(curvature - np.pad(np.diff(offsets * lone, 2), 1))
    lone &= _mirrored(bent, axis, 0) < size
    # The thin wall of a tube is a spike on each side. Chance pairs few pixels, and none far worse than the rest.
    opposite = _mirrored(ndimage.uniform_filter1d(offsets, 3) * 3, axis, 0)
    paired = lone & (offsets > 0) & (np.abs(opposite - offsets) < 0.7 * size)
    others = size[lone & ~paired]
    lone &= ~paired | (len(others) > paired.sum() and size < 2 * np.median(others))
    return lone


def _usual_offset(curvature: np.ndarray) -> float:
    """What most pixels are off by: the fourth difference leaves out the object, and a low quantile a few bad pixels."""
    return float(np.quantile(np.abs(np.diff(curvature, 2)), 0.3)) / _NORMAL_QUANTILE / 70**0.5


def _centred_edges(
    curvature: np.ndarray, offsets: np.ndarray, rest: np.ndarray, chance: np.ndarray, axis: float
) -> np.ndarray:
    """The size of the curvature at each, and 0 elsewhere. An edge is more than a spike or two, and so is its mirror."""
    window = 2 * _REACH + 3
    more = _nearby(rest) + ndimage.rank_filter(np.abs(offsets), -3, window, mode="constant")
    size = np.abs(curvature)
    peaks = (size == ndimage.maximum_filter1d(size, window)) & (size < 3 * _mirrored(_nearby(size), axis, np.inf))
    return size * (peaks & (np.minimum(more, _mirrored(more, axis, np.inf)) > np.maximum(3.5 * chance, 0.04 * size)))


def _separate(
    curvature: np.ndarray, noise: np.ndarray, usual: float, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets s of the `free` pixels, and the object's sharp curvature r = curvature − trend − D²s. Both are sparse."""
    count, stencil, floor = len(noise), np.array([1.0, -2.0, 1.0]), noise[1:-1] ** 2
    sharp = curvature - ndimage.median_filter(curvature, 15, mode="mirror")
    level = np.mean((sharp * free[1:-1]) ** 2)
    spread, variance = np.full(count, usual**2 + level), floor + level / 10
    for _ in range(_REWEIGHTINGS):
        bands = np.zeros((3, count))
        for apart in range(3):
            bands[apart, : count - apart] = np.convolve(1 / variance, stencil[apart:] * stencil[: 3 - apart])
        bands[0] += np.where(free, 1 / spread, 1 / usual**2)
        offsets = linalg.solveh_banded(bands, np.convolve(sharp / variance, stencil), lower=True, check_finite=False)
        own = curvature - np.diff(offsets, 2)
        trend = ndimage.median_filter(own, 9, mode="mirror")
        sharp, rest = curvature - trend, own - trend
        spread, variance = usual**2 + offsets**2, floor + rest**2
    return offsets, np.pad(rest, 1)
