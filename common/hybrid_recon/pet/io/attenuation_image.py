"""An attenuation image or a CT as its file has it, brought to 1/mm at 511 keV."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import torch

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import reading
from hybrid_recon.formats.identity import identity_among
from hybrid_recon.formats.images import is_dicom
from hybrid_recon.formats.interfile import is_interfile
from hybrid_recon.formats.placed_images import read_placed, read_series
from hybrid_recon.pet.calibration.attenuation import WATER_PER_MM, attenuation_from_ct

_LIKE_WATER = 0.6, 1.7  # From a light phantom to solid bone, as multiples of water.
_LEAST_TISSUE = 0.2  # of the densest
_AIR_HU = -200
_DENSEST_PER_MM = 0.2  # Lead has 0.18.
# What the PET's DICOM takes from the CT that it was placed in.
_SHARED_TAGS = ("FrameOfReferenceUID", "PatientSex")


@dataclass(frozen=True)
class AttenuationImage:
    """(z, y, x) in 1/mm at 511 keV, where its file places it.

    Attributes:
        gaps: see `Slices`.
        tags: of a DICOM series, for the PET's own.
    """

    path: Path
    per_mm: np.ndarray
    affine: np.ndarray
    gaps: np.ndarray
    tags: dict[str, Any]

    def middle(self) -> np.ndarray:
        return (self.affine @ [*(np.array(self.per_mm.shape[::-1]) - 1) / 2, 1])[:3]

    def half_length_mm(self) -> float:
        """Along the patient's z, between the middles of its end voxels."""
        return float(abs(self.affine[2, :3]) @ (np.array(self.per_mm.shape[::-1]) - 1) / 2)


def read_patient(
    path: Path, key: str | None, units: str | None, grid: ImageGrid, warnings: list[str]
) -> AttenuationImage:
    """Its units are told from its tissue, which is like water."""
    volume, kvp, placing = _read(path, key, grid)
    if units == "hu" or (units is None and volume.min() < _AIR_HU):
        return AttenuationImage(path, _from_hu(volume, kvp, path, "attenuation_units"), **placing)
    per_mm = volume.clip(0) / _length_unit_mm(volume, units, path, warnings)
    return AttenuationImage(path, _without_floor(per_mm, warnings), **placing)


def read_hardware(path: Path, key: str | None, units: str | None, grid: ImageGrid) -> AttenuationImage:
    """A couch or a coil is like no tissue, so its units must be known."""
    volume, kvp, placing = _read(path, key, grid)
    if units == "hu" or (units is None and volume.min() < _AIR_HU):
        return AttenuationImage(path, _from_hu(volume, kvp, path, "hardware_units"), **placing)
    if units is None and not is_interfile(path):
        raise InputError("does not say its units; set `hardware_units` to 1/cm or 1/mm", path)
    per_mm = volume.clip(0) / (1 if units == "1/mm" else 10)
    if per_mm.max() > _DENSEST_PER_MM:
        raise InputError(f"reaches {per_mm.max():.3g}/mm, which is more than lead; check `hardware_units`", path)
    return AttenuationImage(path, per_mm, **placing)


def _read(path: Path, key: str | None, grid: ImageGrid) -> tuple[np.ndarray, float, dict[str, Any]]:
    """The values, the kVp if they are a CT's, and the other fields of an `AttenuationImage`."""
    if (series := read_series(path)) is None:
        (volume, affine), gaps, header = read_placed(path, key, grid), np.zeros((0, 2)), _dicom_header(path)
    else:
        volume, affine, gaps, header = series.volume, series.affine, series.gaps, series.header
    with reading(path, "DICOM"):
        tags: dict[str, Any] = identity_among({keyword: header.get(keyword) for keyword in _SHARED_TAGS})
        if 0 < (height_m := float(header.get("PatientSize") or 0)) < 3:
            tags["PatientSize"] = height_m
        return volume, float(header.get("KVP") or 120), {"affine": affine, "gaps": gaps, "tags": tags}


def _dicom_header(path: Path) -> pydicom.Dataset:
    """Of a series that is one file; empty for any other format."""
    with reading(path, "DICOM"):
        file = next(filter(is_dicom, sorted(path.iterdir()) if path.is_dir() else [path]), None)
        return pydicom.Dataset() if file is None else pydicom.dcmread(file, stop_before_pixels=True)


def _from_hu(volume: np.ndarray, kvp: float, path: Path, key: str) -> np.ndarray:
    if volume.min() > _AIR_HU and volume.max() < 5:
        raise InputError(f"has values of {volume.min():g} to {volume.max():g}, which are not HU; check `{key}`", path)
    return attenuation_from_ct(torch.from_numpy(volume), kvp).numpy()


def _without_floor(per_mm: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Images made from MR may give air some attenuation. The corners of the slices show how much."""
    corners = per_mm[:, [0, -1]][:, :, [0, -1]]
    low, high = np.quantile(corners, [0.1, 0.9])
    if not (low > 0.01 * WATER_PER_MM and high < _LEAST_TISSUE * min(WATER_PER_MM, per_mm.max())):
        return per_mm
    warnings.append(
        f"The attenuation image gives air {low / WATER_PER_MM:.0%} of water's value, which was set to zero."
    )
    return np.where(per_mm > 1.25 * high, per_mm, np.float32(0))


def _length_unit_mm(volume: np.ndarray, units: str | None, path: Path, warnings: list[str]) -> float:
    """1 or 10: whichever makes its tissue like water, if `units` agrees."""
    if not len(tissue := volume[volume > max(_LEAST_TISSUE * np.quantile(volume, 0.999), 0)]):
        warnings.append("The attenuation image holds only air.")
        return 1
    typical, (thin, dense) = float(np.quantile(tissue, 0.75)), np.multiply(_LIKE_WATER, WATER_PER_MM)
    fitting = "1/mm" if thin <= typical <= dense else "1/cm" if thin <= typical / 10 <= dense else None
    stated = units or ("1/cm" if is_interfile(path) and fitting != "1/mm" else None)
    found = f"has tissue near {typical:.3g}, and water is {WATER_PER_MM:g} in 1/mm and {10 * WATER_PER_MM:g} in 1/cm"
    if stated and fitting and stated != fitting:
        raise InputError(f"{found}, so it is not in the {stated} that `attenuation_units` says", path)
    if (not (stated or fitting) and typical > dense) or typical > 100 * WATER_PER_MM:
        raise InputError(f"{found}, and it has no air in HU; set `attenuation_units`, or give it at 511 keV", path)
    if fitting is None:
        warnings.append(f"The attenuation image {found}. It was taken to be in {stated or '1/mm'} at 511 keV.")
    elif stated is None and (fitting == "1/cm" or is_interfile(path)):
        warnings.append(f"The attenuation image was taken to be in {fitting}; `attenuation_units` can say so.")
    return 10 if (stated or fitting) == "1/cm" else 1
