"""PET attenuation, from factors, an attenuation image or a CT. Factors broadcast to (tof, view, row, column)."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.resampling import resample_onto
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.files import check_size, suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES
from hybrid_recon.formats.interfile import is_interfile
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.attenuation import attenuation_factors
from hybrid_recon.pet.io.attenuation_image import AttenuationImage, read_hardware
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import InterfileDescription
from hybrid_recon.pet.scatter.model import THINNEST_PER_MM

_MUCH_LONGER = 1.5  # than the scan
_WIDEST_GAP_MM = 21  # between two slices of a CT; a diaphragm could lie anywhere in a wider one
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


def body_in_scanner(image: AttenuationImage, geometry: PetGeometry, grid: ImageGrid, warnings: list[str]) -> Body:
    """The patient goes on beyond the image's ends as in its last slices."""
    per_mm, covered, beyond = _resampled(image, geometry, grid)
    slices = covered[:, covered.shape[1] // 2, covered.shape[2] // 2]
    imaged = slices[beyond : len(slices) - beyond]
    if imaged.mean() < 0.5:
        middle = image.middle().round(1).tolist()
        raise InputError(f"is centred at {middle} (LPS), and misses most of the scan; set `centre_mm`", image.path)
    if not imaged.all():
        warnings.append(
            f"The attenuation image misses {int((~imaged).sum())} slices, which took its nearest. If it should "
            "cover the scan, check `centre_mm`."
        )
    _check_gaps(image, grid, warnings)
    per_mm *= np.where(slices[:, None, None], covered, covered.any(0))
    return Body(per_mm, geometry)


def hardware_factors(
    keys: InterfileDescription, folder: Path, geometry: PetGeometry, grid: ImageGrid, warnings: list[str]
) -> np.ndarray:
    """Of the couch and coils together. Each ends where its image does."""
    total = None
    for name in keys.hardware_attenuation:
        image = read_hardware(*locate(name, folder), keys.hardware_units, grid)
        per_mm, covered, _ = _resampled(_averaged(image, grid), geometry, grid)
        if not covered.any():
            warnings.append(f"The hardware in {image.path.name} lies outside this scan, so it attenuates nothing.")
        total = per_mm * covered + (0 if total is None else total)
    return np.ones((1, 1, 1, 1), np.float32) if total is None else Body(total, geometry).factors()


def placed_grid(image: AttenuationImage, raw: PetCounts, geometry: PetGeometry, grid: ImageGrid) -> ImageGrid:
    """Where the scan lies in an image with a header, when no `centre_mm` says so."""
    half, z, length = image.half_length_mm(), float(image.middle()[2]), _length_mm(geometry)
    # STIR puts z = 0 at one end. Unless the data is STIR's, such an image must also have the scanner's length.
    from_zero = suffix_of(image.path) in IMAGE_SUFFIXES and half > 0 and abs(abs(z) - half) < 0.01
    if from_zero and (raw.planes is not None or math.isclose(2 * half, length, rel_tol=0.2)):
        raw.warnings.append(
            "The attenuation image starts at z = 0, as STIR writes one, so its middle was taken for the scanner's. "
            f"`centre_mm: [0, 0, {z:.6g}]` says so."
        )
        return grid.moved([0, 0, z])
    if 2 * half > _MUCH_LONGER * length and not is_interfile(image.path):
        extent = f"runs from z = {z - half:.0f} to {z + half:.0f} mm, and the scan is {length:.0f} mm long"
        if raw.bed_mm:
            raise InputError(f"{extent}, with the bed at {raw.bed_mm:g} mm; set `centre_mm` to place it", image.path)
        if abs(z) > 1:
            raw.warnings.append(f"The attenuation image {extent}. It was put at z = 0; `centre_mm` places it.")
    return grid


def _resampled(image: AttenuationImage, geometry: PetGeometry, grid: ImageGrid) -> tuple[np.ndarray, np.ndarray, int]:
    """As a `Body` has it, the voxels that it covers, and the slices at each end that lie beyond `grid`."""
    if max(geometry.voxel_mm) > _MOST_FINER * (finest := np.linalg.norm(image.affine[:3, :3], axis=0).min()):
        sizes_mm = f"has voxels of {finest:g} mm, and the scan's are {max(geometry.voxel_mm):g} mm"
        raise InputError(f"{sizes_mm}; check the units of both", image.path)
    # What lies outside a small output grid still attenuates, and what lies beyond the scanner scatters.
    beyond = _length_mm(geometry) / 2 + _SCATTERS_BEYOND * geometry.radius_mm
    reaches = geometry.field_radius_mm, geometry.field_radius_mm, beyond if geometry.radius_mm else 0
    sizes = zip(reaches, geometry.image_shape, geometry.voxel_mm, strict=True)
    wider = np.array([max(math.ceil(min(reach / size, 1e9) - count / 2), 0) for reach, count, size in sizes])
    check_size(shape := tuple((geometry.image_shape + 2 * wider).tolist()), 16)
    whole = ImageGrid.placed(shape, grid.affine[:3, :3], wider, grid.affine[:3, 3])
    return *resample_onto(image.per_mm, image.affine, whole), int(wider[2])


def _averaged(image: AttenuationImage, grid: ImageGrid) -> AttenuationImage:
    """Over the size of the grid's voxels, so that a thin shell attenuates as much wherever it falls between them."""
    per_mm, widths = image.per_mm, np.linalg.norm(np.linalg.solve(image.affine, grid.affine)[2::-1, :3], axis=1)
    for axis, width in enumerate(widths.clip(1, _MOST_FINER)):
        reach = math.ceil((width - 1) / 2)
        box = ((width + 1) / 2 - abs(np.arange(-reach, reach + 1))).clip(0, 1) / width
        per_mm = ndimage.convolve1d(per_mm, box, axis, mode="nearest")
    return replace(image, per_mm=per_mm)


def _check_gaps(image: AttenuationImage, grid: ImageGrid, warnings: list[str]) -> None:
    """Missing slices matter only where the scan is."""
    nx, ny, nz = grid.shape
    ends = np.linalg.solve(image.affine, grid.affine @ np.array([[nx / 2, ny / 2, z, 1] for z in (-0.5, nz - 0.5)]).T)
    gaps = image.gaps[(image.gaps[:, 1] > ends[2].min()) & (image.gaps[:, 0] < ends[2].max())]
    if not len(gaps):
        return
    widest = gaps[np.diff(gaps).argmax()]
    low, high = sorted(image.affine[2, 2] * widest + image.affine[2, 3])
    lacks = f"lacks slices within the scan, most widely from z = {low:g} to {high:g} mm"
    if np.ptp(widest) * np.linalg.norm(image.affine[:3, 2]) > _WIDEST_GAP_MM:
        raise InputError(f"{lacks}; give the whole series as `attenuation`", image.path)
    warnings.append(f"The attenuation image {lacks}. They were interpolated.")


def _length_mm(geometry: PetGeometry) -> float:
    parallel = geometry.beam == "parallel"
    return geometry.image_shape[2] * geometry.voxel_mm[2] if parallel else geometry.rings * geometry.ring_mm
