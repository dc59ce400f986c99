"""CT scans of an attenuation image."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.operators import XrayGeometry, XrayProjector

WATER_PER_MM = 0.0192  # near 70 keV


def simulate_sinogram(fine: Tensor, geometry: XrayGeometry, rays_per_column: int = 2) -> Tensor:
    """Line integrals (view, row, column) of attenuation (z, y, x) in 1/mm.

    `fine` covers the geometry's field of view with more voxels than its grid has, so that the data does not come from
    the model that reconstructs it. Each column averages several rays across its width.
    """
    shape = fine.shape[2], fine.shape[1], fine.shape[0]
    x, y, z = (np.array(geometry.voxel_mm) * geometry.image_shape / shape).tolist()
    columns, column_mm = geometry.columns * rays_per_column, geometry.column_mm / rays_per_column
    refined = replace(geometry, image_shape=shape, voxel_mm=(x, y, z), columns=columns, column_mm=column_mm)
    return XrayProjector(refined)(fine).unflatten(-1, (-1, rays_per_column)).mean(-1)


def simulate_long_object(fine: Tensor, geometry: XrayGeometry) -> Tensor:
    """As `simulate_sinogram`, of slices that go on beyond the image. For a cone they, and its rows, are also halved."""
    if geometry.beam != "cone":
        return simulate_sinogram(fine, geometry)
    (nx, ny, nz), (dx, _, dz) = geometry.image_shape, geometry.voxel_mm
    farthest = 1 + nx * dx / 2 / geometry.source_to_center_mm
    reach = np.abs(geometry.heights).max() + farthest * geometry.rows * geometry.row_mm / geometry.magnification / 2
    extra = max(math.ceil(reach / dz - nz / 2), 0)
    longer = fine[(torch.arange(-2 * extra, 2 * (nz + extra)) // 2).clamp(0, nz - 1)]
    refined = replace(
        geometry, image_shape=(nx, ny, nz + 2 * extra), rows=2 * geometry.rows, row_mm=geometry.row_mm / 2
    )
    return simulate_sinogram(longer, refined).unflatten(1, (-1, 2)).mean(2)


def spread_over_columns(values: Tensor, share: float) -> Tensor:
    """As a scintillator does: each column hands that share of its value to each of its two neighbours."""
    return torch.from_numpy(ndimage.convolve1d(values.numpy(), [share, 1 - 2 * share, share])) if share else values


def simulate_counts(
    line_integrals: Tensor,
    photons: float | np.ndarray,
    rng: np.random.Generator,
    electronic_noise: float = 0.0,
    spread: float = 0.0,
) -> Tensor:
    """Poisson counts, of `photons` a ray where nothing is in the way, plus Gaussian noise of that deviation.

    For `spread`, see `spread_over_columns`.
    """
    counts = rng.poisson(photons * np.exp(-line_integrals.double().numpy())).astype(np.float32)
    counts = spread_over_columns(torch.from_numpy(counts), spread).numpy()
    if electronic_noise:
        counts += electronic_noise * rng.standard_normal(counts.shape, np.float32)
    return torch.from_numpy(counts)
