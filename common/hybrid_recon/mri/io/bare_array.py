"""Cartesian k-space in a `.npy` file that has no description."""

from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import read_array
from hybrid_recon.formats.files import suffix_of
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.formats.tensors import as_complex_tensor, require_raw
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.half_copied import checked, ends_in_zeros


class BareKspaceReader(Reader):
    def recognises(self, path: Path) -> bool:
        return suffix_of(path) == ".npy" and path.is_file()

    def read(self, path: Path, options: ReadOptions) -> CartesianScan:
        return read_bare_kspace(path)


def read_bare_kspace(path: Path) -> CartesianScan:
    """A complex array of ([slice,] [coil,] ky, kx)."""
    array = read_array(path)
    require_raw(array)
    if not 2 <= array.ndim <= 4 or (array.ndim > 2 and array.shape[-3] > min(64, *array.shape[-2:])):
        raise InputError(
            f"its shape {array.shape} is not ([slice,] [coil,] ky, kx); name its axes in a scan description"
        )
    cut_short = ends_in_zeros(array)
    scan = CartesianScan(as_complex_tensor(array).view((1,) * (5 - array.ndim) + array.shape))
    assumed = ", ".join(("slice", "coil", "ky", "kx")[-array.ndim :])
    scan.warnings.append(f"With no scan description, the axes were taken as ({assumed}) and the voxels as 1 mm.")
    return checked(scan, cut_short)
