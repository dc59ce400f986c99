"""Where the axis of rotation meets the detector, and which way the object turns."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize

from hybrid_recon.core.slices import turn_order
from hybrid_recon.ct.calibration.consistency import Consistency
from hybrid_recon.ct.corrections.flux import air_drift
from hybrid_recon.ct.corrections.readings import shifted
from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.operators.xray.weights import angular_spacing

_MOST_VIEWS = 90
_DENSE_DEG = 5
_WORST_MISMATCH = 0.5  # Unrelated rays have 1.
_CLEARLY_BETTER = 0.5  # times the mismatch
_FEWEST_VIEWS, _SHORTEST_ARC_DEG = 10, 170
_SEAM_DEGREE, _LEAST_SEAM_SHIFT = 24, 0.15  # the latter in columns


def central_sinogram(line_integrals: np.ndarray, geometry: XrayGeometry) -> np.ndarray:
    """The mean (view, column) of the rows in which opposite rays are the same line."""
    rows = line_integrals.shape[2]
    if geometry.beam != "cone":
        chosen = np.unique(np.linspace(0, rows - 1, 16).round().astype(int))
    else:
        chosen = np.argsort(np.abs(geometry.row_positions))[: rows if geometry.is_helical else 4]
    return line_integrals[:, :, chosen].mean((0, 2), dtype=float)


class AxisSearch:
    """For one sinogram (view, column). Offsets are in mm.

    Rays that were measured from both sides must agree. Where there are too few of those, the centre of mass of each
    view must swing evenly about the axis, which holds only if the object stays on the detector.

    Attributes:
        doubt_columns: by how much the last offset that was found may be wrong; 0 if there is no sign of that.
    """

    doubt_columns = 0.0

    def __init__(self, sinogram: np.ndarray, geometry: XrayGeometry) -> None:
        self._sinogram, self._geometry = sinogram.copy(), geometry
        # Air that slopes would pull either method aside. The median keeps miscalibrated pixels out of its level.
        if (drift := air_drift(ndimage.median_filter(sinogram, (1, 3), mode="mirror")[:, None])) is not None:
            drift.remove(self._sinogram[:, None])
        spacing, _, self._span = angular_spacing(np.radians(geometry.angles_deg), 2 * np.pi)
        self._dense = bool(np.median(spacing) < np.radians(_DENSE_DEG))
        edges = np.maximum(self._sinogram[:, :3].mean(1), self._sinogram[:, -3:].mean(1))
        truncated = np.quantile(edges, 0.9) > 0.1 * self._sinogram.mean(0).max()
        self._by_rays = truncated or (self._dense and self._span > np.radians(200))
        self._shows_object = bool(self._sinogram.max() > 0 and np.ptp(self._sinogram))
        self.has_enough_views = len(sinogram) >= _FEWEST_VIEWS and self._span >= np.radians(_SHORTEST_ARC_DEG)

    @cached_property
    def _rays(self) -> "_OppositeRays":
        return _OppositeRays(self._sinogram, self._geometry)

    def offset(self) -> float:
        """The best of all."""
        if not self._shows_object:
            raise InputError("shows no object to find the rotation axis from; give column_offset_mm")
        offset, mismatch = self._rays.best() if self._by_rays else (self._by_centre_of_mass(), 0)
        if not (mismatch < _WORST_MISMATCH and abs(offset) < self._geometry.columns * self._geometry.column_mm):
            raise InputError(
                "has no opposite rays that agree, so the rotation axis cannot be found; give column_offset_mm"
            )
        return self._at_the_seam(offset)

    def offset_nearby(self) -> float | None:
        """The best near the geometry's own, if there is one."""
        if not self._shows_object:
            return None
        if not self._by_rays:
            return self._at_the_seam(self._by_centre_of_mass())
        offset, mismatch = self._rays.best(nearby=True)
        return offset if mismatch < _WORST_MISMATCH else None

    def better_offset(self, columns: float) -> float | None:
        """The best of all, if the data clearly prefers it to the geometry's own, which is over `columns` away."""
        geometry = self._geometry
        if not (self._shows_object and self.has_enough_views) or (self._by_rays and not self._dense):
            return None
        own, least = geometry.column_offset_mm, (columns + geometry.columns / 500) * geometry.column_mm
        if self._by_rays:
            mismatch = self._rays.mismatch(own)
            if mismatch < min(0.1, *(self._rays.mismatch(own + side * 2 * least) for side in (-1, 1))):
                return None
        try:
            found = self.offset()
        except InputError:
            return None
        clear = not self._by_rays or self._rays.mismatch(found) < min(0.8 * mismatch, 0.1)
        return found if clear and abs(found - own) > least + self.doubt_columns * geometry.column_mm else None

    def runs_backward(self) -> bool:
        """Whether opposite rays clearly agree better with the angles negated. A parallel beam cannot tell."""
        geometry = self._geometry
        if geometry.beam == "parallel" or not (self._dense and self._shows_object and self._span > np.radians(185)):
            return False
        backward = _OppositeRays(self._sinogram, replace(geometry, angles_deg=-geometry.angles_deg))
        own = geometry.column_offset_mm
        if self._rays.mismatch(own) < min(backward.mismatch(own), 0.005):
            return False
        return backward.best()[1] < min(_CLEARLY_BETTER * self._rays.best()[1], 0.1)

    def _at_the_seam(self, offset: float) -> float:
        """A first estimate, or the offset at which half a turn runs on into its mirror image clearly better.

        Stray light and hardening make a dense object's mass change as it turns. That moves its centre, not its edges.
        """
        geometry, self.doubt_columns = self._geometry, 0.0
        half_a_turn = self._dense and self.has_enough_views and self._span <= np.radians(200)
        if not (half_a_turn and abs(offset) < geometry.columns * geometry.column_mm / 4):
            return offset
        order = turn_order(geometry.angles_deg)[0]
        seam = Consistency(replace(geometry.subset(order), column_offset_mm=offset), local=True, degree=_SEAM_DEGREE)
        if not seam.can_tell:
            return offset
        sinogram, shift = self._sinogram[order], 0.0
        for _ in range(4):
            moved = shifted(sinogram, np.full(len(order), shift))
            misfit, step = (seam.misfit(each)[:, 1::2] for each in (moved, np.gradient(moved, axis=1)))
            pulls, stiffness = (misfit * step).sum(0), np.square(step).sum(0) + 1e-30
            shift += (change := float(pulls.sum() / stiffness.sum()))
        # Each degree has its own answer, and stripes scatter those as noise does.
        error = float(np.linalg.norm(pulls - change * stiffness) / stiffness.sum())
        clear = max(_LEAST_SEAM_SHIFT, 3 * error) < abs(shift) < geometry.columns / 16
        if self._by_rays:  # They have used the same edges, and are biased only if no view is truly opposite.
            clear &= error < _LEAST_SEAM_SHIFT / 3 and bool(np.ptp(geometry.angles_deg) < 179.9)
        self.doubt_columns = 3 * error if clear else (3 * error + abs(shift)) * self._by_rays
        return offset + clear * shift * geometry.column_mm

    def _by_centre_of_mass(self) -> float:
        sinogram, geometry, full_turn = self._sinogram, self._geometry, self._span >= 2 * np.pi
        edge = max(geometry.columns // 50, 2)
        air = min(sinogram[:, :edge].mean(), sinogram[:, -edge:].mean())
        # Air is left out, since far from the axis its slightest unevenness would weigh much.
        level = ndimage.median_filter(sinogram - air, (1, 5), mode="mirror")
        shadow = ndimage.uniform_filter1d(level, 5) > 0.02 * (min(sinogram.max(), 2 * level.max()) - air)
        shadow |= sinogram - air > 0.2 * (sinogram.max() - air)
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
            offset = float(np.clip(offset, *np.array([-1, 1]) * geometry.columns * geometry.column_mm))
        return offset


class _OppositeRays:
    def __init__(self, sinogram: np.ndarray, geometry: XrayGeometry) -> None:
        self._angles, order = np.unique(np.round(geometry.angles_deg % 360, 6), return_index=True)
        # Interpolation calms noise most halfway between columns, which would draw the answer there.
        self._sinogram, self._geometry = ndimage.gaussian_filter1d(sinogram[order], 1.5, axis=1), geometry
        self._around = np.concatenate([self._angles[-1:] - 360, self._angles, self._angles[:1] + 360])
        gaps, count = np.diff(self._around), len(order)
        self._step = float(np.median(gaps))
        self._wide = gaps > max(2.5 * self._step, min(10 * self._step, 2))
        ends = np.flatnonzero(self._wide[:-1] | self._wide[1:])
        self._chosen = np.union1d(np.arange(0, count, max(count // _MOST_VIEWS, 1)), ends)
        # The floor keeps air, which matches air anywhere, from winning.
        self._floor = 1e-3 * self._sinogram.var()

    def mismatch(self, offset: float) -> float:
        """The mean square difference of opposite rays, over that of unrelated ones."""
        geometry, wide, count = self._geometry, self._wide, len(self._angles)
        fan = np.zeros(geometry.columns)
        if geometry.beam != "parallel":
            fan = (geometry.column_positions - geometry.column_offset_mm + offset) / geometry.source_to_detector_mm
            fan = fan if geometry.detector == "arc" else np.arctan(fan)
        stride = max(geometry.columns // 512, 1)
        opposite = (self._angles[self._chosen, None] + 180 - 2 * np.degrees(fan[::stride])) % 360
        view = np.interp(opposite, self._around, np.arange(count + 2))
        gap = np.minimum(view.astype(int), count)
        view = np.where(wide[gap], view.round(), view)
        column = np.arange(geometry.columns)[::-stride] - 2 * offset / geometry.column_mm
        near = ~wide[gap] | (np.abs(self._around[view.round().astype(int)] - opposite) < 1.1 * self._step)
        seen = near & (column >= 0) & (column <= geometry.columns - 1)
        if seen.sum() < 8:
            return np.inf
        own, places = self._sinogram[self._chosen, ::stride][seen], np.broadcast_to(column, view.shape)[seen]
        other = ndimage.map_coordinates(self._sinogram, [view[seen] - 1, places], order=1, mode="grid-wrap")
        return float((np.mean((own - other) ** 2) + self._floor) / (own.var() + other.var() + self._floor))

    def best(self, nearby: bool = False) -> tuple[float, float]:
        """The offset, and its mismatch."""
        geometry = self._geometry
        stride = max(geometry.columns / 128, 1) * geometry.column_mm
        reach = 0.46 * geometry.columns * geometry.column_mm
        offsets = geometry.column_offset_mm + stride * np.arange(-4, 5) if nearby else np.arange(-reach, reach, stride)
        costs = [self.mismatch(offset) for offset in offsets]
        best = offsets[int(np.argmin(costs))]
        if not np.isfinite(min(costs)):
            return float(best), np.inf
        refined = optimize.minimize_scalar(
            lambda offset: min(self.mismatch(offset), 10.0),
            bounds=(best - stride, best + stride),
            options={"xatol": 0.01 * geometry.column_mm},
        )
        return float(refined.x), float(refined.fun)
