"""Cartesian k-space in BART's files, by the meaning that BART gives each dimension."""

from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.cfl import DIMENSIONS, read_cfl
from hybrid_recon.formats.files import find_file, suffix_of
from hybrid_recon.formats.interfile import is_interfile
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.formats.tensors import as_complex_tensor
from hybrid_recon.mri.cartesian.scan import CartesianScan

_READ, _PHASE, _PARTITION, _COIL, _MAPS, _SLICE, _AVERAGE = 0, 1, 2, 3, 4, 13, 14


class BartReader(Reader):
    def recognises(self, path: Path) -> bool:
        return suffix_of(path) in (".cfl", ".hdr") and path.is_file() and not is_interfile(path)

    def read(self, path: Path, options: ReadOptions) -> CartesianScan:
        return read_cfl_scan(path)

    def stands_alone(self, path: Path) -> bool:
        return suffix_of(path) == ".cfl"

    def companions(self, path: Path) -> list[Path]:
        return [find_file(path.with_suffix(ending)) for ending in (".cfl", ".hdr")]


def read_cfl_scan(path: Path) -> CartesianScan:
    """Cartesian k-space. Averages are averaged, and echoes, times and the like become frames."""
    array = read_cfl(path)
    array = array.reshape(array.shape + (1,) * (DIMENSIONS - array.ndim), order="F")
    if array.shape[_MAPS] > 1:
        raise InputError("has several sets along BART's maps dimension, so it holds coil maps or images, not k-space")
    if array.shape[_AVERAGE] > 1:
        counts = np.count_nonzero(array, axis=_AVERAGE, keepdims=True).astype(np.float32)
        array = array.sum(_AVERAGE, keepdims=True) / np.maximum(counts, 1)
    volumetric = array.shape[_PARTITION] > 1
    inner = [_PARTITION if volumetric else _SLICE, _COIL, _PHASE, _READ]
    array = array.transpose([axis for axis in reversed(range(DIMENSIONS)) if axis not in inner] + inner)
    return CartesianScan(as_complex_tensor(array).view(-1, *array.shape[-4:]), volumetric=volumetric)
