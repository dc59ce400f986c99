"""fastMRI's HDF5 files: `kspace` of (slice, [coil,] readout, phase), and maybe `mask` and `ismrmrd_header`."""

from pathlib import Path

import h5py
import numpy as np
import torch

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.hdf5 import holds, open_hdf5
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.formats.tensors import as_complex_tensor, join_parts, require_raw
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.mrd.header import parse_encodings


class FastMriReader(Reader):
    def recognises(self, path: Path) -> bool:
        return holds(path, "kspace", h5py.Dataset)

    def read(self, path: Path, options: ReadOptions) -> CartesianScan:
        with open_hdf5(path) as file:
            return read_fastmri(file)


def read_fastmri(file: h5py.File) -> CartesianScan:
    stored = file["kspace"]
    if stored.ndim not in (3, 4):
        raise InputError(f"its kspace has the shape {stored.shape}, not (slice, [coil,] readout, phase)")
    check_size(stored.shape, 8)
    slices, *_, kx, ky = stored.shape
    kspace = torch.empty(1, slices, stored.shape[1] if stored.ndim == 4 else 1, ky, kx, dtype=torch.complex64)
    for index in range(slices):
        plane = join_parts(stored[index])
        require_raw(plane)
        kspace[0, index] = as_complex_tensor(plane).mT
    return CartesianScan(kspace, grid=_grid(file, kx, ky, slices), mask=_mask(file, kx, ky))


def _mask(file: h5py.File, kx: int, ky: int) -> torch.Tensor | None:
    if "mask" not in file:
        return None
    shape = tuple(size for size in file["mask"].shape if size != 1)
    if shape not in ((ky,), (kx, ky)):
        raise InputError(f"its mask has the shape {file['mask'].shape}, which does not fit k-space of {kx} x {ky}")
    return torch.from_numpy(file["mask"][()].reshape(-1, ky).T != 0)


def _grid(file: h5py.File, kx: int, ky: int, slices: int) -> ImageGrid | None:
    if "ismrmrd_header" not in file:
        return None
    encoding = parse_encodings(np.ravel(file["ismrmrd_header"][()])[0])[0]
    encoding.require_cartesian()
    matrix = np.array([kx, ky, 1])
    voxel_mm = [*(encoding.fov_mm / matrix)[:2], encoding.image_fov_mm[2]]
    return ImageGrid.centred([*encoding.image_shape(matrix)[:2], slices], voxel_mm)
