"""A description of `kind: ct`: of bare arrays, or of a scanner's own file, whose settings it changes."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hybrid_recon.ct.calibration.materials import HIGHEST_KEV
from hybrid_recon.ct.corrections.axis import AxisRequest
from hybrid_recon.ct.corrections.drift import given_shifts
from hybrid_recon.ct.io.dicom_ct_pd import is_ct_pd, read_ct_pd
from hybrid_recon.ct.io.frames import ORDER, Frames, Window
from hybrid_recon.ct.io.keys import (
    CtDescription,
    CtKeys,
    GeometryChanges,
    PosedDescription,
    RtkDescription,
    ScanKeys,
    ScannerDescription,
    SeriesDescription,
    ViewByView,
)
from hybrid_recon.ct.io.meaning import LARGEST_LINE_INTEGRAL
from hybrid_recon.ct.io.numbered_views import sort_out, stepped_places
from hybrid_recon.ct.io.poses import Poses, posed_scan
from hybrid_recon.ct.io.recording import (
    Recording,
    RecordingReader,
    ReferenceFrames,
    read_recording,
    read_values,
    unused,
    window_of,
)
from hybrid_recon.ct.io.rtk import rtk_scan
from hybrid_recon.ct.io.values import LineIntegrals
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import files_matching, locate, open_array, open_files, read_array
from hybrid_recon.formats.binary import BINARY_SUFFIXES, BinaryFrames, BinarySection
from hybrid_recon.formats.described_arrays import AngleSteps, fit_companion, read_angles, read_data
from hybrid_recon.formats.description import check_axes, validate
from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.formats.hdf5 import HDF5_SUFFIXES
from hybrid_recon.formats.readers import reader_of
from hybrid_recon.formats.stacks import TIFF_SUFFIXES, StoredArray, is_pattern
from hybrid_recon.operators import XrayGeometry

_LAZY_SUFFIXES = (".npy", *HDF5_SUFFIXES, *TIFF_SUFFIXES)
_BY_NUMBER = "Each view has the angle of its file's number; if that is wrong, list the angles."
_GAPS_CLOSED = "The views make whole half turns as they are, so gaps were closed; if that is wrong, list the angles."
# The axes that a flat, a dark or a map of bad pixels may lack, from the likeliest on.
_DROPPABLE = [
    ("view",),
    ("view", "energy"),
    ("view", "row"),
    ("view", "energy", "row"),
    ("view", "row", "column"),
    ("row", "column"),
    ("energy", "row", "column"),
    ("energy",),
    (),
]


def read_ct_description(content: dict[str, Any], folder: Path) -> CtScan:
    path, key = locate(name, folder) if isinstance(name := content.get("data"), str) else (None, None)
    if path is not None and path.is_dir() and is_ct_pd(path):
        series = validate(content, SeriesDescription)
        keys = ScanKeys(rows=series.rows, binning=series.binning, corrections=series.corrections)
        return read_ct_pd(path, series.image, series.water_per_mm, keys)
    if path is not None and not is_pattern(path) and (path.is_dir() or "axes" not in content):
        with reading(path, "a raw scan"):
            if isinstance(reader := reader_of(path), RecordingReader):
                changes = validate(content, ScannerDescription)
                return _read(_with_geometry(reader.open(path, key), changes.geometry, folder), changes, folder)
        if path.is_dir():
            raise InputError("is a folder of no known format; name its files with a pattern, such as scan/*.tif", path)
    if isinstance(content.get("geometry"), str):
        return _read_rtk(validate(content, RtkDescription), folder)
    if isinstance(section := content.get("geometry"), dict) and section.keys() & ViewByView.model_fields:
        return _read_posed(validate(content, PosedDescription), folder)
    description = validate(content, CtDescription)
    bare = replace(_bare_recording(description, folder), axis=AxisRequest("assumed", None))
    return _read(_with_geometry(bare, description.geometry, folder), description, folder)


def _read(recording: Recording, keys: CtKeys, folder: Path) -> CtScan:
    spectra = None if keys.spectra is None else _read_spectra(keys.spectra, folder, recording.data.shape[0])
    return read_recording(_with_levels(recording, keys, folder), keys, spectra)


def _bare_values(keys: CtKeys, folder: Path) -> tuple[LineIntegrals, Window, tuple[int, ...]]:
    """With the part of the frames that they are, and the shape of all that is stored."""
    recording = _with_levels(_bare_recording(keys, folder), keys, folder)
    window = window_of(keys, recording.data.shape)
    spectra = None if keys.spectra is None else _read_spectra(keys.spectra, folder, recording.data.shape[0])
    return replace(read_values(recording, window, keys), spectra=spectra), window, recording.data.shape


def _read_posed(keys: PosedDescription, folder: Path) -> CtScan:
    matrices, vectors = keys.geometry.matrices, keys.geometry.vectors
    if (matrices is None) == (vectors is None):
        raise InputError("geometry needs either `matrices` or `vectors`")
    values, window, (_, views, rows, columns) = _bare_values(keys, folder)
    table = np.array(read_array(*locate(str(matrices or vectors), folder)).real, float)
    poses = Poses.of_matrices(table) if matrices else Poses.of_vectors(table, rows, columns)
    if len(poses.source) != views:
        raise InputError(f"has a geometry for {len(poses.source)} views, and data for {views}")
    poses, known = poses.within(window).subset(window.views), (keys.image, keys.water_per_mm, keys.corrections)
    return posed_scan(values.only(window.views), poses, *known, window.cropped)


def _read_rtk(keys: RtkDescription, folder: Path) -> CtScan:
    values, window, _ = _bare_values(keys, folder)
    geometry, projections = (locate(name, folder)[0] for name in (keys.geometry, keys.data))
    return rtk_scan(values, geometry, projections, keys.image, keys.water_per_mm, keys.corrections, window)


def _bare_recording(keys: CtKeys, folder: Path) -> Recording:
    """As yet with no geometry and no flats."""
    check_axes(keys.axes, ORDER)
    path, key = locate(keys.data, folder)
    numbered = None
    stored: StoredArray
    if is_pattern(path):
        numbered = sort_out(files_matching(path), "views" if keys.axes[:1] == ["view"] else "files")
        stored = BinaryFrames(numbered.files, keys.binary) if keys.binary else open_files(numbered.files, key)
        if keys.binary and stored.shape[0] != len(numbered.files):
            raise InputError("has several frames in each of its numbered files; join them into one file")
    elif keys.binary:
        stored = BinaryFrames([path], keys.binary)
    elif suffix_of(path) in _LAZY_SUFFIXES:
        stored = open_array(path, key)
    else:
        stored = read_data(keys, folder, rtk_order=isinstance(keys, RtkDescription))
    if (data := _named(stored, keys.axes)) is None:
        raise InputError(f"axes names {len(keys.axes)} axes, but {path.name} has the shape {stored.shape}")
    bare = Recording(data, np.zeros(0), {})
    if numbered is None:
        return bare
    if data.axes[0] == "view":
        return replace(bare, warnings=numbered.warnings, views=numbered.account, places=numbered.places)
    account = replace(numbered.account, what="files").closed(used=stored.shape[0])
    return replace(bare, warnings=account.warnings() + numbered.warnings, accounts=(account,))


def _named(stored: StoredArray, axes: list[str]) -> Frames | None:
    """Without as many axes of length one, the last first, as it has too many. None if that is not enough."""
    singles = [axis for axis in reversed(range(len(stored.shape))) if stored.shape[axis] == 1]
    dropped, names = singles[: max(len(stored.shape) - len(axes), 0)], iter(axes)
    if len(stored.shape) - len(dropped) != len(axes):
        return None
    return Frames(stored, [None if axis in dropped else next(names) for axis in range(len(stored.shape))])


def _with_levels(recording: Recording, keys: CtKeys, folder: Path) -> Recording:
    """With the description's `values`, `photons`, `dark` and `bad_pixels` in place of its own."""
    changes: dict[str, Any] = {"values": keys.values or recording.values}
    if "dark" in keys.model_fields_set:
        changes["dark"] = _level("dark", keys.dark, recording.data, folder, keys.binary)
    if keys.bad_pixels is not None:
        changes["bad_pixels"] = _level(
            "bad_pixels", keys.bad_pixels, recording.data, folder, None, stackable=False
        ).frames
    if keys.scatter is not None:
        changes["scatter"] = _level("scatter", keys.scatter, recording.data, folder, None, stackable=False).frames
    if keys.shifts is not None:
        changes["shifts"] = given_shifts(read_array(*locate(keys.shifts, folder)), recording.data.shape)
    if str(keys.photons).lower() == "auto":
        changes["photons"] = "auto"
    elif keys.photons is not None:
        changes["assumed"] = {key: text for key, text in recording.assumed.items() if key != "photons"}
        try:
            changes |= {
                "photons": _level("photons", keys.photons, recording.data, folder, keys.binary),
                "in_photons": True,
            }
        except InputError as error:
            if keys.values != "line_integral" and (keys.values or _may_be_counts(recording.data)):
                raise
            passed_over = f"`photons` was passed over, since line integrals can do without it: {error}"
            changes["warnings"] = [*recording.warnings, passed_over]
    changes["accounts"] = recording.accounts + tuple(
        unused(f"{what} in the file", own.frames.shape[1], "replaced by the description")
        for name, what, own in (("photons", "flats", recording.photons), ("dark", "darks", recording.dark))
        if name in changes and isinstance(own, ReferenceFrames) and own.stack
    )
    return replace(recording, **changes)


def _may_be_counts(data: Frames) -> bool:
    first = data.stored[tuple(slice(1 if axis == "view" else None) for axis in data.axes)]
    return data.stored.dtype.kind in "iu" or bool((first.real > LARGEST_LINE_INTEGRAL).any())


def _level(
    name: str,
    value: float | list[float] | str,
    data: Frames,
    folder: Path,
    binary: BinarySection | None,
    stackable: bool = True,
) -> ReferenceFrames:
    if not isinstance(value, str):
        if np.size(value) not in (1, data.shape[0]):
            raise InputError(f"{name} has {np.size(value)} values for {data.shape[0]} energies")
        return ReferenceFrames(Frames.of(value))
    path, key = locate(value, folder)
    if binary is not None and suffix_of(path) in BINARY_SUFFIXES:
        return ReferenceFrames(Frames(BinaryFrames(files_matching(path) if is_pattern(path) else [path], binary)), True)
    stored, sizes = open_array(path, key), {axis: data.shape[ORDER.index(axis)] for axis in data.axes if axis}
    axes = ["view", *(axis for axis in sizes if axis != "view")] if is_pattern(path) else list(sizes)
    frames = _named(stored, axes) if is_pattern(path) or len(stored.shape) == len(axes) else None
    if frames is not None and all(
        axis == "view" or size in (1, whole) for axis, size, whole in zip(ORDER, frames.shape, data.shape, strict=True)
    ):
        stack = is_pattern(path) or frames.shape[1] not in (1, data.shape[1])
        if stackable or not stack:
            return ReferenceFrames(frames, stack)
    array = read_array(path, key)
    return ReferenceFrames(
        Frames.of(fit_companion(name, array, sizes, _DROPPABLE, ORDER) if array.size > 1 else array.item())
    )


def _with_geometry(recording: Recording, section: GeometryChanges, folder: Path) -> Recording:
    given = {name: getattr(section, name) for name in section.model_fields_set}
    angles, axis = recording.angles_deg, recording.axis
    assumed = {key: text for key, text in recording.assumed.items() if key not in given}
    if given.pop("angles_deg", None) is not None and section.angles_deg is not None:
        angles, recording = _angles_of_views(section.angles_deg, recording, folder)
        axis = replace(axis, may_reverse=False)
    if (reverse := given.pop("reverse_angles", None)) is not None:
        angles, axis = -angles if reverse else angles, replace(axis, may_reverse=False)
    if (tilt := given.pop("tilt_deg", "auto")) != "auto":
        axis = replace(axis, tilt_deg=tilt)
    if "column_offset_mm" in given:
        found = section.column_offset_mm == "auto" and given.pop("column_offset_mm")
        axis = replace(axis, offset="required" if found else "stated")
    fields = recording.geometry | given
    if "row_mm" not in given and "column_mm" in given:
        fields["row_mm"] = (
            given["column_mm"] * recording.geometry.get("row_mm", 1) / recording.geometry.get("column_mm", 1)
        )
    distances = ("source_to_center_mm", "source_to_detector_mm")
    if fields["beam"] == "parallel":
        fields = {name: value for name, value in fields.items() if name not in distances}
    elif missing := [name for name in distances if name not in fields]:
        raise InputError(f"the key 'geometry.{missing[0]}' is missing, and a {fields['beam']} beam needs it")
    elif fields["source_to_detector_mm"] < fields["source_to_center_mm"]:
        raise InputError("source_to_detector_mm is less than source_to_center_mm; both count from the source")
    return replace(recording, angles_deg=angles, geometry=fields, axis=axis, assumed=assumed)


def _angles_of_views(
    stated: AngleSteps | str | list[float], recording: Recording, folder: Path
) -> tuple[np.ndarray, Recording]:
    """Steps, and a list that has the lost views too, go by the files' numbers."""
    views, places = recording.data.shape[1], recording.places
    if places is None or places[-1] + 1 == views:
        return read_angles(stated, views, folder).squeeze(), recording
    if isinstance(stated, AngleSteps):
        places = stepped_places(places, stated.step)
        note = _BY_NUMBER if places[-1] >= views else _GAPS_CLOSED
        return stated.start + stated.step * places, replace(recording, warnings=[*recording.warnings, note])
    with suppress(InputError):
        if (angles := read_angles(stated, int(places[-1]) + 1, folder).squeeze()).shape == (places[-1] + 1,):
            return angles[places], recording
    return read_angles(stated, views, folder).squeeze(), recording


def _read_spectra(name: str, folder: Path, energies: int) -> np.ndarray:
    spectra = np.atleast_2d(read_array(*locate(name, folder)))
    if spectra.ndim != 2 or len(spectra) != energies or spectra.shape[1] > HIGHEST_KEV:
        raise InputError(
            f"spectra has the shape {spectra.shape}; it needs a row for each of the {energies} energies, and a column "
            f"for each keV from 1 up to at most {HIGHEST_KEV}"
        )
    if np.iscomplexobj(spectra) or not (
        np.isfinite(spectra).all() and spectra.min() >= 0 and spectra[:, 4:].any(1).all()
    ):
        raise InputError("spectra must be real, finite and not negative, with some counts from 5 keV up in each row")
    return spectra / spectra.sum(dtype=float)


def describe_geometry(geometry: XrayGeometry) -> str:
    """The `geometry` and `image` of a description, for a circular scan with even angles."""
    distances = [] if geometry.beam == "parallel" else ["source_to_center_mm", "source_to_detector_mm"]
    lengths = [*distances, "column_mm", "column_offset_mm", "row_mm"]
    start, step = float(geometry.angles_deg[0]), float(geometry.angles_deg[1] - geometry.angles_deg[0])
    scanner: dict[str, Any] = {"beam": geometry.beam, "angles_deg": {"start": start, "step": step}}
    scanner |= {name: round(float(getattr(geometry, name)), 6) for name in lengths}
    image = {"shape": list(geometry.image_shape), "voxel_mm": list(geometry.voxel_mm)}
    return yaml.safe_dump({"geometry": scanner, "image": image}, sort_keys=False, default_flow_style=None)
