"""The images that go with a scan, such as a guide or an attenuation map, with their place in the patient."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import read_array
from hybrid_recon.formats.files import suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom, read_affine, read_image
from hybrid_recon.formats.interfile import is_interfile
from hybrid_recon.formats.interfile_image import read_interfile_image

if TYPE_CHECKING:
    from hybrid_recon.formats.dicom_slices import Slices


def read_placed(path: Path, key: str | None, grid: ImageGrid) -> tuple[np.ndarray, np.ndarray]:
    """A volume (z, y, x), and its affine. A bare array has no header, and must lie on `grid`.

    An Interfile image has the scanner's axes and centre, which are taken to be the grid's.
    """
    if (series := read_series(path)) is not None:
        return series.volume, series.affine
    path = path.parent if is_dicom(path) else path
    if is_interfile(path):
        volume, in_scanner = read_interfile_image(path)
        steps = grid.affine[:3, :3] / grid.voxel_mm
        centre = (grid.affine @ [*(np.array(grid.shape) - 1) / 2, 1])[:3]
        affine = ImageGrid.placed(grid.shape, steps, np.zeros(3), centre).affine @ in_scanner
    elif path.is_dir() or suffix_of(path) in IMAGE_SUFFIXES:
        volume, affine = read_image(path), read_affine(path)
        if volume.size != np.prod(volume.shape[-3:]):
            raise InputError(f"holds several volumes, of the shape {volume.shape[::-1]}; give one", path)
        _check_affine(affine, path)
        volume = volume.reshape((1, 1, *volume.shape)[-3:])
    else:
        volume, affine, shape = read_array(path, key), grid.affine, grid.shape[::-1]
        if volume.squeeze().shape != tuple(size for size in shape if size > 1):
            raise InputError(f"has the shape {volume.shape}; a bare image must be (z, y, x) on the grid, {shape}", path)
        volume = volume.reshape(shape)
    with np.errstate(over="ignore"):
        return np.nan_to_num(
            (abs(volume) if np.iscomplexobj(volume) else volume).astype(np.float32), posinf=0, neginf=0
        ), affine


def read_series(path: Path) -> "Slices | None":
    """If `path` is a folder of DICOM slices, or one of them."""
    if not (folder := path.parent if is_dicom(path) else path).is_dir():
        return None
    from hybrid_recon.formats.dicom_slices import read_slices  # Only DICOM needs its imports.

    if (series := read_slices(folder)) is not None:
        _check_affine(series.affine, folder)
    return series


def _check_affine(affine: np.ndarray, path: Path) -> None:
    if not (np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e6):
        raise InputError("has a header that gives its voxels no size or direction", path)
