"""Why the data fits no object. Each usual cause is tried on the preview, and the one that explains it is named."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize

from hybrid_recon.core.caution import Caution, graded
from hybrid_recon.ct.calibration.consistency import Consistency, Trial
from hybrid_recon.ct.corrections.drift import sideways_shifts
from hybrid_recon.ct.corrections.hardening import consistent_curve
from hybrid_recon.ct.corrections.preview import Preview
from hybrid_recon.ct.corrections.readings import Readings, sampled, shifted
from hybrid_recon.ct.corrections.truncation import cut_off_sides
from hybrid_recon.operators import XrayGeometry

_WORTH_A_CAUSE, _WORTH_A_CAUTION, _WORTH_A_WARNING = 0.01, 0.02, 0.035  # of the data, beyond its noise
_MOST_LEFT = 0.25  # of the square of that, by a cause that is named
_RANGES, _LEAST_RANGE_ERROR = np.geomspace(0.35, 2.8, 37), 0.015
_LEAST_PLATEAU, _LASTING_SHARE, _LOPSIDED_SHARE, _ALL_AT_ONCE = 0.03, 0.8, 0.02, 0.8


def wrong_range(preview: Preview) -> list[str]:
    """A warning if the angles span another range than is stated. Other corrections would be misled by that."""
    before = preview.trial_of(preview.lines)
    if _beyond_noise(before) < (_WORTH_A_CAUSE / 2) ** 2:
        return []
    views = slice(None, None, max(preview.lines.shape[1] // 180, 1))
    lines, angles = preview.lines[:, views], np.unwrap(preview.geometry.angles_deg[views], period=360)

    def share_at(factor: float) -> float:
        """Whatever the axis, which was sought with the wrong angles."""
        consistency = Consistency(replace(preview.geometry.subset(views), angles_deg=angles * factor), preview.cut_off)
        if not consistency.can_tell:
            return 1.0
        return consistency.share(shifted(lines, np.full(len(lines), consistency.best_shift(lines))))

    nearest = min(_RANGES, key=share_at)
    best = optimize.minimize_scalar(share_at, bounds=(nearest / 1.07, nearest * 1.07), options={"xatol": 1e-3})
    if abs(best.x - 1) < _LEAST_RANGE_ERROR or best.fun - before.noise > _MOST_LEFT**2 * (share_at(1) - before.noise):
        return []
    span = np.ptp(np.unwrap(preview.geometry.angles_deg, period=360))
    return [
        Caution(
            f"The data fits better if the angles span {span * best.x:.0f}°, not {span:.0f}°; check geometry.angles_deg."
        )
    ]


def name_the_cause(readings: Readings, scanner: XrayGeometry, preview: Preview | None) -> list[str]:
    """Warnings about what the corrections have left."""
    excess = 0.0 if preview is None else _beyond_noise(preview.trial_of(preview.lines))
    unfit = preview is None or excess > _WORTH_A_WARNING**2
    if unfit and cut_off_sides(readings, scanner).all() and (cause := _no_object(readings, scanner)):
        return [Caution(cause)]
    if preview is None or excess < _WORTH_A_CAUSE**2:
        return []
    opening = f"Beyond its noise, {excess**0.5:.1%} of the data fits no object"
    left = {
        cause: _beyond_noise(trial) / max(trial.before - trial.noise, 1e-30)
        for cause, trial in _tried(preview)
        if trial.helps
    }
    if left and left[cause := min(left, key=left.__getitem__)] < _MOST_LEFT:
        return [graded(f"{opening}. {cause}.", excess > _WORTH_A_CAUTION**2)]
    # Even the middle rows of a cone disagree where a flat face of the object lies near them.
    if excess < _WORTH_A_WARNING**2 or scanner.beam == "cone":
        return []
    usual = "the axis, the angles, drift, saturation or hardening"
    return [Caution(f"{opening}. That is not explained by {usual}; the object may have changed.")]


def _beyond_noise(trial: Trial) -> float:
    return trial.after - trial.noise - trial.chance


def _tried(preview: Preview) -> Iterator[tuple[str, Trial]]:
    lines, geometry, reach = preview.lines, preview.geometry, preview.geometry.columns / 8

    def best(change: Callable[[float], np.ndarray], low: float, high: float) -> tuple[float, Trial]:
        found = optimize.minimize_scalar(
            lambda x: preview.consistency.share(change(x)), bounds=(low, high), options={"xatol": 0.01}
        ).x
        return found, preview.trial_of(change(found))

    shift, trial = best(lambda x: shifted(lines, np.full(len(lines), x)), -reach, reach)
    yield f"The axis explains it: add {shift * geometry.column_mm:.3g} to geometry.column_offset_mm", trial
    if drift := sideways_shifts(preview):
        moved = shifted(lines.swapaxes(0, 1), -drift[0] / preview.binning).swapaxes(0, 1)
        trial = best(lambda x: shifted(moved, np.full(len(moved), x)), -reach, reach)[1]
        yield f"A drift over {np.ptp(drift[0]):.1f} columns explains it; the key is corrections.drift", trial
    if curve := consistent_curve(preview):
        yield (
            "Beam hardening or scatter explains it; the keys are corrections.hardening and corrections.scatter",
            curve[1],
        )
    levels, counts = np.unique(lines.round(6), return_counts=True)
    if counts.max() > _LEAST_PLATEAU * lines.size and (plateau := levels[counts.argmax()]) < lines.mean():
        dimmed = lines.round(6) != plateau
        trial = best(lambda lost: lines - plateau + lost * dimmed, 0, 3)[1]
        yield "A saturated detector explains it, so thin parts are missing; scan with less exposure", trial


def _no_object(readings: Readings, scanner: XrayGeometry) -> str | None:
    """Two kinds of frames with no air in them, which show something other than an object that turns within them."""
    frames = sampled(readings.values[0], 256, 32).astype(float)
    if len(frames) < 3 or not np.ptp(frames):
        return None
    lasting, detail = frames.mean(0), frames - frames.mean((1, 2), keepdims=True)
    pattern = lasting - lasting.mean()
    places = scanner.column_positions
    mirrored = np.stack([np.interp(-places, places, line, np.nan, np.nan) for line in pattern])
    lopsided = np.nansum(np.square(pattern - mirrored)) / 4 > _LOPSIDED_SHARE * np.square(pattern).sum()
    if lopsided and (share := np.square(pattern).mean() / np.square(detail).mean()) > _LASTING_SHARE:
        return (
            f"{share:.0%} of what the frames show stays still as the object turns, so it is the pattern of the beam "
            "or the detector. Give a flat as `photons`."
        )
    changes = frames.mean(1) - lasting.mean(0)
    together = (changes[1:].mean(1) @ changes[:-1].mean(1)) / max((changes[1:] * changes[:-1]).mean(1).sum(), 1e-30)
    if together > _ALL_AT_ONCE:
        return (
            "The frames darken and brighten as a whole, and hardly any detail moves across them. So the object is far "
            "wider than these columns, or the axis is not among them. Read more of the detector's width."
        )
    return None
