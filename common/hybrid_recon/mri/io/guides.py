"""The guide of a Cartesian scan: an image, or a fully sampled scan."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import read_array
from hybrid_recon.formats.files import suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom
from hybrid_recon.formats.placed_images import read_placed
from hybrid_recon.formats.readers import load_scan
from hybrid_recon.mri.cartesian.scan import CartesianScan


def read_guide(path: Path, key: str | None, grid: ImageGrid) -> tuple[np.ndarray, np.ndarray]:
    """A magnitude volume (z, y, x) and its affine. A bare array of real values must lie on `grid`."""
    if path.is_dir() or is_dicom(path) or suffix_of(path) in IMAGE_SUFFIXES or _is_bare_image(path, key):
        return read_placed(path, key, grid)
    scan = load_scan(path)
    if not isinstance(scan, CartesianScan) or not scan.fully_sampled:
        raise InputError("is not an image or a fully sampled Cartesian scan, so it cannot guide", path)
    # A bare array of k-space says nothing of its voxels.
    bare = suffix_of(path) in (".npy", ".cfl") and scan.grid.shape == grid.shape
    return scan.first_plain_image().numpy(), (grid if bare else scan.grid).affine


def _is_bare_image(path: Path, key: str | None) -> bool:
    if key is not None or suffix_of(path) in (".npz", ".mat", ".tif", ".tiff"):
        return True
    with suppress(InputError):
        return suffix_of(path) == ".npy" and not np.iscomplexobj(read_array(path))
    return False
