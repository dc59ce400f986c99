"""The built-in example: four slices of a head phantom in a fan beam, at 10,000 photons a ray."""

from pathlib import Path

import numpy as np
from torch.nn.functional import avg_pool2d

from hybrid_recon import ImageGrid
from hybrid_recon.bundle import save_example
from hybrid_recon.ct import (
    WATER_PER_MM,
    clinical_scanner,
    ct_head_phantom,
    describe_geometry,
    simulate_counts,
    simulate_sinogram,
)

_SIDE, _SLICES, _PHOTONS, _ELECTRONIC_NOISE = 192, 4, 10_000, 3.0
_DESCRIPTION = f"""\
format: 1
kind: ct
data: scan.npz:counts
axes: [view, row, column]
values: counts
photons: {_PHOTONS}
electronic_noise: {_ELECTRONIC_NOISE}
water_per_mm: {WATER_PER_MM}
"""


def write_example(folder: Path) -> Path:
    """Writes `scan.yaml`, its arrays and `truth.nii.gz` into `folder`, and returns the description's path."""
    rng, geometry = np.random.default_rng(0), clinical_scanner("fan", _SIDE, _SLICES, (1.2, 2.0), 360)
    fine = ct_head_phantom(2 * _SIDE, rng).expand(_SLICES, -1, -1)
    counts = simulate_counts(simulate_sinogram(WATER_PER_MM * fine, geometry), _PHOTONS, rng, _ELECTRONIC_NOISE)
    truth, grid = 1000 * avg_pool2d(fine, 2) - 1000, ImageGrid.centred(geometry.image_shape, geometry.voxel_mm)
    return save_example(
        folder, _DESCRIPTION + describe_geometry(geometry), {"counts": counts.numpy()}, truth.numpy(), grid
    )
