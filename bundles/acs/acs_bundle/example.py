"""The built-in example: a head phantom, scanned with 8 coils at 4×."""

from pathlib import Path

import numpy as np

from hybrid_recon import ImageGrid
from hybrid_recon.bundle import head_phantom, save_example
from hybrid_recon.mri import plain_image, sampling_mask, simulate_kspace

_MATRIX = (224, 224)
_VOXEL_MM = [1.0, 1.0, 5.0]
_DESCRIPTION = f"""\
format: 1
kind: mri
data: scan.npz:kspace
axes: [coil, ky, kx]
noise: scan.npz:noise
image:
  voxel_mm: {_VOXEL_MM}
"""


def write_example(folder: Path) -> Path:
    """Writes `scan.yaml`, its arrays and `truth.nii.gz` into `folder`, and returns the description's path."""
    rng = np.random.default_rng(0)
    full = simulate_kspace(head_phantom(_MATRIX, rng), rng, coils=8, snr=40)
    kspace = full.measured * sampling_mask(_MATRIX, "random_1d", 4, rng, centre=20)
    arrays = {"kspace": kspace.numpy(), "noise": np.asarray(full.noise)}
    grid = ImageGrid.centred((*_MATRIX[::-1], 1), _VOXEL_MM)
    return save_example(folder, _DESCRIPTION, arrays, plain_image(full.truth)[None].numpy(), grid)
