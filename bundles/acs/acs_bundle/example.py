"""The built-in example: a head phantom, scanned with 8 coils at 4×."""

from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.io.files import replacing
from hybrid_recon.io.images import write_nifti
from hybrid_recon.operators.coils import plain_image
from hybrid_recon.scans import ImageGrid
from hybrid_recon.simulate import head_phantom, sampling_mask, simulate_kspace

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
    description, arrays, truth = (folder / name for name in ("scan.yaml", "scan.npz", "truth.nii.gz"))
    for path in (description, arrays, truth):
        if path.exists():
            raise InputError("would be overwritten; choose another folder", path)
    rng = np.random.default_rng(0)
    full = simulate_kspace(head_phantom(_MATRIX, rng), rng, coils=8, snr=40)
    kspace = full.measured * sampling_mask(_MATRIX, "random_1d", 4, rng, centre=20)
    with replacing(arrays) as path:
        np.savez(path, kspace=kspace.numpy(), noise=np.asarray(full.noise))
    with replacing(truth) as path:
        grid = ImageGrid.centred((*_MATRIX[::-1], 1), _VOXEL_MM)
        write_nifti(path, plain_image(full.truth)[None].numpy(), grid.affine)
    with replacing(description) as path:
        path.write_text(_DESCRIPTION, "utf-8")
    return description
