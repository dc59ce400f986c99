"""What the formats that store readouts one by one share: ISMRMRD, Siemens twix and Bruker."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import AbstractContextManager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.mri.io.pulseq.finding import sequences_beside, with_sequence

if TYPE_CHECKING:
    from hybrid_recon.mri.io.mrd.readouts import Readouts
    from hybrid_recon.mri.io.mrd.sources import Source

NO_NOISE_FILE = (
    "The header names a noise measurement that no file of its folder holds, so the coils were not whitened; a "
    "description can give `noise`."
)


class ReadoutReader(Reader):
    """Every path is shown to every reader, so what only reading needs is imported on use."""

    @abstractmethod
    def open(self, path: Path, measurement: int | None = None) -> AbstractContextManager[Source]:
        """`measurement` counts those of the file from 1. By default it is the one that the others serve."""

    def readouts(self, path: Path, source: Source) -> Readouts:
        from hybrid_recon.mri.io.mrd.readouts import Readouts

        return Readouts(source)

    def companions(self, path: Path) -> list[Path]:
        return sequences_beside(path)

    def read(self, path: Path, options: ReadOptions) -> Scan:
        from hybrid_recon.mri.io.mrd.assembly import assemble

        with self.open(path) as source:
            return assemble(self.readouts(path, with_sequence(source, path)), options.dynamic)


def chosen_measurement(measurement: int | None, count: int) -> int:
    """As an index; the last by default."""
    if measurement is not None and measurement > count:
        raise InputError(f"has no measurement {measurement}; it holds {count}")
    return (measurement or count) - 1


def require_extra(package: str, extra: str) -> None:
    if find_spec(package) is None:
        raise InputError(
            f"needs the package {package} to be read; install it with: pip install 'hybrid-recon[{extra}]'"
        )
