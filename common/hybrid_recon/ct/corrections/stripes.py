"""Stripes: a gain that is a little off in every pixel, or in patches several pixels wide, as on a scintillator.

They are the same in every view, and so is whatever is round and centred on the axis. But that is also the same on both
sides of the axis. So the difference between opposite rays holds stripes alone, and says how strong they are at each
scale. As much is taken out of each row's lasting pattern, except where the other side of the axis shows far more.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hybrid_recon.ct.calibration.consistency import Trial
from hybrid_recon.ct.corrections.readings import deviation
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.operators.xray.weights import angular_spacing

_SECTORS, _TESTED_ROWS = 16, 8
_WIDEST_SHARE = 1 / 16  # of the detector, as the deviation of a Gaussian
_NEARLY_OPPOSITE_DEG = 2.0
_USUAL_PEAK = 4.0  # Stripes seldom have more than this many times their mean power.
_LEAST_ODD_SHARE = 0.1  # of a scale's power. Stripes have half, and a centred object has none.
_CHANCE = 16.0


@dataclass(frozen=True)
class Stripes:
    """The mean square of the stripes at each of `scales`, and what taking them out does for opposite rays."""

    scales: list[float]
    powers: np.ndarray
    trial: Trial

    def offsets(self, sinogram: np.ndarray, axis: float) -> np.ndarray:
        """Of each column of (view, column), where the axis meets column `axis`."""
        return _offsets(*_lasting(sinogram, self.scales), self.scales, self.powers, axis)


def measure_stripes(lines: np.ndarray, geometry: XrayGeometry, axes: np.ndarray, forced: bool) -> Stripes | None:
    """Of (view, row, column), in order of angle; None if no rays are opposite, unless it is `forced`."""
    columns, paired = lines.shape[2], has_opposite(geometry)
    if not paired.any(0).mean() > 0.5:
        if not forced:
            return None
        paired = np.ones_like(paired)
    scales = [2.0**power for power in range(max(int(np.log2(_WIDEST_SHARE * columns)), 1) + 1)]
    rows = np.linspace(0, lines.shape[1], 2 * min(lines.shape[1], _TESTED_ROWS) + 1)[1::2].astype(int)
    if geometry.beam == "cone":
        rows = np.argsort(np.abs(geometry.row_positions))[:_TESTED_ROWS]
    patterns = [_lasting(lines[:, row], scales) for row in rows]
    witnesses = [_bands(_mean_of(lines[:, row], paired), scales) for row in rows]

    def halves(profiles: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([_halves(each, axes[row]) for each, row in zip(profiles, rows, strict=True)], -1)

    (odd, even), seen = halves([pattern for pattern, _ in patterns]), halves(witnesses)[0]
    if odd.shape[1] < 8:
        return None
    # An axis that is a little off makes the object's slope look odd.
    slope = np.gradient(even, axis=1)
    odd, seen = (_without(each, slope) for each in (odd, seen))
    local = _local_power(np.hypot(odd, even), scales)
    weights = 1 / np.maximum(local, np.maximum(_USUAL_PEAK * np.median(local, 1, keepdims=True), 1e-20)) ** 2
    shared, own, whole = (np.average(each, 1, weights) for each in (odd * seen, odd**2, local))
    powers = 2 * shared.clip(0, own) * (own > _LEAST_ODD_SHARE * whole)
    # The views' own noise leaves a trace in their mean, which is no stripe.
    noise = np.square(np.diff(lines[:, rows][:, :, :: max(columns // 128, 1)], 2, 0)).mean() / 6 / len(lines)
    powers *= powers.sum() > noise
    found = [_offsets(*pattern, scales, powers, axes[row], True) for pattern, row in zip(patterns, rows, strict=True)]
    scale = np.sqrt((weights / weights.max(1, keepdims=True)).min(0))
    before, after = (each.sum(0) * scale for each in (seen, seen - _without(halves(found)[0], slope)))
    size = max(float(np.square(lines[:: max(len(lines) // _SECTORS, 1), rows]).mean()) * len(before), 1e-30)
    first, second = float(before @ before) / size, float(after @ after) / size
    return Stripes(scales, powers, Trial(first, second, second, _CHANCE * second / _independent(after, before - after)))


def contradicted(offsets: np.ndarray, sinogram: np.ndarray, paired: np.ndarray, axis: float) -> bool:
    """Whether opposite rays show that these offsets of single columns are the object's. See `has_opposite`."""
    profiles = _bands(np.stack([offsets, _mean_of(sinogram, paired)]), [1.0])[0]
    (claimed, seen), (shared, _) = _halves(profiles, axis)
    if not paired.any(0).mean() > 0.5 or claimed @ claimed + shared @ shared < profiles[0] @ profiles[0] / 8:
        return False  # Those columns face none.
    if claimed @ claimed < _LEAST_ODD_SHARE * (shared @ shared):
        return True
    support, error = seen @ claimed / (claimed @ claimed), deviation(seen - claimed) / np.linalg.norm(claimed)
    return bool(support < min(0.5, 1 - 3 * error))


def has_opposite(geometry: XrayGeometry) -> np.ndarray:
    """(view, column): whether the scan also holds that ray from the other side."""
    angles = np.radians(geometry.angles_deg)
    spacing, start, span = angular_spacing(angles, 2 * np.pi)
    beyond = (angles[:, None] + np.pi - 2 * geometry.fan_angles - start - span / 2 + np.pi) % (2 * np.pi) - np.pi
    return np.abs(beyond) <= span / 2 + max(0.6 * float(np.median(spacing)), np.radians(_NEARLY_OPPOSITE_DEG))


def _mean_of(sinogram: np.ndarray, rays: np.ndarray) -> np.ndarray:
    return (sinogram * rays).sum(0, dtype=float) / rays.sum(0).clip(1)


def _bands(profiles: np.ndarray, scales: list[float]) -> np.ndarray:
    """(scale, ..., column): the detail between each blur and the next."""
    reach = min(int(3 * scales[-1]), profiles.shape[-1] - 1)
    padded = np.pad(profiles, [(0, 0)] * (profiles.ndim - 1) + [(reach, reach)], "reflect", reflect_type="odd")
    blurs = [padded, *(ndimage.gaussian_filter1d(padded, scale, truncate=3) for scale in scales)]
    return -np.diff(blurs, axis=0)[..., reach:-reach]


def _lasting(sinogram: np.ndarray, scales: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """(scale, column): what most sectors of the turn have in common, and the variance of that."""
    sectors = np.stack([each.mean(0, dtype=float) for each in np.array_split(sinogram, min(_SECTORS, len(sinogram)))])
    bands = _bands(sectors, scales)
    pattern = np.median(bands, 1)
    return pattern, _local_power(deviation(bands - pattern[:, None], 1), scales) * np.pi / 2 / len(sectors)


def _local_power(bands: np.ndarray, scales: list[float]) -> np.ndarray:
    return np.stack([ndimage.gaussian_filter1d(band**2, scale) for band, scale in zip(bands, scales, strict=True)])


def _offsets(
    pattern: np.ndarray, variance: np.ndarray, scales: list[float], powers: np.ndarray, axis: float, apart: bool = False
) -> np.ndarray:
    """A Wiener filter. With `apart` its scales are not summed."""
    columns = np.arange(pattern.shape[1])
    across = round(2 * axis) - columns
    opposite = _local_power(pattern, scales)[:, np.where((across >= 0) & (across < len(columns)), across, columns)]
    stripes = powers[:, None]
    centred = (opposite - _USUAL_PEAK * stripes).clip(0)
    bands = pattern * stripes / np.maximum(stripes + variance + centred, 1e-30)
    return bands if apart else bands.sum(0)


def _halves(profiles: np.ndarray, axis: float) -> np.ndarray:
    """The odd and the even part of (..., column), outward from the axis. Whole columns keep a stripe's own size."""
    right = np.arange(max(round(2 * axis) // 2 + 1, 0), min(round(2 * axis) + 1, profiles.shape[-1]))
    own, other = profiles[..., right], profiles[..., round(2 * axis) - right]
    return np.stack([own - other, own + other]) / 2


def _without(bands: np.ndarray, slope: np.ndarray) -> np.ndarray:
    return bands - slope * (bands * slope).sum(1, keepdims=True) / np.square(slope).sum(1, keepdims=True).clip(1e-30)


def _independent(noise: np.ndarray, change: np.ndarray) -> float:
    """How many independent values of `noise` it takes to judge `change`, both of which may be smooth."""
    first, second = (ndimage.gaussian_filter1d(np.abs(np.fft.rfft(each)) ** 2, 3) + 1e-40 for each in (noise, change))
    return len(noise) * float(first.mean() * second.mean() / (first * second).mean())
