"""Bare arrays, as a scan description names them: `a.npy`, `a.npz:key`, `a.h5:/dataset`, `a.mat:variable` and so on."""

import math
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io
import tifffile

from hybrid_recon.errors import InputError
from hybrid_recon.formats.cfl import read_cfl
from hybrid_recon.formats.files import check_size, find_file, reading, suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, read_image
from hybrid_recon.formats.tensors import join_parts
from hybrid_recon.settings import suggestion

_WITH_KEY = re.compile(r"(.*\.(?:npz|h5|hdf5|mat)):(.*)", re.IGNORECASE)


def locate(name: str, folder: Path) -> tuple[Path, str | None]:
    """The file, relative to `folder`, and the key within it."""
    match = _WITH_KEY.fullmatch(name)
    file, key = (match[1], match[2].strip().replace("\\", "/") or None) if match else (name, None)
    return find_file(folder / file.replace("\\", "/")), key


def read_array(path: Path, key: str | None = None) -> np.ndarray:
    """A numeric array, with its axes as the format's usual reader shows them.

    That is BART's order for cfl, MATLAB's for mat, (x, y, z) for NIfTI, and (z, y, x) for MetaImage, NRRD and TIFF.
    A container that holds one array needs no `key`.
    """
    suffix = suffix_of(path)
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            with path.open("rb") as file:
                _check_npy(file, path.stat().st_size)
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        elif suffix == ".npz":
            array = _read_npz(path, key)
        elif suffix in (".h5", ".hdf5"):
            array = _read_hdf5(path, key)
        elif suffix == ".mat":
            array = _read_hdf5(path, key).T if h5py.is_hdf5(path) else _read_mat(path, key)
        elif suffix in (".cfl", ".hdr"):
            array = read_cfl(path)
        elif suffix in (".tif", ".tiff"):
            with tifffile.TiffFile(path) as tiff:
                check_size(tiff.series[0].shape, 8)
                array = tiff.asarray()
        elif suffix in IMAGE_SUFFIXES:
            array = read_image(path).T if suffix.startswith(".nii") else read_image(path)
        else:
            raise InputError("is not an array file: use .npy, .npz, .h5, .mat, .cfl, NIfTI, MetaImage, NRRD or TIFF")
        array = join_parts(array)
        if array.dtype.kind not in "biufc":
            raise InputError(f"holds values of type {array.dtype}, not numbers")
        return array


def _pick(key: str | None, keys: Iterable[str]) -> str:
    names = list(keys)
    if key is None:
        if len(names) != 1:
            raise InputError(f"holds {len(names)} arrays ({', '.join(names[:8])}); name one, as in FILE:KEY")
        return names[0]
    wanted = key.strip("/")
    matches = [name for name in names if name == wanted] or [name for name in names if name.lower() == wanted.lower()]
    if len(matches) != 1:
        raise InputError(f"has no array '{key}'; {suggestion(wanted, names)}")
    return matches[0]


def _check_npy(file: IO[bytes], stored_bytes: int) -> None:
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("holds pickled Python objects, which are never loaded")
    check_size(shape, dtype.itemsize)
    if (wanted := math.prod(shape) * dtype.itemsize) > stored_bytes - file.tell():
        raise InputError(f"is truncated: its header declares {wanted} bytes of data")


def _read_npz(path: Path, key: str | None) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        member = archive.getinfo(_pick(key, (name.removesuffix(".npy") for name in archive.namelist())) + ".npy")
        with archive.open(member) as file:
            _check_npy(file, member.file_size)
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)


def _read_hdf5(path: Path, key: str | None) -> np.ndarray:
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        dataset = file[_pick(key, names)]
        check_size(dataset.shape, dataset.dtype.itemsize)
        return np.asarray(dataset[()])


def _read_mat(path: Path, key: str | None) -> np.ndarray:
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    name = _pick(key, shapes)
    check_size(shapes[name], 16)
    return np.asarray(scipy.io.loadmat(path, variable_names=[name])[name])
