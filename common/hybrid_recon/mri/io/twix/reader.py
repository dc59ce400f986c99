"""Siemens twix files (`meas_*.dat`) of the software lines VB, VD, VE and XA."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.mri.io.readout_reader import ReadoutReader, require_extra
from hybrid_recon.mri.io.twix.first_bytes import is_twix

if TYPE_CHECKING:
    from hybrid_recon.mri.io.mrd.sources import Source


class TwixReader(ReadoutReader):
    def recognises(self, path: Path) -> bool:
        if suffix_of(path) != ".dat" or not path.is_file():
            return False
        with path.open("rb") as file:
            return is_twix(file.read(24))

    @contextmanager
    def open(self, path: Path, measurement: int | None = None) -> Iterator[Source]:
        require_extra("twixtools", "siemens")
        from hybrid_recon.mri.io.twix.source import TwixSource

        with reading(path, "Siemens twix"), path.open("rb") as file:
            yield TwixSource(file, measurement)
