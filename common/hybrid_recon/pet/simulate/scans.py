"""PET scans of known activity."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.operators import PetGeometry, PetProjector
from hybrid_recon.operators.blur import blur
from hybrid_recon.operators.pet.geometry import MM_PER_PS, span_segments
from hybrid_recon.pet.calibration.attenuation import attenuation_factors
from hybrid_recon.pet.scan import PetScan

_RADII_A_FIELD = 0.75


def direct_scanner(
    shape: tuple[int, int, int], voxel_mm: tuple[float, float, float], views: int, tof_fwhm_ps: float = 0.0
) -> PetGeometry:
    """Stacked planes with a column for each voxel. TOF bins, if any, are three quarters of the resolution wide."""
    bin_ps = 0.75 * tof_fwhm_ps
    bins = int(shape[0] * voxel_mm[0] / (bin_ps * MM_PER_PS)) | 1 if tof_fwhm_ps else 1
    return PetGeometry(
        beam="parallel",
        angles_deg=np.arange(views) * 180 / views,
        image_shape=shape,
        voxel_mm=voxel_mm,
        columns=shape[0],
        column_mm=voxel_mm[0],
        tof_bins=bins,
        tof_bin_ps=bin_ps,
        tof_fwhm_ps=tof_fwhm_ps,
    )


def as_cylinder(direct: PetGeometry, span: int) -> PetGeometry:
    """Rings of crystals around the same image, with oblique planes and no arc correction."""
    (nx, _, nz), (dx, _, dz) = direct.image_shape, direct.voxel_mm
    rings, radius = nz // 2 + 1, _RADII_A_FIELD * nx * dx
    return replace(
        direct,
        beam="cylinder",
        columns=math.ceil(2 * radius * math.asin(0.5 / _RADII_A_FIELD) / direct.column_mm),
        arc_corrected=False,
        radius_mm=radius,
        rings=rings,
        ring_mm=(nz - 1) * dz / (rings - 1),
        segments=span_segments(span, max(rings - 2, 0)),
    )


def coarsened(fine: Tensor, geometry: PetGeometry) -> Tensor:
    """The mean in each voxel of `geometry`, of a volume (z, y, x) that is a whole number of times finer."""
    return avg_pool3d(fine[None], len(fine) // geometry.image_shape[2])[0]


def expected_scan(
    activity: Tensor,
    per_mm: Tensor,
    geometry: PetGeometry,
    rng: np.random.Generator,
    *,
    trues: float,
    psf_fwhm_mm: float = 5.0,
    background_share: float = 0.4,
) -> PetScan:
    """A scan without noise, with so many true counts in all.

    Args:
        activity: (z, y, x), on the geometry's grid or on one that is a whole number of times finer, where it is
            blurred and projected.
        per_mm: the attenuation, on the geometry's grid.
        background_share: of the prompts. Half is flat, as randoms are, and half a broad blur of the trues, as scatter.
    """
    (nx, ny, nz), (dx, dy, dz) = geometry.image_shape, geometry.voxel_mm
    finer = len(activity) // nz
    blurred = blur(activity, [psf_fwhm_mm * finer / size for size in (dz, dy, dx)]).unflatten(0, (nz, finer)).mean(1)
    fine = replace(geometry, image_shape=(nx * finer, ny * finer, nz), voxel_mm=(dx / finer, dy / finer, dz))
    fine = replace(fine, columns=geometry.columns * finer, column_mm=geometry.column_mm / finer)
    integrals = PetProjector(fine)(blurred).unflatten(-1, (geometry.columns, finer)).mean(-1)
    views, rows, columns = integrals.shape[-3:]
    normalization = torch.from_numpy(rng.uniform(0.85, 1.15, (views, 1, columns))).float()
    efficiency = normalization * attenuation_factors(per_mm, geometry)
    counts = integrals.mul_(efficiency)
    calibration = trues / float(counts.sum(dtype=torch.float64))
    counts *= calibration
    scatter = blur(counts.view(-1, views, rows, columns).mean(0), [0, 8, 150 / geometry.column_mm])
    background = (scatter + scatter.mean()) / 2 * background_share / (1 - background_share)
    grid, psf = ImageGrid.centred(geometry.image_shape, geometry.voxel_mm), (psf_fwhm_mm,) * 3
    return PetScan(counts.add_(background), geometry, grid, efficiency * calibration, background, psf, calibrated=True)


def with_noise(scan: PetScan, rng: np.random.Generator, fraction: float = 1.0) -> PetScan:
    """Poisson counts about `fraction` times those of an `expected_scan`."""
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    return scan.with_share(torch.poisson(scan.counts.mul(fraction).clamp_min_(0), generator), fraction)
