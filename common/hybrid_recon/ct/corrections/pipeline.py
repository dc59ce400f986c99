"""All corrections, in the order in which each needs the ones before it."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch.nn.functional import pad

from hybrid_recon.core.scratch import copied, piecewise, reordered
from hybrid_recon.ct.corrections.axis import Axis, AxisRequest, locate_axis, resample, straighten
from hybrid_recon.ct.corrections.drift import undo_drift
from hybrid_recon.ct.corrections.flux import normalise_flux
from hybrid_recon.ct.corrections.frames import leave_out_frames
from hybrid_recon.ct.corrections.hardening import undo_hardening
from hybrid_recon.ct.corrections.metal import fill_metal, find_stopped_rays
from hybrid_recon.ct.corrections.preview import preview_of
from hybrid_recon.ct.corrections.readings import Readings, angle_order, sampled
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.ct.corrections.rings import filter_stripes, remove_rings, remove_stripes
from hybrid_recon.ct.corrections.scatter import remove_scatter
from hybrid_recon.ct.corrections.settings import Corrections
from hybrid_recon.ct.corrections.suspects import name_the_cause, wrong_range
from hybrid_recon.ct.corrections.truncation import cut_off_sides, extend
from hybrid_recon.ct.corrections.zingers import remove_zingers
from hybrid_recon.ct.io.values import LineIntegrals
from hybrid_recon.operators import XrayGeometry

_MOST_STARVED = 0.003
_Setting = TypeVar("_Setting")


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
        done += remove_zingers(readings, _given(settings.zingers))

    if not settings.axis:
        offset = "required" if request.offset == "required" else "calibrated"
        request = replace(request, offset=offset, tilt_deg=request.tilt_deg or request.header_tilt_deg)  # type: ignore[arg-type]
    # Until the frames are shifted, the stated axis has to do.
    still = data.shifts is None
    axis = locate_axis(readings, scanner, request) if still else Axis(replace(scanner, rows=data.values.shape[2]))
    readings.photons = [each.photons.numpy() for each in data.noise] if data.noise else None
    # Rays that nothing got through, or that were filled in, bend the response as no beam does.
    whole = (stopped is None or not stopped.any()) and not _starved(readings)
    seek_scatter = whole and not any(each.name == "scatter" for each in data.corrections)
    done += _mend_the_detector(readings, axis, settings, seek_scatter)

    # From here on a value no longer belongs to one pixel of the detector.
    marks = None if stopped is None else Readings(copied(stopped, np.float32), None, readings.angles_deg, order)
    moved = [readings] if marks is None else [readings, marks]
    if data.shifts is not None:
        for each in moved:
            _shift(each, data.shifts[order], data.kept_rows or slice(None))
        axis = locate_axis(readings, scanner, request)
    for each in moved if axis.lean else ():
        straighten(each, axis)
    warnings: list[str] = []
    if any(value for name, value in settings if name != "crosstalk"):
        axis, found, warnings = _make_consistent(readings, axis, scanner, request, settings, data.spectra, whole)
        done += found
    done += axis.corrections
    linear = any(each.name == "hardening" and each.count for each in done)
    if marks is not None:
        done += fill_metal(readings, piecewise(np.greater, marks.values, 0.5), axis.scanner, _given(settings.metal))

    sides, wider, added = cut_off_sides(readings, axis.scanner), axis.scanner, (0, 0)
    if settings.truncation and sides.any():
        wider, added, extension = extend(readings, axis.scanner, sides, _given(settings.truncation))
        done += extension
    stored = views if isinstance(views, slice) else np.argsort(order)
    noise = None
    if data.noise and readings.photons:
        noise = [
            replace(each, photons=torch.from_numpy(photons)).part(slice(None), data.kept_rows or slice(None))
            for each, photons in zip(data.noise, readings.photons, strict=True)
        ]
    if noise and any(added) and noise[0].photons.shape[2] > 1:
        noise = [
            replace(each, photons=piecewise(lambda few: pad(few, added, "replicate"), each.photons)) for each in noise
        ]
    data = replace(
        data,
        values=reordered(readings.values, stored),
        measured=None if readings.measured is None else reordered(readings.measured, stored),
        warnings=[
            *data.warnings,
            *axis.warnings,
            *warnings,
            *(each.note for each in [*data.corrections, *done] if each.warns),
        ],
        noise=noise,
        spectra=None if linear else data.spectra,
        transmission=None,
        shifts=None,
        kept_rows=None,
        corrections=(*data.corrections, *done),
    )
    return Corrected(data, wider, axis.scanner, added, bool(sides.any()), axis.doubtful)


def _starved(readings: Readings) -> bool:
    """Whether many rays are missing that belong to no dead pixel and no lost frame, as when no photon came."""
    if readings.measured is None:
        return False
    few = sampled(readings.measured[0], 256, 16)
    return bool(np.mean(~few & few.any(0) & few.any(2, keepdims=True)) > _MOST_STARVED)


def _mend_the_detector(readings: Readings, axis: Axis, settings: Corrections, seek_scatter: bool) -> list[Correction]:
    """Rings, scatter and flux. Scatter comes before the flux, which would take the air's glow for a brighter beam."""
    scanner, done = axis.scanner, []
    if settings.rings == "strong":
        done += filter_stripes(readings)
    elif settings.rings:
        done += remove_rings(readings, scanner, axis.columns, _given(settings.rings))
        done += remove_stripes(readings, scanner, axis.columns, _given(settings.rings))
    if _given(settings.scatter) or (settings.scatter and seek_scatter and scanner.beam == "cone"):
        done += remove_scatter(readings, scanner, preview_of(readings, scanner), _given(settings.scatter))
    if settings.flux:
        done += normalise_flux(readings, scanner, _given(settings.flux))
    return done


def _make_consistent(
    readings: Readings,
    axis: Axis,
    stated: XrayGeometry,
    request: AxisRequest,
    settings: Corrections,
    spectra: np.ndarray | None,
    whole: bool,
) -> tuple[Axis, list[Correction], list[str]]:
    """Drift and hardening, and warnings that name the cause of what is left. With wrong angles, nothing is sought."""
    preview, done, sought = preview_of(readings, axis.scanner), [], whole and not axis.backward
    warnings = wrong_range(preview) if sought and preview else []
    sought &= not warnings
    if settings.drift == "always" or (settings.drift and preview and sought):
        done += undo_drift(readings, axis.scanner, preview, settings.drift == "always")
    if done:  # The frames that the axis was judged by were out of place.
        axis = axis if axis.lean else locate_axis(readings, stated, replace(request, tilt_deg=0.0))
        preview = preview_of(readings, axis.scanner)
    if _given(settings.hardening) or (settings.hardening and sought and len(readings.values) == 1):
        done += (hardening := undo_hardening(readings, preview, spectra, _given(settings.hardening)))
        preview = preview_of(readings, axis.scanner) if hardening else preview
    # The methods undo the hardening of known spectra, and a warning about the axis has named a cause already.
    if sought and spectra is None and not axis.contradicted:
        warnings += name_the_cause(readings, axis.scanner, preview)
    return axis, done, warnings


def _shift(readings: Readings, shifts: np.ndarray, kept_rows: slice) -> None:
    places = np.indices(readings.values.shape[2:], float)
    for view, shift in enumerate(shifts):
        resample(readings, list(places - shift[:, None, None]), slice(view, view + 1))
    readings.values = readings.values[:, :, kept_rows]
    readings.measured = None if readings.measured is None else readings.measured[:, :, kept_rows]


def _given(setting: bool | _Setting) -> _Setting | None:
    return None if isinstance(setting, bool) else setting
