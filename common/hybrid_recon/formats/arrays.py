"""Bare arrays, as a scan description names them: `a.npy`, `a.npz:key`, `a.h5:/dataset`, `a.mat:variable` and so on."""

import math
import re
import struct
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.cfl import read_cfl
from hybrid_recon.formats.files import check_size, find_file, reading, suffix_of
from hybrid_recon.formats.hdf5 import HDF5_SUFFIXES, Hdf5Array, dataset_names, linked_files
from hybrid_recon.formats.hdf5_heaps import refuse_cut_heap
from hybrid_recon.formats.images import IMAGE_SUFFIXES, read_image
from hybrid_recon.formats.stacks import (
    PICTURE_SUFFIXES,
    TIFF_SUFFIXES,
    PictureFiles,
    StoredArray,
    TiffPages,
    is_pattern,
    matching_files,
    read_picture,
)
from hybrid_recon.formats.tensors import join_parts
from hybrid_recon.formats.text_table import TABLE_SUFFIXES, read_table
from hybrid_recon.settings import suggestion

_MAT_MATRIX, _MAT_COMPRESSED, _MAT_TYPES = 14, 15, 18
_WITH_KEY = re.compile(r"(.*\.(?:npz|h5|hdf5?|nxs?|mat)):(.*)", re.IGNORECASE)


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
    if is_pattern(path):
        return _whole(open_array(path, key))
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            with path.open("rb") as file:
                _check_npy(file, path.stat().st_size)
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        elif suffix == ".npz":
            array = _read_npz(path, key)
        elif suffix in HDF5_SUFFIXES:
            array = _whole(_open_hdf5(path, key))
        elif suffix == ".mat":
            array = _whole(_open_hdf5(path, key)).T if h5py.is_hdf5(path) else _read_mat(path, key)
        elif suffix in (".cfl", ".hdr"):
            array = read_cfl(path)
        elif suffix in TIFF_SUFFIXES:
            array = _whole(TiffPages(path))
        elif suffix in PICTURE_SUFFIXES:
            array = read_picture(path)
        elif suffix in TABLE_SUFFIXES:
            array = read_table(path).values
        elif suffix in IMAGE_SUFFIXES:
            array = read_image(path).T if suffix.startswith(".nii") else read_image(path)
        else:
            raise InputError("is not an array file: use .npy, .npz, .h5, .mat, .cfl, NIfTI, MetaImage, NRRD or TIFF")
        array = join_parts(array)
        if array.dtype.kind not in "biufc":
            raise InputError(f"holds values of type {array.dtype}, not numbers")
        return array


def open_array(path: Path, key: str | None = None) -> StoredArray:
    """As `read_array`, but NumPy, HDF5 and TIFF stay in their files. The files of a pattern are the first axis."""
    if is_pattern(path):
        return open_files(files_matching(path), key)
    if suffix_of(path) in HDF5_SUFFIXES + TIFF_SUFFIXES:
        with reading(path, f"a {suffix_of(path)} file"):
            stored = TiffPages(path) if suffix_of(path) in TIFF_SUFFIXES else _open_hdf5(path, key)
        if stored.dtype.kind in "biufc":
            return stored
    return read_array(path, key)


def files_matching(pattern: Path) -> list[Path]:
    if not (files := matching_files(pattern)):
        raise InputError("matches no file", pattern)
    return files


def open_files(files: Sequence[Path], key: str | None) -> StoredArray:
    """As one array, whose first axis is the files."""
    stored = _ArrayFiles(files, key)
    pictures = suffix_of(files[0]) in PICTURE_SUFFIXES and math.prod(stored.shape[1:-2]) == 1
    return PictureFiles(files) if pictures else stored


def files_of(path: Path, key: str | None) -> list[Path]:
    """All that reading it opens."""
    files = matching_files(path) if is_pattern(path) else [path] * path.exists()
    if files == [path] and path.is_file() and suffix_of(path) in HDF5_SUFFIXES and key:
        return files + linked_files(path, [key])
    return files


class _ArrayFiles:
    """Arrays of one shape, as (file, ...)."""

    def __init__(self, files: Sequence[Path], key: str | None) -> None:
        self._files, self._key = files, key
        first = open_array(files[0], key)
        self.shape, self.dtype = (len(files), *first.shape), first.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        parts = []
        for file in self._files[index[0]]:
            if (stored := open_array(file, self._key)).shape != self.shape[1:]:
                raise InputError(
                    f"has the shape {stored.shape}, where its stack's first file has {self.shape[1:]}", file
                )
            parts.append(np.array(stored[index[1:]]))
        return np.stack(parts)


def _whole(stored: StoredArray) -> np.ndarray:
    check_size(stored.shape, stored.dtype.itemsize)
    return stored[(slice(None),) * len(stored.shape)]


def _pick(key: str | None, keys: Iterable[str]) -> str:
    names = list(keys)
    if key is None:
        if len(names) != 1:
            raise InputError(f"holds {len(names)} arrays ({', '.join(names[:8])}); name one, as in FILE:KEY")
        return names[0]
    wanted = key.strip("/")
    spellings = (wanted.lower(), wanted.lower().replace(".", "/"))  # MATLAB writes a struct's field after a dot.
    matches = [name for name in names if name == wanted] or [name for name in names if name.lower() in spellings]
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


def _open_hdf5(path: Path, key: str | None) -> Hdf5Array:
    refuse_cut_heap(path)
    with h5py.File(path, "r") as file:
        try:
            named = key and file.get(key, getlink=True) is not None and not isinstance(file.get(key), h5py.Group)
        except (KeyError, RuntimeError):  # A group on the way is missing.
            named = False
        return Hdf5Array(path, key if key and named else _pick(key, dataset_names(file)))


def _read_mat(path: Path, key: str | None) -> np.ndarray:
    import scipy.io  # Few runs read MATLAB files.

    _check_mat(path)
    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    name = _pick(key and re.split(r"[./]", key.strip("/"))[0], variables)
    check_size(variables[name][0], 16)
    arrays = dict(_fields(name, scipy.io.loadmat(path, variable_names=[name])[name]))
    return np.asarray(arrays[_pick(key, arrays)])


def _check_mat(path: Path) -> None:
    """SciPy crashes the process on an element of type 0, which is what a half-copied file has."""
    with path.open("rb") as file:
        start = file.read(128)
        order = {b"IM": "<", b"MI": ">"}.get(start[126:]) if all(start[:4]) else None  # Version 4 has no elements.
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            if not 0 < kind % 2**16 <= _MAT_TYPES:
                raise InputError("is damaged, or is still being copied")
            if kind != _MAT_MATRIX and kind < 2**16:  # A matrix holds elements, and a tiny element lies in its tag.
                file.seek(size if kind == _MAT_COMPRESSED else size + -size % 8, 1)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The value itself, or all that a struct holds."""
    if not (isinstance(value, np.ndarray) and value.dtype.names and value.size == 1):
        yield name, value
        return
    for field in value.dtype.names:
        yield from _fields(f"{name}/{field}", value[field].item())
