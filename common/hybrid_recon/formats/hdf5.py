"""What the raw formats in HDF5 share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.formats.hdf5_heaps import refuse_cut_heap

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")


def is_hdf5(path: Path) -> bool:
    """MATLAB's files are left out, since they hold bare arrays. A damaged file counts by its ending."""
    named = suffix_of(path) in (".h5", ".hdf5", ".nxs", ".nx", ".mrd", ".ismrmrd")
    return path.is_file() and (named or (suffix_of(path) != ".mat" and h5py.is_hdf5(path)))


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """For reading. Whatever goes wrong meanwhile is an `InputError` that names the file."""
    with reading(path, "HDF5"):
        refuse_cut_heap(path)
        with h5py.File(path, "r") as file:
            yield file


def holds(path: Path, name: str, kind: type = h5py.HLObject) -> bool:
    """Whether it is an HDF5 file with a group or dataset of that name."""
    if not is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return isinstance(file.get(name), kind)


class Hdf5Array:
    """A dataset that is read on demand, through any links and filters."""

    def __init__(self, path: Path, key: str) -> None:
        self._path, self._key = path, key
        with open_hdf5(path) as file:
            dataset = dataset_at(file, key)
            self.shape, self.dtype = dataset.shape, dataset.dtype
            for source in dataset.virtual_sources() if dataset.is_virtual else ():  # HDF5 would read zeros instead.
                own = Path(dataset.file.filename)
                other = own if source.file_name == "." else own.parent / source.file_name
                if fault := _fault_of(other, source.dset_name):
                    raise InputError(f"its {key} is partly in {other}, which {fault}")
            _load_filters(dataset)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        with open_hdf5(self._path) as file:
            return np.asarray(file[self._key][index])


def dataset_at(group: h5py.Group, key: str) -> h5py.Dataset:
    if isinstance(dataset := group.get(key), h5py.Dataset):
        return dataset
    refuse_broken_link(group, key)
    raise InputError(f"has no dataset {key}")


def refuse_broken_link(group: h5py.Group, key: str) -> None:
    """If `key`, or a group on the way to it, is a link to another file that leads nowhere."""
    parts = key.split("/")
    names = ["/".join(parts[:count]) for count in range(1, len(parts) + 1)]
    name = next((name for name in names if name and group.get(name) is None), None)
    link = name and group.get(name, getlink=True)
    if isinstance(link, h5py.SoftLink):
        link = group.get(link.path, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        fault = _fault_of(Path(group.file.filename).parent / link.filename, link.path) or "cannot be opened"
        raise InputError(f"its {name} is a link to {link.path} in {link.filename}, which {fault}")


def _fault_of(path: Path, key: str) -> str | None:
    """Why that cannot be read from a linked file, if it cannot."""
    if not path.exists():
        return "is missing"
    try:
        with h5py.File(path, "r") as file:
            return None if file.get(key) is not None else f"is damaged, or has no {key}"
    except (PermissionError, BlockingIOError):
        return "may not be read, or is still being written"
    except (OSError, RuntimeError):
        return "is truncated or damaged"


def files_behind(dataset: h5py.Dataset) -> list[Path]:
    """The file that holds it, which may be a linked one, and the sources of a virtual dataset."""
    own = Path(dataset.file.filename)
    names = {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else set()
    return [own, *(own.parent / name for name in sorted(names - {"."}))]


def linked_files(path: Path, keys: Iterable[str]) -> list[Path]:
    """Those behind the datasets of these names."""
    with open_hdf5(path) as file:
        datasets = (item for key in keys if isinstance(item := file.get(key), h5py.Dataset))
        return [source for dataset in datasets for source in files_behind(dataset)]


def dataset_names(group: h5py.Group) -> list[str]:
    """Of all datasets below it, with those that are linked."""
    names: list[str] = []
    group.visit_links(names.append)
    return [name for name in names if isinstance(group.get(name), h5py.Dataset)]


def text_of(value: Any) -> str:
    """An attribute or a dataset's value, in lower case."""
    first = np.ravel(value)[0] if np.size(value) else ""
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip().lower()


def _load_filters(dataset: h5py.Dataset) -> None:
    """The filters of a virtual dataset's sources are not known, so for one the plugins are loaded if they are there."""
    settings = dataset.id.get_create_plist()
    absent = not all(h5py.h5z.filter_avail(settings.get_filter(index)[0]) for index in range(settings.get_nfilters()))
    if absent or dataset.is_virtual:
        try:
            import hdf5plugin

            hdf5plugin.register(force=False)
        except ImportError as error:
            if absent:
                raise InputError("is compressed by a plugin; run `pip install 'hybrid-recon[ct]'`") from error
