"""A PETSIRD file as a raw format. The package and the rest of the reader are imported only to read one."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from hybrid_recon.errors import InputError, as_input_error
from hybrid_recon.formats.files import reading
from hybrid_recon.formats.readers import Reader, ReadOptions

if TYPE_CHECKING:
    from hybrid_recon.pet.io.counts import PetCounts
    from hybrid_recon.pet.scan import PetScan


class PetsirdReader(Reader):
    def recognises(self, path: Path) -> bool:
        return is_petsird(path)

    def read(self, path: Path, options: ReadOptions) -> "PetScan":
        from hybrid_recon.pet.io.physics import as_it_is

        return as_it_is(read_petsird(path), path)


def is_petsird(path: Path) -> bool:
    """Binary or NDJSON, whatever its ending."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(256)
    return start.startswith((b"yardl", b'{"yardl"')) and b'"PETSIRD"' in start


def read_petsird(path: Path) -> "PetCounts":
    if find_spec("petsird") is None:
        raise InputError("is PETSIRD, whose reader is an extra: pip install 'hybrid-recon[petsird]'", path)
    from hybrid_recon.pet.io.petsird.histogram import read_counts

    with reading(path, "PETSIRD"), as_input_error():
        return read_counts(path)
