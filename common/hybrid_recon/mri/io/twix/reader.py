"""Siemens twix files (`meas_*.dat`) of the software lines VB, VD, VE and XA."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.mri.io.readout_reader import ReadoutReader, require_extra

if TYPE_CHECKING:
    from hybrid_recon.mri.io.mrd.sources import Source

MOST_MEASUREMENTS = 64  # the size of the table that leads a file since VD
_FIRST_BUFFER = b"Config\0"


def has_table(start: bytes) -> bool:
    """Of a file's first 24 bytes: the number of measurements, and then where the first one starts."""
    mark, count, offset = struct.unpack("<II8xQ", start[:24].ljust(24, b"\0"))
    return mark < 10000 and 0 < count <= MOST_MEASUREMENTS and 0 < offset < 2**20 and not offset % 512


class TwixReader(ReadoutReader):
    def recognises(self, path: Path) -> bool:
        if suffix_of(path) != ".dat" or not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(24)
        return has_table(start) or start[8:].startswith((_FIRST_BUFFER, b"Meas", b"Dicom\0"))

    @contextmanager
    def open(self, path: Path, measurement: int | None = None) -> Iterator[Source]:
        require_extra("twixtools", "siemens")
        from hybrid_recon.mri.io.twix.source import TwixSource

        with reading(path, "Siemens twix"), path.open("rb") as file:
            yield TwixSource(file, measurement)
