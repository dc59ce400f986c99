"""PET, with a description of `kind: pet` or straight from an Interfile header."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.core.projections import refuse_radians
from hybrid_recon.errors import InputError, as_input_error
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.described_arrays import read_angles, read_data
from hybrid_recon.formats.description import arrange, check_axes, validate
from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.formats.interfile import Interfile, is_interfile
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet.beds import BedScan
from hybrid_recon.pet.io.beds import read_beds
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import ORDER, GeometrySection, InterfileDescription, PetDescription
from hybrid_recon.pet.io.list_mode import read_list_mode
from hybrid_recon.pet.io.petsird.reader import is_petsird, read_petsird
from hybrid_recon.pet.io.physics import as_it_is, with_physics
from hybrid_recon.pet.io.siemens import EXPORTS, is_list_mode, is_siemens_file, refuse_siemens
from hybrid_recon.pet.io.stir import read_stir
from hybrid_recon.pet.scan import PetScan


class InterfileReader(Reader):
    def recognises(self, path: Path) -> bool:
        return is_interfile(path) or is_siemens_file(path)

    def read(self, path: Path, options: ReadOptions) -> PetScan:
        return read_interfile_scan(path)

    def stands_alone(self, path: Path) -> bool:
        return suffix_of(path) in (".hs", ".hdr", *EXPORTS)

    def companions(self, path: Path) -> list[Path]:
        return [Interfile(path).data_file()] if is_interfile(path) else []


def read_interfile_scan(path: Path) -> PetScan:
    return as_it_is(_read_header(path), path)


def read_pet_description(content: dict[str, Any], folder: Path) -> PetScan | BedScan:
    return read_beds(content, folder, _read) if "beds" in content else with_physics(*_read(content, folder), folder)


def _read(content: dict[str, Any], folder: Path) -> tuple[PetCounts, InterfileDescription]:
    if isinstance(name := content.get("data"), str):
        path = locate(name, folder)[0]
        if is_interfile(path) or is_siemens_file(path) or is_petsird(path):
            keys = validate(content, InterfileDescription)
            return read_petsird(path) if is_petsird(path) else _read_header(path), keys
    description = validate(content, PetDescription)
    check_axes(description.axes, ORDER)
    counts = arrange(read_data(description, folder), description.axes, ORDER)
    with as_input_error():
        scanner = _scanner(description.geometry, counts.shape, folder)
    return PetCounts(counts, scanner, crystals=_crystals(scanner)), description


def _read_header(path: Path) -> PetCounts:
    with reading(path, "Interfile"), as_input_error():
        refuse_siemens(path)
        header = Interfile(path)
        return read_list_mode(header) if is_list_mode(header) else read_stir(header)


def _crystals(scanner: PetGeometry) -> int:
    """In a ring, if the sinogram is interleaved and no views are summed; or else 0."""
    crystals, steps = 2 * len(scanner.angles_deg), np.diff(scanner.angles_deg)
    pitched = math.isclose(scanner.column_mm * crystals, math.pi * scanner.radius_mm, rel_tol=0.02)
    return crystals if pitched and not scanner.arc_corrected and np.allclose(steps, 360 / crystals, rtol=0.01) else 0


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
    fields["radius_mm"] = section.radius_mm or 0.0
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
