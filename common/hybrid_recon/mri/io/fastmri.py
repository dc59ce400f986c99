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
from hybrid_recon.mri.io.half_copied import checked, slabs_end_in_zeros
from hybrid_recon.mri.io.mrd.header import Encoding, parse_header


class FastMriReader(Reader):
    def recognises(self, path: Path) -> bool:
        return holds(path, "kspace", h5py.Dataset)

    def read(self, path: Path, options: ReadOptions) -> CartesianScan:
        with open_hdf5(path) as file:
            return read_fastmri(file)


def read_fastmri(file: h5py.File) -> CartesianScan:
    stored = file["kspace"]
    real = stored.dtype.kind in "fiu"
    if real and stored.shape[-1:] != (2,):
        raise InputError(
            f"its kspace of shape {stored.shape} holds real values. If real and imaginary parts take turns along an "
            "axis, save them as complex values, and name the axes in a scan description"
        )
    if len(shape := stored.shape[:-1] if real else stored.shape) not in (3, 4):
        raise InputError(f"its kspace has the shape {stored.shape}, not (slice, [coil,] readout, phase)")
    check_size(shape, 8)
    slices, *_, kx, ky = shape
    kspace = torch.empty(1, slices, shape[1] if len(shape) == 4 else 1, ky, kx, dtype=torch.complex64)
    for index in range(slices):
        plane = stored[index].astype(np.float32).view(np.complex64)[..., 0] if real else join_parts(stored[index])
        require_raw(plane)
        kspace[0, index] = as_complex_tensor(plane).mT
    header = parse_header(np.ravel(file["ismrmrd_header"][()])[0]) if "ismrmrd_header" in file else None
    grid = None if header is None else _grid(header.encodings[0], kx, ky, slices)
    cut_short = slabs_end_in_zeros(np.atleast_2d(kspace.mT.numpy().squeeze()))
    scan = CartesianScan(kspace, grid=grid, mask=_mask(file, kx, ky))
    if header is not None:
        facts = {key: value[0] if isinstance(value, list) else value for key, value in header.acquisition.items()}
        scan.acquisition = {key: value for key, value in facts.items() if isinstance(value, str) or 0 < value < np.inf}
    return checked(scan, cut_short)


def _mask(file: h5py.File, kx: int, ky: int) -> torch.Tensor | None:
    if "mask" not in file:
        return None
    shape = tuple(size for size in file["mask"].shape if size != 1)
    if shape not in ((ky,), (kx, ky)):
        raise InputError(f"its mask has the shape {file['mask'].shape}, which does not fit k-space of {kx} x {ky}")
    return torch.from_numpy(file["mask"][()].reshape(-1, ky).T != 0)


def _grid(encoding: Encoding, kx: int, ky: int, slices: int) -> ImageGrid:
    encoding.require_cartesian()
    matrix = np.array([kx, ky, 1])
    voxel_mm = [*(encoding.fov_mm / matrix)[:2], encoding.image_fov_mm[2]]
    return ImageGrid.centred([*encoding.image_shape(matrix)[:2], slices], voxel_mm)
