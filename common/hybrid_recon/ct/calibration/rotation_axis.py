"""Where the axis of rotation meets the detector."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.operators.xray.weights import angular_spacing

_MOST_VIEWS = 90
_DENSE_DEG = 5


def find_column_offset(line_integrals: np.ndarray, geometry: XrayGeometry) -> float:
    """The `column_offset_mm` that fits (energy, view, row, column) best.

    Rays that were measured from both sides must agree. Where there are too few of those, the centre of mass of each
    view must swing evenly about the axis, which holds only if the object stays on the detector.
    """
    rows = line_integrals.shape[2]
    sinogram = line_integrals[:, :, _central_rows(geometry, rows)].mean((0, 2), dtype=float)
    if not sinogram.max() > 0 or not np.ptp(sinogram):
        raise InputError("shows no object to find the rotation axis from; give column_offset_mm")
    spacing, _, span = angular_spacing(np.radians(geometry.angles_deg), 2 * np.pi)
    profile = sinogram.mean(0)
    truncated = max(profile[:3].mean(), profile[-3:].mean()) > 0.1 * profile.max()
    overlapping = span > np.radians(200) and np.median(spacing) < np.radians(_DENSE_DEG)
    if overlapping or truncated:
        return _by_opposite_rays(sinogram, geometry)
    return _by_centre_of_mass(sinogram, geometry, full_turn=span >= 2 * np.pi)


def _central_rows(geometry: XrayGeometry, rows: int) -> np.ndarray:
    if geometry.beam != "cone":
        return np.unique(np.linspace(0, rows - 1, 16).round().astype(int))
    return np.argsort(np.abs(geometry.row_positions))[: rows if geometry.is_helical else 4]


def _by_centre_of_mass(sinogram: np.ndarray, geometry: XrayGeometry, full_turn: bool) -> float:
    edge = max(geometry.columns // 50, 2)
    air = min(sinogram[:, :edge].mean(), sinogram[:, -edge:].mean())
    # Air is left out, since far from the axis its slightest unevenness would weigh much.
    shadow = ndimage.uniform_filter1d(sinogram - air, 5) > 0.02 * (sinogram.max() - air)
    shadowed = (sinogram - air) * ndimage.maximum_filter1d(shadow, 2 * edge + 1)
    angles, offset = np.radians(geometry.angles_deg), 0.0
    for _ in range(3):
        trial = replace(geometry, column_offset_mm=offset)
        places, mass, fan = trial.column_positions, shadowed, trial.fan_angles
        if trial.beam != "parallel":
            places = trial.source_to_detector_mm * np.sin(fan)
            mass = mass * np.gradient(places)
        total = mass.sum(1)
        # A fan's centre of mass also swings at twice the frequency, which only a full turn can tell from the axis.
        orders = [1, 2] if full_turn and trial.beam != "parallel" and len(angles) > 6 else [1]
        waves = [wave(order * angles) for order in orders for wave in (np.cos, np.sin)]
        design = np.stack([np.ones_like(angles), *waves], axis=1) * total[:, None]
        offset -= float(np.linalg.lstsq(design, mass @ places, rcond=None)[0][0])
    return offset


def _by_opposite_rays(sinogram: np.ndarray, geometry: XrayGeometry) -> float:
    # Interpolation calms noise most halfway between columns, which would draw the answer there.
    sinogram = ndimage.gaussian_filter1d(sinogram, 1.5, axis=1)
    angles, order = np.unique(np.round(geometry.angles_deg % 360, 6), return_index=True)
    sinogram, count = sinogram[order], len(angles)
    around = np.concatenate([angles[-1:] - 360, angles, angles[:1] + 360])
    gaps = np.diff(around)
    wide, columns = gaps > 2.5 * np.median(gaps), np.arange(geometry.columns)
    step = max(count // _MOST_VIEWS, 1)
    chosen = np.union1d(np.arange(0, count, step), np.flatnonzero(wide[:-1] | wide[1:]))

    def mismatch(shift: float) -> float:
        fan = replace(geometry, column_offset_mm=shift * geometry.column_mm).fan_angles
        opposite = (angles[chosen, None] + 180 - 2 * np.degrees(fan)) % 360
        view = np.interp(opposite, around, np.arange(count + 2))
        gap = np.minimum(view.astype(int), count)
        view = np.where(wide[gap], view.round(), view)
        column = np.broadcast_to(columns[::-1] - 2 * shift, view.shape)
        near = ~wide[gap] | (np.abs(around[view.round().astype(int)] - opposite) < 1.1 * np.median(gaps))
        seen = near & (column >= 0) & (column <= columns[-1])
        if seen.sum() < 8:
            return np.inf
        own = sinogram[chosen][seen]
        other = ndimage.map_coordinates(sinogram, [view[seen] - 1, column[seen]], order=1, mode="grid-wrap")
        # The floor keeps air, which matches air anywhere, from winning.
        floor = 1e-3 * sinogram.var()
        return float((np.mean((own - other) ** 2) + floor) / (own.var() + other.var() + floor))

    reach, stride = 0.46 * geometry.columns, max(geometry.columns / 128, 1)
    shifts = np.arange(-reach, reach, stride)
    costs = [mismatch(shift) for shift in shifts]
    if not min(costs) < 0.5:
        raise InputError("has no opposite rays that agree, so the rotation axis cannot be found; give column_offset_mm")
    best = shifts[int(np.argmin(costs))]
    refined = optimize.minimize_scalar(mismatch, bounds=(best - stride, best + stride), options={"xatol": 0.01})
    return float(refined.x) * geometry.column_mm
