"""What the raw formats in HDF5 share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from hybrid_recon.formats.files import reading, suffix_of


def is_hdf5(path: Path) -> bool:
    """MATLAB's files are left out, since they hold bare arrays. A damaged file counts by its ending."""
    named = suffix_of(path) in (".h5", ".hdf5", ".mrd", ".ismrmrd")
    return path.is_file() and (named or (suffix_of(path) != ".mat" and h5py.is_hdf5(path)))


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """For reading. Whatever goes wrong meanwhile is an `InputError` that names the file."""
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        yield file


def holds(path: Path, name: str, kind: type = h5py.HLObject) -> bool:
    """Whether it is an HDF5 file with a group or dataset of that name."""
    if not is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return isinstance(file.get(name), kind)
