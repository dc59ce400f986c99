"""PET, with a description of `kind: pet` or straight from an Interfile header."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from hybrid_recon.core.projections import refuse_radians
from hybrid_recon.errors import InputError, as_input_error
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.formats.described_arrays import Angles, fit_companion, read_angles, read_data
from hybrid_recon.formats.description import (
    Count,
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
from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.formats.interfile import Interfile, is_interfile
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet.io.assembly import assemble_pet, output_grid
from hybrid_recon.pet.io.attenuation import checked_factors, factors_from_image
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.list_mode import is_list_mode, read_list_mode
from hybrid_recon.pet.io.stir import read_stir, read_stir_array
from hybrid_recon.pet.scan import PetScan

_ORDER = ("tof", "view", "row", "column")
_DROPPABLE = [(), ("tof",), ("tof", "row"), ("tof", "view"), ("tof", "view", "row"), ("tof", "view", "column")]
_F18_HALF_LIFE_S = 6586.2

NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Level = Annotated[Number | str, Field(union_mode="left_to_right")]


class GeometrySection(Section):
    beam: Annotated[Literal["parallel", "cylinder"], BeforeValidator(lower)]
    angles_deg: Angles
    column_mm: Millimetres
    row_mm: Millimetres | None = None
    column_offset_mm: Offset = 0.0
    arc_corrected: bool = True
    radius_mm: Millimetres | None = None
    rings: Annotated[Count, Field(le=4096)] | None = None
    ring_mm: Millimetres | None = None
    span: Count = 1
    max_ring_difference: Annotated[int, Field(ge=0, lt=4096)] | None = None
    tof_bin_ps: Positive | None = None
    tof_fwhm_ps: Positive | None = None


class InterfileDescription(Description):
    """The data is an Interfile header, which has its own axes and geometry."""

    axes: list[str] = Field([], max_length=0)
    attenuation: str | None = None
    attenuation_units: Annotated[Literal["1/mm", "1/cm", "hu"], BeforeValidator(lower)] | None = None
    attenuation_factors: Level | None = None
    normalization: Level | None = None
    normalization_inverted: bool = False
    background: Level | None = None
    psf_fwhm_mm: NotNegative | Annotated[list[NotNegative], Field(min_length=3, max_length=3)] = 0.0
    calibration: Positive | None = None
    centre_mm: Annotated[list[Offset], Field(min_length=3, max_length=3)] = Field([0, 0, 0])
    duration_s: Positive | None = None
    injected_mbq: Positive | None = None
    uptake_min: NotNegative = 0.0
    half_life_s: Positive = _F18_HALF_LIFE_S
    weight_kg: Positive | None = None


class PetDescription(InterfileDescription):
    axes: list[Annotated[str, BeforeValidator(lower)]]
    geometry: GeometrySection


class InterfileReader(Reader):
    def recognises(self, path: Path) -> bool:
        return is_interfile(path)

    def read(self, path: Path, options: ReadOptions) -> PetScan:
        return read_interfile_scan(path)

    def stands_alone(self, path: Path) -> bool:
        return suffix_of(path) != ".hv"

    def companions(self, path: Path) -> list[Path]:
        return [Interfile(path).data_file()]


def read_interfile_scan(path: Path) -> PetScan:
    return _with_physics(
        _read_header(path), validate({"kind": "pet", "data": path.name}, InterfileDescription), path.parent
    )


def read_pet_description(content: dict[str, Any], folder: Path) -> PetScan:
    if isinstance(name := content.get("data"), str) and is_interfile(path := locate(name, folder)[0]):
        keys = validate(content, InterfileDescription)
        return _with_physics(_read_header(path), keys, folder)
    description = validate(content, PetDescription)
    check_axes(description.axes, _ORDER)
    counts = arrange(read_data(description, folder), description.axes, _ORDER)
    with as_input_error():
        scanner = _scanner(description.geometry, counts.shape, folder)
    return _with_physics(PetCounts(counts, scanner), description, folder)


def _read_header(path: Path) -> PetCounts:
    with reading(path, "Interfile"), as_input_error():
        header = Interfile(path)
        return read_list_mode(header) if is_list_mode(header) else read_stir(header)


def _scanner(section: GeometrySection, shape: tuple[int, ...], folder: Path) -> PetGeometry:
    bins, views, rows, columns = shape
    angles = read_angles(section.angles_deg, views, folder).ravel()
    if len(angles) != views:
        raise InputError(f"has {len(angles)} angles for {views} views; check the order of the axes")
    refuse_radians(angles)
    needs = dict.fromkeys(("tof_bin_ps", "tof_fwhm_ps") if bins > 1 else (), "a tof axis")
    needs |= dict.fromkeys(("radius_mm", "rings", "ring_mm") if section.beam == "cylinder" else (), "a cylinder")
    for name, reason in needs.items():
        if getattr(section, name) is None:
            raise InputError(f"the key 'geometry.{name}' is missing, and {reason} needs it")
    fields = section.model_dump(include={"beam", "column_mm", "column_offset_mm", "arc_corrected", *needs})
    if section.beam == "cylinder":
        most = fields["rings"] - 1 if section.max_ring_difference is None else section.max_ring_difference
        fields["segments"] = span_segments(section.span, most)
    voxel_mm = section.column_mm, section.column_mm, section.row_mm or section.column_mm
    scanner = PetGeometry(
        angles_deg=angles, image_shape=(1, 1, rows), voxel_mm=voxel_mm, columns=columns, tof_bins=bins, **fields
    )
    if (planes := sum(scanner.segment_rows)) != rows:
        raise InputError(f"has {rows} rows, and its rings, span and max_ring_difference make {planes}")
    return scanner


def _with_physics(raw: PetCounts, keys: InterfileDescription, folder: Path) -> PetScan:
    lengths = dict(zip(_ORDER, raw.counts.shape, strict=True))
    sizes = {axis: lengths[axis] for axis in keys.axes or _ORDER}

    def companion(name: str) -> np.ndarray:
        if not isinstance(value := getattr(keys, name), str):
            return np.full((1, 1, 1, 1), value)
        path, key = locate(value, folder)
        if is_interfile(path):
            with reading(path, "Interfile"):
                return fit_companion(name, read_stir_array(Interfile(path)), lengths, _DROPPABLE, _ORDER)
        if np.iscomplexobj(array := read_array(path, key)):
            raise InputError(f"{name} holds complex values")
        return fit_companion(name, array, sizes, _DROPPABLE, _ORDER) if array.size > 1 else array.reshape(1, 1, 1, 1)

    geometry, grid = output_grid(raw, keys.image, keys.centre_mm)
    if keys.attenuation is not None and keys.attenuation_factors is not None:
        raise InputError("has both attenuation and attenuation_factors; give one")
    with np.errstate(all="ignore"):
        efficiency: np.ndarray = np.asarray(
            raw.normalization if keys.normalization is None else companion("normalization"), np.float32
        )
        efficiency = (1 / efficiency if keys.normalization_inverted else efficiency) * np.float32(keys.calibration or 1)
        if keys.attenuation is not None:
            image = locate(keys.attenuation, folder)
            efficiency = efficiency * factors_from_image(*image, keys.attenuation_units, geometry, grid, raw.warnings)
        elif keys.attenuation_factors is not None:
            efficiency = efficiency * checked_factors(companion("attenuation_factors"), raw.warnings)
        else:
            raw.warnings.append("No attenuation is given, so the inside of a body reads too low.")
    background = None if keys.background is None else companion("background")
    scan = assemble_pet(raw, geometry, grid, efficiency, background)

    injected = raw.injected_bq
    if keys.injected_mbq is not None:
        injected = 1e6 * keys.injected_mbq * 0.5 ** (60 * keys.uptake_min / keys.half_life_s)
    scan.bq_per_g = injected / (1000 * keys.weight_kg) if injected and keys.weight_kg else None
    if (keys.injected_mbq or keys.weight_kg) and not (scan.bq_per_g and keys.calibration):
        scan.warnings.append("There is no SUV image: it needs calibration, injected_mbq and weight_kg.")
    scan.psf_fwhm_mm = tuple(np.broadcast_to(keys.psf_fwhm_mm, 3).tolist())
    if max(scan.psf_fwhm_mm) > geometry.field_radius_mm:
        raise InputError(f"psf_fwhm_mm of {max(scan.psf_fwhm_mm):g} is wider than half of the field of view")
    scan.calibrated, scan.duration_s = keys.calibration is not None, keys.duration_s or raw.duration_s
    if (read_first := raw.read_first) is not None:

        def first(seconds: float) -> PetScan:
            part = read_first(seconds)
            share = (part.duration_s or 0) / (raw.duration_s or 1)
            cut = assemble_pet(
                part, geometry, grid, efficiency * share, None if background is None else background * share
            )
            arrays: dict[str, Any] = {
                name: getattr(cut, name) for name in ("counts", "efficiency", "background", "facts")
            }
            return replace(scan, duration_s=part.duration_s, **arrays)

        scan.read_first = first
    return scan
