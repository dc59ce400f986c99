"""All corrections, in the order in which each needs the ones before it."""

from dataclasses import dataclass, replace

import numpy as np
from torch.nn.functional import pad

from hybrid_recon.core.scratch import copied, piecewise, reordered
from hybrid_recon.ct.corrections.axis import Axis, AxisRequest, locate_axis, resample, straighten
from hybrid_recon.ct.corrections.flux import normalise_flux
from hybrid_recon.ct.corrections.frames import leave_out_frames
from hybrid_recon.ct.corrections.metal import fill_metal, find_stopped_rays
from hybrid_recon.ct.corrections.readings import Readings, angle_order
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.ct.corrections.rings import filter_stripes, remove_rings
from hybrid_recon.ct.corrections.settings import Corrections
from hybrid_recon.ct.corrections.truncation import cut_off_sides, extend
from hybrid_recon.ct.corrections.zingers import remove_zingers
from hybrid_recon.ct.io.values import LineIntegrals
from hybrid_recon.operators import XrayGeometry


@dataclass(frozen=True)
class Corrected:
    """The data with its scanner, which has `added_columns` before the first real one and after the last.

    Attributes:
        real: the scanner without those.
        truncated: whether the object runs over the detector's edge.
        doubtful: whether the geometry was found from the data, or is at odds with it.
    """

    data: LineIntegrals
    scanner: XrayGeometry
    real: XrayGeometry
    added_columns: tuple[int, int]
    truncated: bool
    doubtful: bool


def correct(data: LineIntegrals, scanner: XrayGeometry, settings: Corrections, request: AxisRequest) -> Corrected:
    """The arrays of `data` may be changed in place."""
    order = angle_order(scanner.angles_deg, scanner.is_helical)
    views = order if (np.diff(order) != 1).any() else slice(None)
    measured = None if data.measured is None else reordered(data.measured, views)
    readings = Readings(reordered(data.values, views), measured, scanner.angles_deg[order], order)
    done: list[Correction] = []

    if settings.frames is not False:
        done += leave_out_frames(readings, None if settings.frames is True else settings.frames)
    stopped = None
    if settings.metal and data.transmission is not None:
        transmission = reordered(data.transmission, views)
        assert readings.measured is not None
        transmission[~readings.measured.any((2, 3))] = np.nan
        stopped = find_stopped_rays(readings, transmission)
    if settings.zingers:
        done += remove_zingers(readings, _number(settings.zingers))

    if not settings.axis:
        offset = "required" if request.offset == "required" else "calibrated"
        request = replace(request, offset=offset, tilt_deg=request.tilt_deg or request.header_tilt_deg)  # type: ignore[arg-type]
    # Until the frames are shifted, the stated axis has to do.
    still = data.shifts is None
    axis = locate_axis(readings, scanner, request) if still else Axis(replace(scanner, rows=data.values.shape[2]))
    if settings.rings == "strong":
        done += filter_stripes(readings)
    elif settings.rings:
        done += remove_rings(readings, axis.columns, _number(settings.rings))
    if settings.flux:
        done += normalise_flux(readings, None if settings.flux is True else settings.flux)

    # From here on a value no longer belongs to one pixel of the detector.
    marks = None if stopped is None else Readings(copied(stopped, np.float32), None, readings.angles_deg, order)
    moved = [readings] if marks is None else [readings, marks]
    if data.shifts is not None:
        for each in moved:
            _shift(each, data.shifts[order], data.kept_rows or slice(None))
        axis = locate_axis(readings, scanner, request)
    for each in moved if axis.lean else ():
        straighten(each, axis)
    done += axis.corrections
    if marks is not None:
        done += fill_metal(readings, piecewise(np.greater, marks.values, 0.5), axis.scanner, _number(settings.metal))

    sides, wider, added = cut_off_sides(readings, axis.scanner), axis.scanner, (0, 0)
    if settings.truncation and sides.any():
        wider, added, extension = extend(readings, axis.scanner, sides, _number(settings.truncation))
        done += extension
    stored = views if isinstance(views, slice) else np.argsort(order)
    noise = data.noise and [each.part(slice(None), data.kept_rows or slice(None)) for each in data.noise]
    if noise and any(added) and noise[0].photons.shape[2] > 1:
        noise = [
            replace(each, photons=piecewise(lambda few: pad(few, added, "replicate"), each.photons)) for each in noise
        ]
    data = replace(
        data,
        values=reordered(readings.values, stored),
        measured=None if readings.measured is None else reordered(readings.measured, stored),
        warnings=[*data.warnings, *axis.warnings, *(each.note for each in [*data.corrections, *done] if each.warns)],
        noise=noise,
        transmission=None,
        shifts=None,
        kept_rows=None,
        corrections=(*data.corrections, *done),
    )
    return Corrected(data, wider, axis.scanner, added, bool(sides.any()), axis.doubtful)


def _shift(readings: Readings, shifts: np.ndarray, kept_rows: slice) -> None:
    places = np.indices(readings.values.shape[2:], float)
    for view, shift in enumerate(shifts):
        resample(readings, list(places - shift[:, None, None]), slice(view, view + 1))
    readings.values = readings.values[:, :, kept_rows]
    readings.measured = None if readings.measured is None else readings.measured[:, :, kept_rows]


def _number(setting: bool | float) -> float | None:
    return None if isinstance(setting, bool) else setting
