"""A sample that drifts or a stage that jitters, so that each frame lies a little aside."""

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, lsqr

from hybrid_recon.core.figures import Plot
from hybrid_recon.ct.calibration.consistency import Trial, judged
from hybrid_recon.ct.corrections.preview import LEAST_INCONSISTENCY, Preview
from hybrid_recon.ct.corrections.readings import Readings, shifted
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry

_LEAST_SHIFT = 0.15  # root mean square, in pixels
_LEAST_SHARE = 0.03  # of the square of the whole inconsistency
_KNOTS, _STEPS, _FEWEST_ROWS = 10, 3, 12


def undo_drift(readings: Readings, scanner: XrayGeometry, preview: Preview | None, forced: bool) -> list[Correction]:
    """Moves the frames back, along each direction in which that explains most of the data's inconsistency."""
    if preview is None:
        raise InputError("corrections.drift: always needs a circular scan with views in steps of up to 6.5°")
    found = {"columns": sideways_shifts(preview, forced), "rows": _upward_shifts(readings, scanner, preview)}
    kept = {
        name: each
        for name, each in found.items()
        if each and (forced or (each[1].explains and each[0].std() > _LEAST_SHIFT))
    }
    for name, (shifts, _) in kept.items():
        axis = 2 if name == "columns" else 1
        for view, shift in enumerate(shifts):
            readings.values[:, view] = shifted(readings.values[:, view], -shift, axis)
            if readings.measured is not None:
                count = readings.measured.shape[axis + 1]
                nearest = (np.arange(count) + round(shift)).clip(0, count - 1)
                readings.measured[:, view] = readings.measured[:, view].take(nearest, axis)
    if not kept:
        return []
    stored = np.argsort(readings.views)
    curves = {f"along the {name}": shifts[stored] for name, (shifts, _) in kept.items()}
    moves = " and ".join(f"{np.ptp(shifts):.1f} {name}" for name, (shifts, _) in kept.items())
    plot = Plot("Where each frame lay", np.arange(len(stored)), curves, "view", "pixels")
    note = f"The object moved over {moves} during the scan, so each frame was moved back."
    return [Correction("drift", len(stored), note, [plot], evidence=" ".join(str(each[1]) for each in kept.values()))]


def given_shifts(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(view, 2): the rows and columns to move each frame by, from where a description says that each one lay."""
    _, views, rows, columns = shape
    if array.shape not in ((views,), (views, 2)) or array.dtype.kind not in "iuf":
        raise InputError(f"shifts has the shape {array.shape}; it needs {views} real numbers, or ({views}, 2)")
    shifts = array.astype(float) if array.ndim == 2 else np.stack([np.zeros(views), array], 1)
    if not (np.abs(shifts) < (rows, columns)).all():
        raise InputError(f"shifts are in pixels, and must stay within the detector's {rows} rows and {columns} columns")
    return -shifts


def sideways_shifts(preview: Preview, forced: bool = False) -> tuple[np.ndarray, Trial] | None:
    """By how many columns each view lies toward the last; None if a first look shows nothing.

    A smooth drift is preferred to a shift for each view, which follows the noise too.
    """
    views = preview.lines.shape[1]
    if not forced and preview.fits:  # Jitter looks like noise until it is fitted.
        slight = preview.trial_of(preview.lines).before < LEAST_INCONSISTENCY**2
        if slight or not _Fit(preview).shifts(None, 1)[1].helps:
            return None
    fit = _Fit(preview, centre=True)
    hats = (1 - np.abs(np.linspace(0, _KNOTS - 1, views)[:, None] - np.arange(_KNOTS))).clip(0)
    smooth, each = fit.shifts(hats, _STEPS), fit.shifts(None, _STEPS)
    shifts, trial = each if smooth[1].after - each[1].after > each[1].chance else smooth
    # A far larger flaw leaves a little of itself, which shifts can mimic.
    least = max(LEAST_INCONSISTENCY**2, _LEAST_SHARE * preview.trial_of(fit.lines).before)
    if not forced and trial.before - trial.after < least:
        return None
    return _steadiest(shifts, fit.angles) * preview.binning, trial


class _Fit:
    """Gauss-Newton steps toward the shifts that leave the least inconsistency. `centre` first settles the axis."""

    def __init__(self, preview: Preview, centre: bool = False) -> None:
        self._consistency, self.lines = preview.consistency, preview.lines
        self.angles = np.unwrap(np.radians(preview.geometry.angles_deg))
        # A constant shift is the axis, and a sine of the angle is the object in another place.
        self._waves = np.linalg.qr(np.stack([np.ones(len(self.angles)), np.cos(self.angles), np.sin(self.angles)], 1))[
            0
        ]
        for _ in range(3 * centre):
            self.lines = self._moved(np.full(len(self.angles), -self._consistency.best_shift(self.lines)))
        self._size = np.linalg.norm(self._consistency.moments(self.lines))
        # A wrong axis, range of angles or response also moves a centre of mass. What those explain counts for nothing.
        lines, turned = self.lines, (self.angles - self.angles.mean())[:, None]
        errors = np.stack([np.gradient(lines, axis=2), np.gradient(lines, axis=1) * turned, lines**2, lines**3])
        self._others = np.linalg.qr(self._consistency.misfit(errors).reshape(len(errors), -1).T)[0]

    def shifts(self, knots: np.ndarray | None, steps: int) -> tuple[np.ndarray, Trial]:
        """In the preview's columns. They are made of the curves `knots` (view, knot), or else are free."""
        shifts, moved = np.zeros(len(self.angles)), self.lines
        start = misfit = self._misfit(moved)
        for _ in range(steps):
            shifts = shifts + self._step(np.gradient(moved, axis=2), misfit, knots)
            misfit = self._misfit(moved := self._moved(shifts))
        return shifts, judged(start, misfit, len(shifts) if knots is None else knots.shape[1])

    def _step(self, slopes: np.ndarray, misfit: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
        def shifts_of(values: np.ndarray) -> np.ndarray:
            return _without(values if knots is None else knots @ values, self._waves)

        def adjoint(values: np.ndarray) -> np.ndarray:
            rays = self._consistency.spread(_without(values, self._others).reshape(misfit.shape)) / self._size
            pulls = _without((rays * slopes).sum((0, 2)), self._waves)
            return pulls if knots is None else pulls @ knots

        shape = misfit.size, len(self.angles) if knots is None else knots.shape[1]
        operator = LinearOperator(
            shape, lambda x: self._misfit(slopes * shifts_of(x)[:, None]).ravel(), adjoint, dtype=float
        )
        return shifts_of(lsqr(operator, -misfit.ravel(), atol=1e-3, btol=1e-3, iter_lim=12)[0])

    def _moved(self, shifts: np.ndarray) -> np.ndarray:
        return shifted(self.lines.swapaxes(0, 1), -shifts).swapaxes(0, 1)

    def _misfit(self, lines: np.ndarray) -> np.ndarray:
        misfit = self._consistency.misfit(lines)
        return _without(misfit.ravel(), self._others).reshape(misfit.shape) / self._size


def _without(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Without its part along those orthonormal columns."""
    return values - columns @ (columns.T @ values)


def _steadiest(shifts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Over a full turn, with the sine that leaves a steady drift straight. So the object lies where it did halfway."""
    if np.ptp(angles) < 1.5 * np.pi:
        return shifts
    terms = np.stack([np.cos(angles), np.sin(angles), np.ones(len(angles)), angles - angles.mean()], 1)
    shifts = shifts - terms[:, :2] @ np.linalg.lstsq(terms, shifts, rcond=None)[0][:2]
    return shifts - shifts.mean()


def _upward_shifts(readings: Readings, scanner: XrayGeometry, preview: Preview) -> tuple[np.ndarray, Trial] | None:
    """In rows. The sum along each row of a parallel beam is the same in every view; in a cone it changes slowly."""
    if scanner.rows < _FEWEST_ROWS or preview.cut_off:
        return None
    sums = np.stack([frames.mean((0, 2), dtype=float) for frames in readings.values.swapaxes(0, 1)])
    angles, inner = np.radians(readings.angles_deg)[:, None], np.s_[:, 2:-2]
    orders = np.arange(1, 1 if scanner.beam == "parallel" else 3)
    waves = np.linalg.qr(np.hstack([np.ones_like(angles), np.cos(orders * angles), np.sin(orders * angles)]))[0]
    terms = np.linalg.qr(np.column_stack([np.vander(np.linspace(-1, 1, scanner.rows), 3), sums.mean(0)])[inner[1]])[0]
    size, shifts = np.linalg.norm(sums[inner]) + 1e-30, np.zeros(len(sums))

    def misfit_of(moved: np.ndarray) -> np.ndarray:
        """Less a smooth level and a scale for each view, which the beam and the response can change."""
        return _without(_without(moved[inner], waves).T, terms).T / size

    moved = sums
    for blur in (2, 1, 0.5, 0.5):
        slope = np.gradient(usual := ndimage.gaussian_filter1d(moved, blur, mode="nearest"), axis=1).mean(0)[inner[1]]
        slope = _without(slope, terms)
        shifts -= misfit_of(usual) @ slope * size / max(slope @ slope, 1e-30)
        if not np.abs(shifts).max() < scanner.rows / 4:
            return None
        moved = shifted(sums, -shifts)
    # Rows that are all alike leave any shift open, and interpolation alone would calm their noise.
    error = (rest := misfit_of(moved)).std() * size / max(np.linalg.norm(slope), 1e-30)
    trial = judged(misfit_of(sums), rest, len(sums))
    return (shifts, trial) if error < _LEAST_SHIFT and trial.after < trial.before / 2 else None
