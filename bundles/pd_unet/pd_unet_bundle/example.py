"""The built-in example: a head phantom in the paper's fan beam, from every 8th of its 360 views."""

from pathlib import Path

import numpy as np
from torch.nn.functional import avg_pool2d

from hybrid_recon import ImageGrid
from hybrid_recon.bundle import save_example
from hybrid_recon.ct import WATER_PER_MM, ct_head_phantom, paper_geometry, simulate_counts, simulate_sinogram

_PHOTONS = 1_000_000
_DESCRIPTION = f"""\
format: 1
kind: ct
data: scan.npz:counts
axes: [view, column]
values: counts
photons: {_PHOTONS}
water_per_mm: {WATER_PER_MM}
geometry:
  beam: fan
  angles_deg: {{start: 0, step: 8}}
  source_to_center_mm: 400
  source_to_detector_mm: 550
  column_mm: 1
image:
  shape: [256, 256]
  voxel_mm: [1, 1]
"""


def write_example(folder: Path) -> Path:
    """Writes `scan.yaml`, its arrays and `truth.nii.gz` into `folder`, and returns the description's path."""
    rng, geometry = np.random.default_rng(0), paper_geometry("fan", field_mm=256).subset(slice(None, None, 8))
    fine = ct_head_phantom(512, rng)[None]
    counts = simulate_counts(simulate_sinogram(WATER_PER_MM * fine, geometry), _PHOTONS, rng)
    truth, grid = 1000 * avg_pool2d(fine, 2) - 1000, ImageGrid.centred(geometry.image_shape)
    return save_example(folder, _DESCRIPTION, {"counts": counts[:, 0].numpy()}, truth.numpy(), grid)
