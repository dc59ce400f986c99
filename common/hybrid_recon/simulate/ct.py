"""CT scans of an attenuation image."""

from dataclasses import replace

import numpy as np
import torch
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


def simulate_counts(line_integrals: Tensor, photons: float, rng: np.random.Generator) -> Tensor:
    """Poisson counts, of `photons` a ray where nothing is in the way."""
    return torch.from_numpy(rng.poisson(photons * np.exp(-line_integrals.double().numpy()))).float()
