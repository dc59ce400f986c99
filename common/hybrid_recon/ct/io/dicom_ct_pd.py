"""DICOM-CT-PD (Chen et al. 2015), the format of the Mayo low-dose projection data: a folder with a file for each view.

Its angle φ puts the source where our angle does. Its columns and rows, counted from 1, both run against ours.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pydicom

from hybrid_recon.core.accounts import Account
from hybrid_recon.ct.io.assembly import assemble_ct, scanner_geometry
from hybrid_recon.ct.io.keys import ScanKeys
from hybrid_recon.ct.io.numbered_views import STRAY
from hybrid_recon.ct.io.recording import window_of, windowed
from hybrid_recon.ct.io.values import line_integrals, stated_noise
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.description import ImageSection
from hybrid_recon.formats.files import check_size, reading, visible_in
from hybrid_recon.formats.images import is_dicom
from hybrid_recon.formats.numbering import skipped
from hybrid_recon.formats.numbers import read_number
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.operators import XrayGeometry

# The private tags, with their types: files in implicit VR do not carry those.
_TAGS = {
    "NumberofDetectorRows": (0x70291010, "<u2"),
    "NumberofDetectorColumns": (0x70291011, "<u2"),
    "DetectorElementTransverseSpacing": (0x70291002, "<f4"),
    "DetectorElementAxialSpacing": (0x70291006, "<f4"),
    "DetectorShape": (0x7029100B, "text"),
    "DetectorFocalCenterAngularPosition": (0x70311001, "<f4"),
    "DetectorFocalCenterAxialPosition": (0x70311002, "<f4"),
    "DetectorFocalCenterRadialDistance": (0x70311003, "<f4"),
    "ConstantRadialDistance": (0x70311031, "<f4"),
    "DetectorCentralElement": (0x70311033, "<f4"),
    "SourceAngularPositionShift": (0x7033100B, "<f4"),
    "SourceAxialPositionShift": (0x7033100C, "<f4"),
    "SourceRadialDistanceShift": (0x7033100D, "<f4"),
    "NumberofSpectra": (0x70331061, "<u2"),
    "PhotonStatistics": (0x70331065, "<f4"),
    "LogFlag": (0x70391009, "text"),
    "WaterAttenuationCoefficient": (0x70411001, "text"),
}
_SHIFTS = ("SourceAngularPositionShift", "SourceAxialPositionShift", "SourceRadialDistanceShift")
_DETECTORS = {"CYLINDRICAL": "arc", "FLAT": "flat"}
_LARGEST_WATER_PER_MM = 0.08


@dataclass(frozen=True)
class _View:
    path: Path
    number: int
    angle: float
    height: float
    shifts: tuple[float, ...]


class CtPdReader(Reader):
    """The folder, or any file in it."""

    def recognises(self, path: Path) -> bool:
        return is_ct_pd(path)

    def read(self, path: Path, options: ReadOptions) -> CtScan:
        return read_ct_pd(path if path.is_dir() else path.parent)

    def stands_alone(self, path: Path) -> bool:
        return path.is_dir()


def is_ct_pd(path: Path) -> bool:
    """Whether it is one view's file, or a folder whose first DICOM file is."""
    file = next(filter(is_dicom, path.iterdir() if path.is_dir() else [path]), None)
    if file is None:
        return False
    with reading(file, "DICOM"):
        return _TAGS["DetectorFocalCenterAngularPosition"][0] in pydicom.dcmread(file, stop_before_pixels=True)


def read_ct_pd(
    folder: Path, image: ImageSection | None = None, water_per_mm: float | None = None, keys: ScanKeys | None = None
) -> CtScan:
    """The image is centred on the middle of the source's path, and placed at that z."""
    (views, account), keys = _views(folder), keys or ScanKeys()
    with reading(views[0].path, "DICOM-CT-PD"):
        header = pydicom.dcmread(views[0].path)
        scanner, middle = _scanner(header, views)
        water = read_number(str(_value(header, "WaterAttenuationCoefficient", 0)), "/mm", comma_is_decimal=True)
    window = window_of(keys, (1, *scanner.sinogram_shape))
    part, height, notes = windowed(scanner, window)
    check_size(shape := (len(views), part.rows, part.columns), 8)
    data, rebinnings = np.empty(shape, np.float32), {}
    photons = np.zeros((len(views), 1, part.columns), np.float32)
    for view, target, flat in zip(views, data, photons, strict=True):
        with reading(view.path, "DICOM-CT-PD"):
            frame = _projection(file := pydicom.dcmread(view.path), scanner)
            written = not _is_unwritten(file)
            profile = _value(file, "PhotonStatistics", 0)
            flat[:] = window.of(profile[None, ::-1]) * np.prod(window.binning) if profile.size == scanner.columns else 0
        if any(view.shifts):
            if view.shifts not in rebinnings:
                rebinnings[view.shifts] = _rebinning(scanner, *view.shifts)
            rows, columns = rebinnings[view.shifts]
            frame = rows @ frame @ columns.T
        # Stored zeros would pass for the rescaling's intercept.
        target[:] = window.of(frame[window.rows.start : window.rows.stop]) if written else np.nan
    values = replace(line_integrals(data[None]), noise=stated_noise(photons[None], 1), views=account)
    values.warnings.extend(notes)
    if (position := str(header.get("PatientPosition") or "FFS").upper()) != "FFS":
        values.warnings.append(
            f"The patient lay {position[:8]}, and the format's directions are known only for FFS; check left and right."
        )
    if rebinnings:
        values.warnings.append("The flying focal spot was rebinned to a steady one, so its gain in sharpness is lost.")
    if water_per_mm is None and water > _LARGEST_WATER_PER_MM:
        values.warnings.append(f"The files give water as {water:g}, which was taken to be in 1/cm.")
        water /= 10
    scan = assemble_ct(values, part, False, image, water_per_mm or (water if water > 0 else None), keys.corrections)
    scan.grid = scan.grid.moved((0, 0, middle + height))
    return scan


def _value(header: pydicom.Dataset, name: str, default: float | str | None = None) -> np.ndarray:
    tag, kind = _TAGS[name]
    value = header[tag].value if tag in header else None
    if value is None or value in (b"", ""):
        if default is None:
            raise InputError(f"lacks {name} ({tag >> 16:04X},{tag & 0xFFFF:04X})")
        value = default
    if isinstance(value, bytes):
        value = value.decode("ascii").strip(" \0") if kind == "text" else np.frombuffer(value, kind)
    return np.squeeze(value)


def _views(folder: Path) -> tuple[list[_View], Account]:
    """In the order of acquisition, each once."""
    views, series, entries = [], set(), visible_in(folder)
    for path in filter(is_dicom, entries):
        with reading(path, "DICOM-CT-PD"):
            header = pydicom.dcmread(path, stop_before_pixels=True)
            place = (float(_value(header, f"DetectorFocalCenter{name}Position")) for name in ("Angular", "Axial"))
            shifts = tuple(float(_value(header, name, 0)) for name in _SHIFTS)
            views.append(_View(path, int(header.get("InstanceNumber") or 0), next(place), next(place), shifts))
            series.add(header.get("SeriesInstanceUID"))
    if len(series) > 1:
        raise InputError(f"holds {len(series)} DICOM series; give each series a folder of its own", folder)
    views.sort(key=lambda view: (view.number, len(view.path.name) * bool(view.number)))
    once: dict[object, _View] = {}
    for view in views:
        once.setdefault((view.number, view.angle, view.height) if view.number else view.path, view)
    read, kept = {view.path for view in views}, {view.path for view in once.values()}
    endings = {path.suffix for path in read} - {""}
    damaged = [path.name for path in entries if path.suffix in endings and path not in read and path.is_file()]
    numbers = sorted({view.number for view in views})
    missing = numbers[-1] + 1 - numbers[0] - len(numbers) if np.median(np.diff([numbers[0] - 1, *numbers])) == 1 else 0
    account = Account("views", len(views) + len(damaged), None, missing, skipped(numbers, numbers[0], numbers[-1]))
    account = account.without(STRAY, sorted(path.name for path in read - kept))
    return list(once.values()), account.without("not DICOM", damaged)


def _scanner(header: pydicom.Dataset, views: list[_View]) -> tuple[XrayGeometry, float]:
    shape = str(_value(header, "DetectorShape", "CYLINDRICAL")).upper()
    if shape not in _DETECTORS:
        raise InputError(f"has a {shape.lower()} detector; only cylindrical and flat ones are supported")
    if _value(header, "NumberofSpectra", 1) > 1 or str(_value(header, "LogFlag", "YES")).upper() != "YES":
        raise InputError("has several spectra, or values before the logarithm; neither is supported")
    rows, columns = (int(_value(header, f"NumberofDetector{name}")) for name in ("Rows", "Columns"))
    column_mm, row_mm = (float(_value(header, f"DetectorElement{name}Spacing")) for name in ("Transverse", "Axial"))
    central_column, central_row = _value(header, "DetectorCentralElement").astype(float)
    if str(header.get("Manufacturer", "")).upper().split()[:1] in (["GE"], ["GEMS"]):
        central_column = columns - central_column  # GE counts from the far end, as PyTomography found on TCIA's scans.
    heights = np.array([view.height for view in views])
    middle = float(heights.min() + heights.max()) / 2
    scanner = scanner_geometry(
        (1, len(views), rows, columns),
        np.degrees(np.unwrap([view.angle for view in views]) + [view.shifts[0] for view in views]),
        beam="cone",
        detector=_DETECTORS[shape],
        source_to_center_mm=float(_value(header, "DetectorFocalCenterRadialDistance")),
        source_to_detector_mm=float(_value(header, "ConstantRadialDistance")),
        column_mm=column_mm,
        row_mm=row_mm,
        column_offset_mm=(central_column - (columns + 1) / 2) * column_mm,
        row_offset_mm=(central_row - (rows + 1) / 2) * row_mm,
    )
    return replace(scanner, source_z_mm=heights - middle), middle


def _is_unwritten(file: pydicom.Dataset) -> bool:
    """Whether its pixels end in a line of zeros that stands for less than air, as in a file that is being copied."""
    return not file.pixel_array[-1].any() and (
        float(file.get("RescaleIntercept", 0)) < -0.1 or not file.pixel_array.any()
    )


def _projection(file: pydicom.Dataset, scanner: XrayGeometry) -> np.ndarray:
    """Line integrals (row, column). The Mayo files store a detector column in each row of their image."""
    if {file.Rows, file.Columns} != {scanner.rows, scanner.columns}:
        raise InputError(
            f"has {file.Rows} x {file.Columns} pixels for a detector of {scanner.columns} x {scanner.rows}"
        )
    pixels = file.pixel_array.T if file.Rows == scanner.columns else file.pixel_array
    return pixels[::-1, ::-1] * float(file.get("RescaleSlope", 1)) + float(file.get("RescaleIntercept", 0))


def _rebinning(scanner: XrayGeometry, turn: float, rise: float, outward: float) -> tuple[np.ndarray, np.ndarray]:
    """Matrices for rows and for columns, from a shifted source's rays to a steady one's that pass the axis alike."""
    radius, fan, distances = scanner.source_to_center_mm, scanner.fan_angles, scanner.column_distances
    source = -1j * (radius + outward) * np.exp(1j * turn)
    rays = -1j * radius + 1j * distances * np.exp(-1j * fan) - source
    passing = (source.conjugate() * rays).imag / np.abs(rays)
    share = (radius + outward) / (scanner.source_to_detector_mm + outward)
    heights = rise + (scanner.row_positions - rise) * share

    def interpolation(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
        places = np.interp(wanted, known, np.arange(len(known)))
        return np.maximum(1 - np.abs(places[:, None] - np.arange(len(known))), 0).astype(np.float32)

    rows = interpolation(scanner.row_positions / scanner.magnification, heights)
    return rows, interpolation(scanner.axis_distances, passing)
