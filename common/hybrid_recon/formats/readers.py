"""Finding raw scans, and telling their formats apart."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import h5py

from hybrid_recon.core.scan import Scan
from hybrid_recon.ct.io.data_exchange import read_data_exchange
from hybrid_recon.ct.io.description import read_ct_description
from hybrid_recon.ct.io.dicom_ct_pd import is_ct_pd, read_ct_pd
from hybrid_recon.ct.io.rtk import geometry_beside, is_rtk_geometry, projections_beside, read_rtk
from hybrid_recon.errors import KINDS, InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.cfl import read_cfl_scan
from hybrid_recon.formats.description import DESCRIPTION_SUFFIXES, parse_description
from hybrid_recon.formats.files import find_file, reading, suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom
from hybrid_recon.formats.interfile import is_interfile
from hybrid_recon.formats.tensors import IMAGE_NOT_RAW
from hybrid_recon.mri.io.description import read_bare_kspace, read_mri_description
from hybrid_recon.mri.io.dynamic_description import read_dynamic_description
from hybrid_recon.mri.io.fastmri import read_fastmri
from hybrid_recon.mri.io.mrd.reader import read_mrd
from hybrid_recon.mri.io.radial_description import read_radial_description
from hybrid_recon.pet.io.description import read_interfile_scan, read_pet_description
from hybrid_recon.settings import suggestion

_HDF5 = (".h5", ".hdf5", ".mrd", ".ismrmrd")
_PICTURES = (".dcm", ".png", ".jpg", ".jpeg", ".tif", ".tiff")
_FORMATS = (
    "a scan description (.yaml, .json), ISMRMRD, fastMRI or Data Exchange (.h5), BART (.cfl), RTK (.xml), "
    "Interfile (.hs, .l.hdr), a DICOM-CT-PD folder or .npy"
)
_READERS: dict[str, Callable[[dict[str, Any], Path], Scan]] = {
    "mri": read_mri_description,
    "mri_radial": read_radial_description,
    "mri_dynamic": read_dynamic_description,
    "ct": read_ct_description,
    "pet": read_pet_description,
}


def load_scan(path: str | PathLike[str], *, dynamic: bool = False) -> Scan:
    """Reads a scan description, or a file of a known raw format. Raises `InputError` if it cannot.

    With `dynamic`, Cartesian ISMRMRD of several frames is read as `mri_dynamic`, which takes far less memory.
    """
    path = Path(path)
    if not path.exists() and (pair := path.parent / f"{path.name}.cfl").exists():
        path = pair  # BART names its files without their endings.
    suffix = suffix_of(path)
    with reading(path, "a raw scan"):
        if is_ct_pd(path):
            return read_ct_pd(path if path.is_dir() else path.parent)
        if path.is_dir():
            raise InputError(f"is a folder; name {_FORMATS}")
        if not path.stat().st_size:
            raise InputError("is empty")
        if suffix in DESCRIPTION_SUFFIXES:
            return _read_description(path)
        if suffix in _HDF5 or (suffix != ".mat" and h5py.is_hdf5(path)):
            return _read_hdf5(path, dynamic)
        if is_interfile(path):
            return read_interfile_scan(path)
        if suffix in (".cfl", ".hdr"):
            return read_cfl_scan(path)
        if suffix == ".npy":
            return read_bare_kspace(path)
        if suffix == ".xml" and is_rtk_geometry(path):
            return read_rtk(path)
        if suffix in IMAGE_SUFFIXES and (geometry := geometry_beside(path)) is not None:
            return read_rtk(geometry)
        if suffix in IMAGE_SUFFIXES + _PICTURES or is_dicom(path):
            raise InputError(IMAGE_NOT_RAW)
        if suffix in (".npz", ".mat"):
            raise InputError("holds bare arrays; name the data and its axes in a scan description, and give that")
        raise InputError(f"is not a known raw format; give {_FORMATS}")


def _read_description(path: Path) -> Scan:
    content = parse_description(path)
    if "kind" not in content:
        raise InputError(f"the key 'kind' is missing; choose from {', '.join(_READERS)}")
    kind = str(content["kind"]).lower()
    if kind not in KINDS:
        raise InputError(f"unknown kind '{kind}'; {suggestion(kind, KINDS)}")
    try:
        return _READERS[kind](content, path.parent)
    except InputError as error:
        raise InputError(str(error), path) from error


def _read_hdf5(path: Path, dynamic: bool) -> Scan:
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        if isinstance(file.get("kspace"), h5py.Dataset):
            return read_fastmri(file)
        if "exchange" in file:
            return read_data_exchange(file)
        groups = {name: item for name, item in file.items() if isinstance(item, h5py.Group) and "xml" in item}
        if "dataset" in groups or len(groups) == 1:
            return read_mrd(groups["dataset" if "dataset" in groups else next(iter(groups))], dynamic)
        if groups:
            raise InputError(f"holds several ISMRMRD datasets ({', '.join(groups)}); save each to a file of its own")
        raise InputError("is not ISMRMRD, fastMRI or Data Exchange; name its data in a description, as FILE:/dataset")


def named_files(candidates: Iterable[Path]) -> set[Path]:
    """The files that the descriptions and RTK geometries among `candidates` refer to, resolved."""
    named = set()
    for path in candidates:
        if suffix_of(path) in DESCRIPTION_SUFFIXES:
            # A broken description is reported when its turn comes to be loaded.
            with suppress(InputError), reading(path, "a scan description"):
                files = [locate(name, path.parent)[0] for name in _strings(parse_description(path))]
                named |= {file.resolve() for file in files}
                named |= {find_file(file.with_suffix(".cfl")).resolve() for file in files if suffix_of(file) == ".hdr"}
        elif is_rtk_geometry(path):
            with suppress(InputError):
                named.add(projections_beside(path).resolve())
    return named


def _strings(section: dict[str, Any]) -> Iterator[str]:
    for value in section.values():
        yield from _strings(value) if isinstance(value, dict) else [value] * isinstance(value, str)


def find_scans(folder: Path) -> list[Path]:
    """The raw scans directly in `folder`. A file or series that a description names is not a scan of its own."""
    if _is_series(folder):
        return [folder]
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    series, entries = [entry for entry in entries if _is_series(entry)], [entry for entry in entries if entry.is_file()]
    described = named_files(entries)
    endings = (*DESCRIPTION_SUFFIXES, *_HDF5, ".cfl", ".npy")
    candidates = [
        entry for entry in entries if suffix_of(entry) in endings or is_rtk_geometry(entry) or _is_sinogram(entry)
    ]
    return [entry for entry in candidates + series if entry.resolve() not in described and not _is_sidecar(entry)]


def _is_sinogram(path: Path) -> bool:
    return suffix_of(path) != ".hv" and is_interfile(path)


def _is_series(path: Path) -> bool:
    with suppress(InputError, OSError):
        return path.is_dir() and is_ct_pd(path)
    return False


def _is_sidecar(path: Path) -> bool:
    """Whether it is well-formed YAML or JSON that is about something else, such as a report or a protocol."""
    with suppress(InputError), reading(path, "a scan description"):
        return suffix_of(path) in DESCRIPTION_SUFFIXES and not parse_description(path).keys() & {"kind", "data", "axes"}
    return False
