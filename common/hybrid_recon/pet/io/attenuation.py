"""PET attenuation, from factors, an attenuation image or a CT. Results broadcast to (tof, view, row, column)."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.resampling import resample_onto
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.placed_images import read_placed
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.attenuation import attenuation_factors, attenuation_from_ct

_DENSEST_PER_MM = 0.04  # over twice that of bone


def checked_factors(factors: np.ndarray, warnings: list[str]) -> np.ndarray:
    factors = np.asarray(factors, np.float32)
    if np.nanmin(factors, initial=np.inf, where=factors > 0) > 0.95 and np.nanmax(factors) > 1.1:
        warnings.append("The attenuation_factors are above 1, so they were taken as corrections and inverted.")
        return 1 / factors
    return factors


def factors_from_image(
    path: Path, key: str | None, units: str | None, geometry: PetGeometry, grid: ImageGrid, warnings: list[str]
) -> np.ndarray:
    volume, affine = read_placed(path, key, grid)
    if units is None:
        typical = float(np.median(volume[volume > 0.05 * np.quantile(volume, 0.999)])) if volume.max() > 0 else 0.0
        units = "hu" if volume.min() < -200 else "1/cm" if typical > _DENSEST_PER_MM else "1/mm"
        if units == "1/cm":
            if typical > 10 * _DENSEST_PER_MM:
                raise InputError(f"has tissue near {typical:g}, which is not 1/mm or 1/cm, and no air in HU", path)
            warnings.append("The attenuation image was taken to be in 1/cm; `attenuation_units` can say so.")
    per_mm = attenuation_from_ct(torch.from_numpy(volume)).numpy() if units == "hu" else volume.clip(0)
    # What lies outside a small output grid still attenuates.
    (nx, ny, nz), radius = geometry.image_shape, geometry.field_radius_mm
    wider = [
        max(math.ceil(radius / size - count / 2), 0) for count, size in zip((nx, ny), geometry.voxel_mm, strict=False)
    ]
    check_size(shape := (nx + 2 * wider[0], ny + 2 * wider[1], nz), 16)
    whole = ImageGrid.placed(shape, grid.affine[:3, :3], np.array([*wider, 0]), grid.affine[:3, 3])
    per_mm, covered = resample_onto(per_mm / (10 if units == "1/cm" else 1), affine, whole)
    slices = covered[:, shape[1] // 2, shape[0] // 2]
    if slices.mean() < 0.5:
        middle = (affine @ [*(np.array(volume.shape[::-1]) - 1) / 2, 1])[:3].round(1).tolist()
        raise InputError(f"is centred at {middle} (LPS), and misses most of the scan; set `centre_mm`", path)
    if not slices.all():
        warnings.append(f"The attenuation image misses {int((~slices).sum())} slices, which took its nearest.")
    per_mm *= np.where(slices[:, None, None], covered, covered.any(0))
    return attenuation_factors(torch.from_numpy(per_mm), replace(geometry, image_shape=shape)).numpy()[None]
