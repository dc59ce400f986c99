"""Refuses an HDF5 file whose zeros, from a copy that did not finish, begin inside a heap. The library never returns
from reading such a heap, which is where strings and the samples of ISMRMRD lie."""

import mmap
import struct
from functools import lru_cache
from pathlib import Path

from hybrid_recon.errors import InputError

_SIGNATURE = b"GCOL\x01\0\0\0"
_HEAD = 16  # bytes, of a heap and of each object in it
_LARGEST_HEAP = 2**26
_RUN = 2**20


def refuse_cut_heap(path: Path) -> None:
    status = path.stat()
    if status.st_size and _has_cut_heap(path, status.st_size, status.st_mtime_ns):
        raise InputError("ends in zeros, as a file does that is still being copied; copy it again", path)


@lru_cache(256)
def _has_cut_heap(path: Path, size: int, modified: int) -> bool:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        written = size
        while written and not (last := content[max(written - _RUN, 0) : written].rstrip(b"\0")):
            written = max(written - _RUN, 0)
        written = written and max(written - _RUN, 0) + len(last)
        if size - written < _HEAD:
            return False
        start = content.rfind(_SIGNATURE, max(written - _LARGEST_HEAP, 0), written + len(_SIGNATURE))
        if not 0 <= start <= size - _HEAD:
            return False
        end, at = min(start + struct.unpack_from("<Q", content, start + 8)[0], size), start + _HEAD
        for _ in range(2**16):  # An object's number has 16 bits.
            if at + _HEAD > end:
                break
            number, length = struct.unpack_from("<H6xQ", content, at)
            if not number:  # The free space, whose length includes its own head.
                return length < end - at
            at += _HEAD + length + -length % 8
    return False
