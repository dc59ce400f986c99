"""Streamed MRD: ISMRMRD's messages one after another, each led by a 16-bit number that says what it is."""

import math
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO, Protocol

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.mri.io.mrd.header import Header, parse_header
from hybrid_recon.mri.io.mrd.layout import HEAD, MAX_READOUTS
from hybrid_recon.mri.io.mrd.sources import Field

CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT = 1, 2, 3, 4, 5
READOUT, IMAGE, WAVEFORM, ARRAY = 1008, 1022, 1026, 1030
_CONFIG_FILE_BYTES = 1024
_VALUE_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by the format's number for each type
_MAX_HEADER_BYTES = 2**24
_MRD2 = b"yardl"


class _Bytes(Protocol):
    def read(self, size: int, /) -> bytes: ...


def is_stream(start: bytes) -> bool:
    """Of the first bytes of a file."""
    first = int.from_bytes(start[:2], "little")
    return start.startswith(_MRD2) or first in (CONFIG_FILE, CONFIG_TEXT, HEADER, TEXT, READOUT, IMAGE)


def stream_header(file: BinaryIO) -> Header:
    for kind, start, size in _messages(file):
        if kind == HEADER:
            if size > _MAX_HEADER_BYTES:
                raise InputError(f"its XML header is larger than the {_MAX_HEADER_BYTES >> 20} MiB allowed")
            file.seek(start + 4)
            return parse_header(file.read(size - 4))
    raise InputError("is an MRD stream with no header message, so its encoding is unknown; save the stream whole")


class StreamSource:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self.header = file, stream_header(file)
        heads, self._starts = bytearray(), []
        for kind, start, _ in _messages(file):
            if kind == READOUT:
                file.seek(start)
                heads += file.read(HEAD.itemsize)
                self._starts.append(start + HEAD.itemsize)
        self.heads = np.frombuffer(heads, HEAD)

    def rows(self, field: Field, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for row in np.flatnonzero(wanted).tolist():
            trajectory, data = readout_bytes(self.heads[row])
            self._file.seek(self._starts[row] + (trajectory if field == "data" else 0))
            yield row, np.frombuffer(self._file.read(data if field == "data" else trajectory), "<f4")


def readout_bytes(head: np.ndarray) -> tuple[int, int]:
    count = int(head["number_of_samples"])
    return 4 * count * int(head["trajectory_dimensions"]), 8 * count * int(head["active_channels"])


def _messages(file: BinaryIO) -> Iterator[tuple[int, int, int]]:
    """Each one's kind, and the start and size of its content."""
    end, start = file.seek(0, os.SEEK_END), 0
    file.seek(0)
    if file.read(len(_MRD2)) == _MRD2:
        raise InputError("is a stream of MRD version 2, which is not supported; convert it with mrd_to_ismrmrd")
    for _ in range(MAX_READOUTS):
        file.seek(start)
        try:
            if start == end or (kind := _unpack(file, "<H")[0]) == CLOSE:
                return
            size = content_bytes(file, kind)
        except EOFError:
            size = end
        if start + 2 + size > end:
            raise InputError(f"is a truncated MRD stream: the message at byte {start} is cut short; copy it again")
        yield kind, start + 2, size
        start += 2 + size
    raise InputError(f"is an MRD stream of over {MAX_READOUTS:,} messages, more than can be read")


def content_bytes(file: _Bytes, kind: int) -> int:
    """The size of a message after its kind. It reads as much of the message as tells that."""
    if kind == CONFIG_FILE:
        return _CONFIG_FILE_BYTES
    if kind in (CONFIG_TEXT, HEADER, TEXT):
        return 4 + _unpack(file, "<I")[0]
    if kind == READOUT:
        return HEAD.itemsize + sum(readout_bytes(np.frombuffer(_unpack(file, f"{HEAD.itemsize}s")[0], HEAD)[0]))
    if kind == WAVEFORM:
        return struct.calcsize(layout := "<28xHH8x") + 4 * math.prod(_unpack(file, layout))
    if kind == IMAGE:
        value, *shape, attributes = _unpack(file, layout := "<2xH12x3H12xH162xQ")
        return struct.calcsize(layout) + attributes + _value_bytes(value) * math.prod(shape)
    if kind == ARRAY:
        value, axes = _unpack(file, "<H2xB1x")
        return 6 + 8 * axes + _value_bytes(value) * math.prod(_unpack(file, f"<{axes}Q"))
    raise InputError(f"is a damaged MRD stream: it has a message of the unknown kind {kind}")


def _value_bytes(number: int) -> int:
    if number not in _VALUE_BYTES:
        raise InputError(f"is a damaged MRD stream: it has values of the unknown type {number}")
    return _VALUE_BYTES[number]


def _unpack(file: _Bytes, layout: str) -> tuple:
    if len(content := file.read(size := struct.calcsize(layout))) < size:
        raise EOFError
    return struct.unpack(layout, content)
