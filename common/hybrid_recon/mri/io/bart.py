"""K-space in BART's files, by the meaning that BART gives each dimension."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.cfl import DIMENSIONS, read_cfl
from hybrid_recon.formats.files import find_file, stem_of, suffix_of
from hybrid_recon.formats.interfile import is_interfile
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.formats.tensors import as_complex_tensor
from hybrid_recon.mri.calibration.sampling import look_like_spokes
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.bart_radial import (
    all_dimensions,
    first_block,
    is_trajectory,
    read_bart_traced,
    trajectory_beside,
)
from hybrid_recon.mri.io.half_copied import checked, ends_in_zeros

_READ, _PHASE, _PARTITION, _COIL, _MAPS, _SLICE, _AVERAGE = 0, 1, 2, 3, 4, 13, 14


class BartReader(Reader):
    def recognises(self, path: Path) -> bool:
        return suffix_of(path) in (".cfl", ".hdr") and path.is_file() and not is_interfile(path)

    def read(self, path: Path, options: ReadOptions) -> Scan:
        array = all_dimensions(read_cfl(path))
        cut_short = ends_in_zeros(array)
        if (trajectory := trajectory_beside(path, array.shape)) is not None:
            return checked(read_bart_traced(array, all_dimensions(read_cfl(trajectory))), cut_short)
        if is_trajectory(array):
            raise InputError("is a BART trajectory; give the k-space that lies beside it")
        if array.shape[_READ] == 1 and look_like_spokes(first_block(array, 4)[0].transpose(1, 2, 0)):
            raise InputError(f"holds radial spokes; put their trajectory beside it, as {stem_of(path)}_traj.cfl")
        return checked(read_cfl_scan(path), cut_short)

    def stands_alone(self, path: Path) -> bool:
        return suffix_of(path) == ".cfl"

    def companions(self, path: Path) -> list[Path]:
        files = [path]
        with suppress(InputError):
            files += filter(None, [trajectory_beside(path, all_dimensions(read_cfl(path)).shape)])
        return [find_file(file.with_suffix(ending)) for file in files for ending in (".cfl", ".hdr")]


def read_cfl_scan(path: Path) -> CartesianScan:
    """Cartesian k-space. Averages are averaged, and echoes, times and the like become frames."""
    array = all_dimensions(read_cfl(path))
    if array.shape[_MAPS] > 1:
        raise InputError("has several sets along BART's maps dimension, so it holds coil maps or images, not k-space")
    if array.shape[_AVERAGE] > 1:
        counts = np.count_nonzero(array, axis=_AVERAGE, keepdims=True).astype(np.float32)
        array = array.sum(_AVERAGE, keepdims=True) / np.maximum(counts, 1)
    volumetric = array.shape[_PARTITION] > 1
    inner = [_PARTITION if volumetric else _SLICE, _COIL, _PHASE, _READ]
    array = array.transpose([axis for axis in reversed(range(DIMENSIONS)) if axis not in inner] + inner)
    return CartesianScan(as_complex_tensor(array).view(-1, *array.shape[-4:]), volumetric=volumetric)
