"""The built-in example: a small breathing abdomen in 24 frames, each scanned with 4 coils at 8×."""

from pathlib import Path

import numpy as np

from hybrid_recon import ImageGrid
from hybrid_recon.bundle import save_example
from hybrid_recon.mri import FIELD_MM, Abdomen, dynamic_lines, simulate_dynamic

_SHAPE, _FRAMES, _FRAME_SECONDS = (32, 32, 12), 24, 5.0
_VOXEL_MM = np.divide(FIELD_MM, _SHAPE).tolist()
_DESCRIPTION = f"""\
format: 1
kind: mri_dynamic
data: scan.npz:readouts
axes: [readout, coil, kx]
lines: scan.npz:lines
frame_seconds: {_FRAME_SECONDS}
image:
  shape: {list(_SHAPE)}
  voxel_mm: {_VOXEL_MM}
"""


def write_example(folder: Path) -> Path:
    """Writes `scan.yaml`, its arrays and `truth.nii.gz` into `folder`, and returns the description's path."""
    rng, grid = np.random.default_rng(0), ImageGrid.centred(_SHAPE, _VOXEL_MM)
    abdomen = Abdomen.random(tuple(2 * size for size in _SHAPE[::-1]), _FRAME_SECONDS * np.arange(_FRAMES), rng)
    scan, truth = simulate_dynamic(abdomen.frame, dynamic_lines(_SHAPE[1:], _FRAMES, 8, rng), grid, rng, coils=4)
    return save_example(folder, _DESCRIPTION, {"readouts": scan.readouts, "lines": scan.lines}, truth.numpy(), grid)
