"""A scan that is still arriving. Its messages lie in a file, from which any of its readouts can be read again."""

import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hybrid_recon.app.server.limits import Limits
from hybrid_recon.errors import InputError
from hybrid_recon.mri.io.mrd import stream
from hybrid_recon.mri.io.mrd.header import Header
from hybrid_recon.mri.io.mrd.layout import HEAD
from hybrid_recon.mri.io.mrd.sources import Field

_MOST_READOUTS = 2**21  # Their headers take 0.7 GB of memory.


@dataclass(frozen=True)
class Arrived:
    """Some of a spool's readouts, as a `Source`. `starts` is where each one's values lie in the file."""

    header: Header
    heads: np.ndarray
    starts: np.ndarray
    descriptor: int

    def rows(self, field: Field, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for row in np.flatnonzero(wanted).tolist():
            trajectory, data = stream.readout_bytes(self.heads[row])
            size, skipped = (data, trajectory) if field == "data" else (trajectory, 0)
            yield row, np.frombuffer(os.pread(self.descriptor, size, int(self.starts[row]) + skipped), "<f4")


class Spool:
    def __init__(self, folder: Path, limits: Limits) -> None:
        self._descriptor, name = tempfile.mkstemp(".mrd.partial", time.strftime("%Y%m%d-%H%M%S-"), folder)
        self._path, self._limits, self._size = Path(name), limits, 0
        self._heads, self._starts = bytearray(), list[int]()

    def __len__(self) -> int:
        return len(self._starts)

    def add(self, kind: int, message: bytearray) -> None:
        if self._size + len(message) > self._limits.scan_gb * 2**30 or len(self) == _MOST_READOUTS:
            raise InputError(f"is over {self._limits.scan_gb:g} GB or {_MOST_READOUTS:,} readouts, the server's limits")
        if os.write(self._descriptor, message) < len(message):
            os.ftruncate(self._descriptor, self._size)
            raise InputError("does not fit on the server's disk")
        if kind == stream.READOUT:
            self._heads += message[2 : 2 + HEAD.itemsize]
            self._starts.append(self._size + 2 + HEAD.itemsize)
        self._size += len(message)

    def source(self, header: Header, rows: list[int] | range) -> Arrived:
        heads = bytearray().join(self._heads[row * HEAD.itemsize : (row + 1) * HEAD.itemsize] for row in rows)
        return Arrived(
            header, np.frombuffer(heads, HEAD), np.array([self._starts[row] for row in rows]), self._descriptor
        )

    def close(self, keep: bool) -> str | None:
        """The name under which it was kept, as a stream that every command reads."""
        os.close(self._descriptor)
        if (
            keep
            and sum(file.stat().st_size for file in self._path.parent.glob("*.mrd")) + self._size
            <= self._limits.kept_gb * 2**30
        ):
            return self._path.rename(self._path.with_suffix("")).name
        self._path.unlink()
        return None
