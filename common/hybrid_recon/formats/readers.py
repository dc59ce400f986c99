"""Finding raw scans, and telling their formats apart. `hybrid_recon.app.readers` holds the table of formats."""

from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Protocol

from hybrid_recon.core.scan import Scan
from hybrid_recon.core.torch_state import plain_torch
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.formats.hdf5 import is_hdf5
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom
from hybrid_recon.formats.table import FORMATS
from hybrid_recon.formats.tensors import IMAGE_NOT_RAW
from hybrid_recon.formats.unreadable import advice_for

_PICTURES = (".dcm", ".png", ".jpg", ".jpeg", ".tif", ".tiff")


@dataclass(frozen=True)
class ReadOptions:
    """What a caller of `load_scan` asked for. Each field is the argument of that name."""

    dynamic: bool = False


class Reader(Protocol):
    """One raw format. A subclass supplies `recognises` and `read`, and inherits the rest unless it needs its own."""

    @abstractmethod
    def recognises(self, path: Path) -> bool:
        """Whether a file or folder is of this format. It is asked of any path, so it should look at little."""

    @abstractmethod
    def read(self, path: Path, options: ReadOptions) -> Scan:
        """Raises `InputError` with the cause, if it cannot."""

    def stands_alone(self, path: Path) -> bool:
        """Whether a batch takes a path that `recognises` accepts as a scan; false for the other files of a set."""
        return True

    def companions(self, path: Path) -> Iterable[Path]:
        """The other files that `read` opens. A batch skips them, and a change to one makes a result out of date."""
        return ()


def load_scan(path: str | PathLike[str], *, dynamic: bool = False) -> Scan:
    """Reads a scan description, or a file or folder of a known raw format.

    Args:
        path: the scan.
        dynamic: reads Cartesian MRI of several frames as `mri_dynamic`, which takes far less memory.

    Returns:
        The measurements, with their geometry and any warnings.

    Raises:
        InputError: with the file and the cause, in one line.

    Example:
        >>> import numpy, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     numpy.save(path := Path(folder, "kspace.npy"), numpy.ones((4, 32, 24), complex))
        ...     load_scan(path).data.shape
        torch.Size([1, 4, 32, 24])
    """
    path = Path(path)
    if not path.exists() and (pair := path.parent / f"{path.name}.cfl").exists():
        path = pair  # BART names its files without their endings.
    with reading(path, "a raw scan"), plain_torch():
        if path.is_file() and not path.stat().st_size:
            raise InputError("is empty")
        if (reader := reader_of(path)) is None:
            raise InputError(_why_unknown(path))
        return reader.read(path, ReadOptions(dynamic))


def reader_of(path: Path) -> Reader | None:
    """The first of the table's readers that recognises it. Those of its ending go first, so that few are imported."""
    rows = sorted(FORMATS, key=lambda row: suffix_of(path) not in row.endings)
    return next((row.reader for row in rows if row.reader.recognises(path)), None)


def _why_unknown(path: Path) -> str:
    suffix, known = suffix_of(path), ", ".join(map(str, FORMATS))
    if (advice := advice_for(path)) is not None:
        return advice
    if path.is_dir():
        return f"is a folder of no known raw format; try `hybrid-recon inspect` on it, or name one of these: {known}"
    if is_hdf5(path):
        *others, last = (row.name for row in FORMATS if ".h5" in row.endings)
        return f"is not {', '.join(others)} or {last}; name its data in a description, as FILE:/dataset"
    if suffix in IMAGE_SUFFIXES + _PICTURES or is_dicom(path):
        return IMAGE_NOT_RAW
    if suffix in (".npz", ".mat"):
        return "holds bare arrays; name the data and its axes in a scan description, and give that"
    return f"is not a known raw format; give one of these: {known}"


def named_files(candidates: Iterable[Path]) -> set[Path]:
    """The companions of the scans among `candidates`, resolved."""
    named = set()
    for path in candidates:
        # A broken scan is reported when its turn comes to be loaded.
        with suppress(InputError), reading(path, "a raw scan"):
            if (reader := reader_of(path)) is not None and reader.stands_alone(path):
                named |= {file.resolve() for file in reader.companions(path)} - {path.resolve()}
    return named


def find_scans(folder: Path) -> list[Path]:
    """The raw scans directly in `folder`, files first; or the folder, if it is one. Companions are left out."""
    if is_scan(folder):
        return [folder]
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith("."))
    scans = sorted(filter(is_scan, entries), key=lambda entry: (entry.is_dir(), entry))
    named = named_files(scans)
    return [scan for scan in scans if scan.resolve() not in named]


def is_scan(path: Path) -> bool:
    """A damaged file with a raw format's ending counts too, so that a batch reports it."""
    with suppress(InputError), reading(path, "a raw scan"):
        if (reader := reader_of(path)) is not None:
            return reader.stands_alone(path)
    return path.is_file() and any(suffix_of(path) in row.endings for row in FORMATS if row.owns_endings)
