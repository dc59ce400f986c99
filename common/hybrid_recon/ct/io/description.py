"""CT data in a bare array, with a description of `kind: ct`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import yaml
from pydantic import BeforeValidator, Field

from hybrid_recon.ct.calibration.materials import HIGHEST_KEV
from hybrid_recon.ct.io.assembly import assemble_ct, scanner_geometry
from hybrid_recon.ct.io.dicom_ct_pd import is_ct_pd, read_ct_pd
from hybrid_recon.ct.io.rtk import rtk_scan
from hybrid_recon.ct.io.values import line_integrals, stated_noise
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.formats.described_arrays import Angles, fit_companion, read_angles, read_data
from hybrid_recon.formats.description import (
    Description,
    Millimetres,
    Number,
    Offset,
    Positive,
    Section,
    arrange,
    check_axes,
    lower,
    validate,
)
from hybrid_recon.operators import XrayGeometry

_ORDER = ("energy", "view", "row", "column")
_LARGEST_LINE_INTEGRAL = 30  # No beam survives more, so larger values are counts.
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

Level = Annotated[Number | list[Number] | str, Field(union_mode="left_to_right")]


class GeometrySection(Section):
    beam: Annotated[Literal["parallel", "fan", "cone"], BeforeValidator(lower)]
    angles_deg: Angles
    source_to_center_mm: Millimetres | None = None
    source_to_detector_mm: Millimetres | None = None
    detector: Annotated[Literal["flat", "arc"], BeforeValidator(lower)] = "flat"
    column_mm: Millimetres
    row_mm: Millimetres | None = None
    column_offset_mm: Annotated[Offset | Literal["auto"], BeforeValidator(lower)] = 0.0
    row_offset_mm: Offset = 0.0
    feed_mm_per_turn: Offset = 0.0


class _CtKeys(Description):
    values: Annotated[Literal["counts", "line_integral"], BeforeValidator(lower)] | None = None
    photons: Level | None = None
    dark: Level = 0.0
    electronic_noise: Annotated[Number, Field(ge=0)] = 0.0
    bad_pixels: str | None = None
    energies_kev: list[Positive] | None = None
    spectra: str | None = None
    water_per_mm: Positive | None = None


class CtDescription(_CtKeys):
    geometry: GeometrySection


class RtkDescription(_CtKeys):
    """The geometry is an RTK file, and the data an image whose header places the detector's pixels."""

    geometry: str
    axes: list[Annotated[str, BeforeValidator(lower)]] = Field(["view", "row", "column"])


class SeriesDescription(Description):
    """The data is a DICOM-CT-PD folder, which has its own geometry."""

    axes: list[str] = Field([], max_length=0)
    water_per_mm: Positive | None = None


def read_ct_description(content: dict[str, Any], folder: Path) -> CtScan:
    if isinstance(name := content.get("data"), str) and (series := locate(name, folder)[0]).is_dir():
        if not is_ct_pd(series):
            raise InputError("is a folder, and not one of DICOM-CT-PD views", series)
        keys = validate(content, SeriesDescription)
        return read_ct_pd(series, keys.image, keys.water_per_mm)
    description = (
        validate(content, RtkDescription)
        if isinstance(content.get("geometry"), str)
        else validate(content, CtDescription)
    )
    axes = description.axes
    check_axes(axes, _ORDER)
    stored = read_data(description, folder, rtk_order=isinstance(description, RtkDescription))
    data, sizes = arrange(stored, axes, _ORDER), dict(zip(axes, stored.shape, strict=True))
    if description.energies_kev is not None and len(description.energies_kev) != len(data):
        raise InputError(f"energies_kev has {len(description.energies_kev)} values for {len(data)} energies")

    def level(name: str, value: float | list[float] | str) -> np.ndarray:
        if not isinstance(value, str):
            if np.size(value) not in (1, len(data)):
                raise InputError(f"{name} has {np.size(value)} values for {len(data)} energies")
            return np.reshape(value, (-1, 1, 1, 1))
        array = read_array(*locate(value, folder))
        if array.ndim == len(axes) and "view" in axes and array.shape[axes.index("view")] != sizes["view"]:
            array = array.mean(axes.index("view"), keepdims=True)  # A stack of flats or darks.
        return fit_companion(name, array, sizes, _DROPPABLE, _ORDER) if array.size > 1 else array.reshape(1, 1, 1, 1)

    photons = None
    if _holds_counts(description, data):
        if description.photons is None:
            raise InputError("holds counts, so it needs `photons`: the counts with nothing in the beam")
        photons = level("photons", description.photons)
        if not (photons > 0).any():
            raise InputError("photons must be above 0")
    bad_pixels = None if description.bad_pixels is None else level("bad_pixels", description.bad_pixels) != 0
    dark = level("dark", description.dark)
    values = line_integrals(data, photons, dark, bad_pixels)
    if photons is None and description.photons is not None:
        try:
            photons = level("photons", description.photons)
        except InputError as error:
            values.warnings.append(f"`photons` was passed over, since line integrals can do without it: {error}")
    noise = None if photons is None else stated_noise(photons - dark, len(data), description.electronic_noise)
    spectra = None if description.spectra is None else _read_spectra(description.spectra, folder, len(data))
    values = replace(values, noise=noise, energies_kev=description.energies_kev, spectra=spectra)
    if isinstance(description, RtkDescription):
        geometry, projections = (locate(name, folder)[0] for name in (description.geometry, description.data))
        return rtk_scan(values, geometry, projections, description.image, description.water_per_mm)

    section = description.geometry
    angles = read_angles(section.angles_deg, data.shape[1], folder).squeeze()
    scanner = scanner_geometry(data.shape, angles, **_scanner_fields(section))
    if section.feed_mm_per_turn:
        if section.beam != "cone":
            raise InputError("a helical scan needs `beam: cone`, which may have a single row")
        unwrapped = np.unwrap(angles, period=360) if np.ptp(angles) <= 360 else angles
        scanner = scanner_geometry(data.shape, unwrapped, **_scanner_fields(section)).helical(section.feed_mm_per_turn)
    return assemble_ct(values, scanner, section.column_offset_mm == "auto", description.image, description.water_per_mm)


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


def _holds_counts(description: _CtKeys, data: np.ndarray) -> bool:
    if description.values is not None:
        return description.values == "counts"
    return data.dtype.kind in "iu" or (description.photons is not None and np.nanmax(data) > _LARGEST_LINE_INTEGRAL)


def _scanner_fields(section: GeometrySection) -> dict[str, Any]:
    fields = section.model_dump(include={"beam", "detector", "column_mm", "row_offset_mm"})
    fields["row_mm"] = section.row_mm or section.column_mm
    fields["column_offset_mm"] = 0.0 if section.column_offset_mm == "auto" else section.column_offset_mm
    if section.beam != "parallel":
        for name in ("source_to_center_mm", "source_to_detector_mm"):
            if getattr(section, name) is None:
                raise InputError(f"the key 'geometry.{name}' is missing, and a {section.beam} beam needs it")
            fields[name] = getattr(section, name)
        if fields["source_to_detector_mm"] < fields["source_to_center_mm"]:
            raise InputError("source_to_detector_mm is less than source_to_center_mm; both count from the source")
    return fields


def describe_geometry(geometry: XrayGeometry) -> str:
    """The `geometry` and `image` of a description, for a circular fan or cone beam with even angles."""
    lengths = ("source_to_center_mm", "source_to_detector_mm", "column_mm", "column_offset_mm", "row_mm")
    start, step = float(geometry.angles_deg[0]), float(geometry.angles_deg[1] - geometry.angles_deg[0])
    scanner: dict[str, Any] = {"beam": geometry.beam, "angles_deg": {"start": start, "step": step}}
    scanner |= {name: round(float(getattr(geometry, name)), 6) for name in lengths}
    image = {"shape": list(geometry.image_shape), "voxel_mm": list(geometry.voxel_mm)}
    return yaml.safe_dump({"geometry": scanner, "image": image}, sort_keys=False, default_flow_style=None)
