"""PET attenuation, from factors, an attenuation image or a CT. Factors broadcast to (tof, view, row, column)."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pydicom
import torch

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.resampling import resample_onto
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size, reading, suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom
from hybrid_recon.formats.interfile import is_interfile
from hybrid_recon.formats.placed_images import read_placed
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.attenuation import WATER_PER_MM, attenuation_factors, attenuation_from_ct
from hybrid_recon.pet.scatter.model import THINNEST_PER_MM

_LIKE_WATER = 0.6, 1.7  # From a light phantom to solid bone, as multiples of water.
_SCATTERS_BEYOND = 0.15  # how far past the scanner's ends the body is simulated, in radii of the scanner
_MOST_FINER = 500  # than the scan's voxels; the filter that averages them grows with this
_COARSE_VOXELS = 16  # from the axis to the body's farthest point


def checked_factors(factors: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Noise puts some lines through air on either side of 1, so the side that reaches further tells what they are."""
    factors = np.asarray(factors, np.float32)
    sample = factors.ravel()[:: factors.size // 10**6 * 2 + 1]
    if len(sample := sample[(sample > 0) & np.isfinite(sample)]):
        low, high = np.quantile(sample, [0.01, 0.99]).tolist()
        if high > 1.1 and low * high > 1:
            warnings.append("The attenuation_factors are above 1, so they were taken as corrections and inverted.")
            return 1 / factors
    return factors


@dataclass(frozen=True)
class Body:
    """Attenuation (z, y, x) in 1/mm, on the voxels of `geometry`, but over the whole field and past its ends."""

    per_mm: np.ndarray
    geometry: PetGeometry

    def factors(self) -> np.ndarray:
        per_mm = self.per_mm
        if self.geometry.beam == "parallel":
            beyond = (len(per_mm) - self.geometry.image_shape[2]) // 2
            per_mm = per_mm[beyond : len(per_mm) - beyond]
        nz, ny, nx = per_mm.shape
        return attenuation_factors(torch.from_numpy(per_mm), replace(self.geometry, image_shape=(nx, ny, nz))).numpy()[
            None
        ]

    def coarse(self) -> tuple[np.ndarray, tuple[float, float, float], int] | None:
        """The first fields of a `ScatterModel`; None if there is only air inside the scanner."""
        geometry, fine = self.geometry, ImageGrid.centred(self.per_mm.shape[::-1], self.geometry.voxel_mm)
        y, x = np.nonzero((self.per_mm > 4 * THINNEST_PER_MM).any(0))
        if not len(x):
            return None
        reach = max(abs(at * fine.affine[axis, axis] + fine.affine[axis, 3]).max() for axis, at in enumerate((x, y)))
        side = max(min(float(reach), geometry.field_radius_mm) / _COARSE_VOXELS, min(geometry.voxel_mm[:2]) / 2)
        length = _length_mm(geometry)
        slices = (
            geometry.image_shape[2]
            if geometry.beam == "parallel"
            else min(math.ceil(length / side), 4 * geometry.rings)
        )
        margin = min(math.ceil(_SCATTERS_BEYOND * geometry.radius_mm * slices / length), 8 * _COARSE_VOXELS)
        voxel_mm, across = (side, side, length / slices), 2 * _COARSE_VOXELS + 4
        per_mm, covered = resample_onto(
            self.per_mm, fine.affine, ImageGrid.centred((across, across, slices + 2 * margin), voxel_mm)
        )
        per_mm *= covered.any(0)
        return (per_mm, voxel_mm, margin) if (per_mm > 2 * THINNEST_PER_MM).any() else None


@dataclass(frozen=True)
class AttenuationImage:
    """(z, y, x) in 1/mm at 511 keV, where its file places it."""

    path: Path
    per_mm: np.ndarray
    affine: np.ndarray

    @classmethod
    def read(
        cls, path: Path, key: str | None, units: str | None, grid: ImageGrid, warnings: list[str]
    ) -> "AttenuationImage":
        volume, affine = read_placed(path, key, grid)
        if units == "hu" or (units is None and volume.min() < -200):
            if volume.min() > -200 and volume.max() < 5:
                raise InputError(
                    f"has values of {volume.min():g} to {volume.max():g}, which are not HU; check `attenuation_units`",
                    path,
                )
            return cls(path, attenuation_from_ct(torch.from_numpy(volume), _kvp(path)).numpy(), affine)
        return cls(path, volume.clip(0) / _length_unit_mm(volume, units, path, warnings), affine)

    def middle(self) -> np.ndarray:
        return (self.affine @ [*(np.array(self.per_mm.shape[::-1]) - 1) / 2, 1])[:3]

    def has_stirs_origin(self, geometry: PetGeometry, from_stir: bool) -> bool:
        """Whether z = 0 is an end of the image. Unless the data is STIR's, it must also be the scanner's length."""
        half = abs(self.affine[2, :3]) @ (np.array(self.per_mm.shape[::-1]) - 1) / 2
        placed = suffix_of(self.path) in IMAGE_SUFFIXES and half > 0 and abs(abs(self.middle()[2]) - half) < 0.01
        return placed and (from_stir or math.isclose(2 * half, _length_mm(geometry), rel_tol=0.2))

    def in_scanner(self, geometry: PetGeometry, grid: ImageGrid, warnings: list[str]) -> Body:
        if max(geometry.voxel_mm) > _MOST_FINER * (finest := np.linalg.norm(self.affine[:3, :3], axis=0).min()):
            sizes_mm = f"has voxels of {finest:g} mm, and the scan's are {max(geometry.voxel_mm):g} mm"
            raise InputError(f"{sizes_mm}; check the units of both", self.path)
        # What lies outside a small output grid still attenuates, and what lies beyond the scanner scatters.
        beyond = _length_mm(geometry) / 2 + _SCATTERS_BEYOND * geometry.radius_mm
        reaches = geometry.field_radius_mm, geometry.field_radius_mm, beyond if geometry.radius_mm else 0
        sizes = zip(reaches, geometry.image_shape, geometry.voxel_mm, strict=True)
        wider = np.array([max(math.ceil(min(reach / size, 1e9) - count / 2), 0) for reach, count, size in sizes])
        check_size(shape := tuple((geometry.image_shape + 2 * wider).tolist()), 16)
        whole = ImageGrid.placed(shape, grid.affine[:3, :3], wider, grid.affine[:3, 3])
        per_mm, covered = resample_onto(self.per_mm, self.affine, whole)
        slices = covered[:, shape[1] // 2, shape[0] // 2]
        imaged = slices[wider[2] : len(slices) - wider[2]]
        if imaged.mean() < 0.5:
            middle = self.middle().round(1).tolist()
            raise InputError(f"is centred at {middle} (LPS), and misses most of the scan; set `centre_mm`", self.path)
        if not imaged.all():
            warnings.append(
                f"The attenuation image misses {int((~imaged).sum())} slices, which took its nearest. If it should "
                "cover the scan, check `centre_mm`."
            )
        per_mm *= np.where(slices[:, None, None], covered, covered.any(0))
        return Body(per_mm, geometry)


def _length_mm(geometry: PetGeometry) -> float:
    parallel = geometry.beam == "parallel"
    return geometry.image_shape[2] * geometry.voxel_mm[2] if parallel else geometry.rings * geometry.ring_mm


def _length_unit_mm(volume: np.ndarray, units: str | None, path: Path, warnings: list[str]) -> float:
    """1 or 10: whichever makes its tissue like water, if `units` agrees."""
    if not len(tissue := volume[volume > max(0.05 * np.quantile(volume, 0.999), 0)]):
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


def _kvp(path: Path) -> float:
    """Of a CT series; 120 for any other file."""
    with reading(path, "DICOM"):
        if (file := next(filter(is_dicom, sorted(path.iterdir()) if path.is_dir() else [path]), None)) is None:
            return 120
        return float(pydicom.dcmread(file, stop_before_pixels=True).get("KVP") or 120)
