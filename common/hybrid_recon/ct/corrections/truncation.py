"""An object that is wider than the detector. Its shadow is carried on, or the ramp filter would see a cliff."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hybrid_recon.core.scratch import large_zeros, piecewise
from hybrid_recon.ct.corrections.readings import FEWEST_COLUMNS, Readings, contrast, deviation, sampled
from hybrid_recon.ct.corrections.record import Correction, sinogram_picture
from hybrid_recon.ct.coverage import is_half_fan
from hybrid_recon.operators import XrayGeometry

_LEAST_SHARE_OF_PEAK, _LEAST_SHARE_OF_VIEWS = 0.08, 0.03
_FARTHEST = 2.0  # times as far from the axis as the detector reaches
_WIDEST_FAN = math.radians(40)


def cut_off_sides(readings: Readings, scanner: XrayGeometry) -> np.ndarray:
    """Whether the shadow runs over the first column, and over the last, with no opposite view to make up for it."""
    few = np.concatenate([sampled(lines, 256, 32) for lines in readings.values], 1)
    edges = np.stack([few[..., :2].mean(2), few[..., -2:].mean(2)])
    if readings.measured is not None:  # A gap at the edge has been filled with whatever lay next to it.
        known = np.concatenate([sampled(mask, 256, 32) for mask in readings.measured], 1)
        edges *= np.stack([known[..., : scanner.columns // 8].any(2), known[..., -scanner.columns // 8 :].any(2)])
    noise = deviation(np.diff(few[..., [0, 1, -2, -1]])[..., ::2]) / 2
    least = max(_LEAST_SHARE_OF_PEAK * min(float(np.quantile(few.max(2), 0.9)), 5), 0.01)
    over = ndimage.uniform_filter1d(edges, 3, 1) > least + 2 * noise
    # A holder that spans a few rows is no reason to widen them all.
    sides = (over.mean(1) > _LEAST_SHARE_OF_VIEWS).mean(1) > 0.15
    if is_half_fan(scanner):
        sides[int(scanner.column_offset_mm < 0)] = False
    return sides & (scanner.columns >= FEWEST_COLUMNS and contrast(few) > 0)


def extend(
    readings: Readings, scanner: XrayGeometry, sides: np.ndarray, diameter_mm: float | None
) -> tuple[XrayGeometry, tuple[int, int], list[Correction]]:
    """Adds columns of no weight, in which each line falls to zero as the shadow of a centred ellipse would.

    Returns the wider scanner, and the columns that it has gained before the first and after the last.
    """
    positions, pitch = scanner.column_positions, scanner.column_mm
    reach = np.abs(positions).max()
    farthest = _FARTHEST * reach if diameter_mm is None else max(_on_detector(scanner, diameter_mm / 2), reach + pitch)
    if scanner.beam != "parallel":
        farthest = min(farthest, max(_on_detector(scanner, scanner.source_to_center_mm * math.sin(_WIDEST_FAN)), reach))
    if not sides[int(scanner.column_offset_mm > 0)] and diameter_mm is None:
        farthest = reach  # The far side shows where the object ends.
    farthest, tails = min(farthest, 4 * reach), []
    for side, outward in enumerate((-1, 1)):
        places = positions[::outward] * outward
        beyond = places[-1] + pitch * np.arange(1, sides[side] * int((farthest - places[-1]) / pitch) + 1)
        tails.append(_tail(readings.values[..., ::outward], places, beyond, diameter_mm is not None)[..., ::outward])
    before, after = (tail.shape[3] for tail in tails)
    if not before + after:
        return scanner, (0, 0), []
    row = readings.values.shape[2] // 2
    pictures = [sinogram_picture(f"The sinogram of row {row}, as measured", readings.values[0, :, row])]
    shape = (*readings.values.shape[:3], scanner.columns + before + after)
    measured = large_zeros(shape, bool)
    measured[..., before : before + scanner.columns] = True if readings.measured is None else readings.measured
    readings.values = np.concatenate([tails[0], readings.values, tails[1]], 3, large_zeros(shape))
    readings.measured = measured
    pictures.append(sinogram_picture("Extended", readings.values[0, :, row]))
    note = (
        f"The object is wider than the detector, so the projections were extended by {before + after} columns. The "
        "values depend on that guess, most of all near the rim."
    )
    offset = scanner.column_offset_mm + (after - before) * pitch / 2
    wider = replace(scanner, columns=scanner.columns + before + after, column_offset_mm=offset)
    return wider, (before, after), [Correction("truncation", before + after, note, pictures, True)]


def _on_detector(scanner: XrayGeometry, radius_mm: float) -> float:
    """Where the ray that passes the axis at that distance meets the detector."""
    if scanner.beam == "parallel":
        return radius_mm
    angle = math.asin(min(radius_mm / scanner.source_to_center_mm, 0.9))
    return scanner.source_to_detector_mm * (angle if scanner.detector == "arc" else math.tan(angle))


def _tail(values: np.ndarray, places: np.ndarray, beyond: np.ndarray, known_end: bool) -> np.ndarray:
    """What follows the last column, at as many of `beyond` as it needs. The square of such a shadow is linear in u²."""
    if not len(beyond):
        return values[..., :0]
    band = max(len(places) // 12, 4)
    squares, end = places[-band:] * np.abs(places[-band:]), beyond[-1] * abs(beyond[-1])
    centred = (squares - squares.mean()).astype(np.float32)
    slope = piecewise(lambda few: np.square(few.clip(0, 1e6)) @ centred, values[..., -band:]) / (centred @ centred)
    last = values[..., -2:].mean(3).clip(0, 1e6)
    # Detail within the object sways each view's slope, and its outline changes slowly.
    size = (1, max(values.shape[1] // 24, 1) | 1, 1)
    noisiness = deviation(np.diff(slope, axis=1)) / max(abs(float(np.quantile(slope, 0.25))), 1e-20)
    slope = ndimage.uniform_filter1d(slope, int(np.clip(50 * noisiness**2, 1, values.shape[1] // 2)), 1)
    slope, height = (ndimage.median_filter(each, size, mode="nearest") for each in (slope, last**2))
    room = end - squares[-1]
    run = np.minimum(height / np.maximum(-slope, 1e-20), room)
    run = ndimage.uniform_filter(run, size, mode="nearest").clip(1e-6 * room)
    if known_end:
        run = np.minimum(run * room / np.quantile(run, 0.75), room)
    beyond = beyond[: np.searchsorted(beyond * np.abs(beyond), squares[-1] + run.max()) + 1]
    return piecewise(_falling, last[..., None], beyond * np.abs(beyond) - squares[-1], run[..., None])


def _falling(last: np.ndarray, gone: np.ndarray, run: np.ndarray) -> np.ndarray:
    return last * np.sqrt((1 - (gone / run).astype(np.float32)).clip(0))
