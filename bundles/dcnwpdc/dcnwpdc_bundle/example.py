"""The built-in example: a head phantom, scanned with one coil at 6×, and the same head in another contrast."""

from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from hybrid_recon import ImageGrid
from hybrid_recon.bundle import head_phantom, save_example
from hybrid_recon.mri import plain_image, sampling_mask, simulate_kspace
from hybrid_recon.training import resample

_MATRIX = (224, 224)
_VOXEL_MM = [1.0, 1.0, 5.0]
_DESCRIPTION = f"""\
format: 1
kind: mri
data: scan.npz:kspace
axes: [ky, kx]
guide: scan.npz:guide
image:
  voxel_mm: {_VOXEL_MM}
"""


def write_example(folder: Path) -> Path:
    """Writes `scan.yaml`, its arrays and `truth.nii.gz` into `folder`, and returns the description's path."""
    rng = np.random.default_rng(0)
    t2 = head_phantom((2 * _MATRIX[0], 2 * _MATRIX[1]), rng)
    t1 = np.interp(t2.numpy(), [0, 0.08, 0.38, 0.55, 0.8, 0.9], [0, 0.06, 0.75, 0.55, 0.4, 0.15])
    guide = ndimage.shift(resample(torch.from_numpy(t1), _MATRIX).numpy(), (2, -1)).clip(0)  # The patient has moved.
    full = simulate_kspace(t2, rng, coils=1, snr=60, matrix=_MATRIX, phase=0.3)
    kspace = full.measured[0] * sampling_mask(_MATRIX, "random_1d", 6, rng, centre=20)
    arrays = {"kspace": kspace.numpy(), "guide": guide[None].astype(np.float32)}
    grid = ImageGrid.centred((*_MATRIX[::-1], 1), _VOXEL_MM)
    return save_example(folder, _DESCRIPTION, arrays, plain_image(full.truth)[None].numpy(), grid)
