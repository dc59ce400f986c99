"""Writes gzip on all cores. Each piece is compressed alone, and together they are one ordinary stream (RFC 1952)."""

import io
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
import torch

_PIECE = 2**20  # bytes
_HEADER = bytes([0x1F, 0x8B, 8, 0, 0, 0, 0, 0, 4, 255])  # without a name or a time, so equal images give equal files
_LAST_BLOCK = b"\x03\x00"
_FEW_REPEATS = 0.05  # of the float32 values


@contextmanager
def gzipped(file: BinaryIO) -> Iterator[io.RawIOBase]:
    """A stream into `file`, which can only be written, and only in order."""
    with ThreadPoolExecutor(threads := torch.get_num_threads()) as pool:
        yield (stream := _Stream(file, pool, 2 * threads))
        stream.finish()


class _Stream(io.RawIOBase):
    def __init__(self, file: BinaryIO, pool: ThreadPoolExecutor, ahead: int) -> None:
        self._file, self._pool, self._ahead = file, pool, ahead
        self._waiting, self._pieces, self._size, self._checksum = bytearray(), deque[Future[bytes]](), 0, 0
        file.write(_HEADER)

    def tell(self) -> int:
        return self._size

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        """NiBabel asks for the place where it already is."""
        return self._size if (offset, whence) == (self._size, io.SEEK_SET) else super().seek(offset, whence)

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        for start in range(0, len(view), _PIECE):
            self._waiting += view[start : start + _PIECE]
            if len(self._waiting) >= _PIECE:
                self._hand_over(self._ahead)
        self._size += len(view)
        return len(view)

    def finish(self) -> None:
        self._hand_over(0)
        self._file.write(_LAST_BLOCK + struct.pack("<II", self._checksum, self._size % 2**32))

    def _hand_over(self, ahead: int) -> None:
        piece, self._waiting = self._waiting, bytearray()
        self._pieces.append(self._pool.submit(_deflated, piece))
        self._checksum = zlib.crc32(piece, self._checksum)
        while len(self._pieces) > ahead:
            self._file.write(self._pieces.popleft().result())


def _deflated(piece: bytearray) -> bytes:
    """Noisy values repeat nothing, and the search for repeats would take most of the time."""
    values = np.frombuffer(piece, np.uint32, len(piece) // 4)
    noisy = np.count_nonzero((values[1:] == values[:-1]) & (values[1:] != 0)) < _FEW_REPEATS * len(values)
    compressor = zlib.compressobj(1, wbits=-15, strategy=zlib.Z_RLE if noisy else zlib.Z_DEFAULT_STRATEGY)
    return compressor.compress(piece) + compressor.flush(zlib.Z_SYNC_FLUSH)
