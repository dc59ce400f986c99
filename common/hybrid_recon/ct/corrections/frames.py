"""Frames that were taken with no beam, or that show something other than the object."""

import numpy as np
from scipy import ndimage

from hybrid_recon.core.figures import Plot
from hybrid_recon.ct.corrections.readings import Readings, contrast, deviation, sampled
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.errors import InputError

# Shares of the usual brightness. Without air in view, a turning object may itself dim a frame a lot.
_DARK_WITH_AIR, _DARK_WITHOUT_AIR = 0.15, 0.02
_JUMP = 1.6  # times as bright, from one frame to the next
_ODD_SHARE, _ODD_DEVIATIONS = 0.5, 10.0


def leave_out_frames(readings: Readings, chosen: list[int] | None) -> list[Correction]:
    """They get no weight, and are filled in from the views beside them."""
    views = len(readings.views)
    few = np.stack([sampled(lines, views, 16) for lines in readings.values])
    light = np.exp(-few.clip(-5, 50))
    if readings.measured is not None:
        light *= np.stack([sampled(mask, views, 16) for mask in readings.measured])
    brightness = np.quantile(light, 0.9, (2, 3)).mean(0)
    if chosen is None:
        usual = np.quantile(brightness, 0.9)
        bad = brightness < usual * (_DARK_WITH_AIR if usual > 0.5 else _DARK_WITHOUT_AIR)
        if readings.dense:
            bad = _sudden(bad, brightness, usual * _DARK_WITHOUT_AIR)
        cause = "had no beam"
        if readings.dense and (odd := _odd(few.mean(0), bad)).any():
            bad, cause = bad | odd, "had no beam, or were unlike their neighbours"
    else:
        bad, cause = np.isin(readings.views, chosen), "were listed as bad"
        if max(chosen, default=0) >= views or bad.all():
            raise InputError(f"corrections.frames must list some of the views 0 to {views - 1}, and not all")
    if not bad.any():
        return []
    readings.discard(bad[:, None, None])
    numbers, stored = np.sort(readings.views[bad]), np.argsort(readings.views)
    listed = ", ".join(map(str, numbers[:8])) + ", …" * (len(numbers) > 8)
    curves = {"brightness": brightness[stored], "left out": bad[stored].astype(float)}
    plot = Plot("Each frame's brightness", np.arange(views), curves, "view", "share of the flat")
    note = f"{len(numbers)} of the {views} frames {cause}, and were left out ({listed})."
    return [Correction("frames", len(numbers), note, [plot], True)]


def _sudden(dark: np.ndarray, brightness: np.ndarray, floor: float) -> np.ndarray:
    """Those runs of `dark` frames that begin or end with a jump, or fall below `floor`. An object dims them slowly."""
    kept = dark.copy()
    for (run,) in ndimage.find_objects(ndimage.label(dark)[0]):
        around = brightness[max(run.start - 1, 0) : run.stop + 1].clip(1e-30)
        kept[run] = around.min() < floor or np.abs(np.diff(np.log(around))).max(initial=0) > np.log(_JUMP)
    return kept


def _odd(lines: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Such as a flat among the projections, or a saturated frame: the shadow's area jumps, whatever the flux."""
    odd, lines = np.zeros(len(lines), bool), lines[~known]
    areas = (lines.mean(2) - np.quantile(lines, 0.1, 2)).mean(1)
    around = ndimage.median_filter(areas, 9, mode="mirror")
    least = max(_ODD_DEVIATIONS * deviation(np.diff(areas)), 0.02 * contrast(lines)) if len(areas) > 9 else np.inf
    # A plate that is seen edge on loses area too, as it stops the beam, but not depth.
    depths = np.ptp(lines, axis=2).mean(1)
    shallow = depths < _ODD_SHARE * ndimage.median_filter(depths, 9, mode="mirror")
    odd[~known] = (np.abs(areas - around) > np.maximum(_ODD_SHARE * around, least)) & (shallow | (areas > around))
    return odd
