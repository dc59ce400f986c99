"""The layout of a twix file: its measurements, and the data blocks of each.

The structures are twixtools'. Its own reader keeps an object for every channel of every readout, so it is not used.
"""

import os
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from twixtools import hdr_def, mdh_def

from hybrid_recon.errors import InputError
from hybrid_recon.mri.io.mrd.layout import MAX_READOUTS
from hybrid_recon.mri.io.twix.first_bytes import has_table

_VD_HEADER, _VB_HEADER = np.dtype(mdh_def.Scan_header), np.dtype(mdh_def.VB17_header)
_CHANNEL_HEADER_BYTES = np.dtype(mdh_def.Channel_header).itemsize
_LENGTH_BITS = 2**25 - 1  # of a block's first word
_TRUNCATED = "is a truncated Siemens twix file: {}; copy it from the scanner again"


def decoded(content: bytes) -> str:
    """Newer consoles write UTF-8 and older ones Windows' Western code page, and one protocol may hold both."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        lines = content.split(b"\n")
        return "\n".join(map(decoded, lines)) if len(lines) > 1 else content.decode("cp1252", "replace")


def mask_of(*flags: str) -> int:
    return sum(1 << mdh_def.mask_dict[flag] for flag in flags)


_END, _PHYSIOLOGY = mask_of("ACQEND"), mask_of("SYNCDATA")


@dataclass(frozen=True)
class Measurement:
    """Its bytes in the file. Before VD, a file held one, and each channel of a readout had a whole header."""

    start: int
    end: int
    name: str = ""
    is_vb: bool = False

    def protocol_bytes(self, file: BinaryIO) -> int:
        file.seek(self.start)
        if self.start + (size := int.from_bytes(file.read(4), "little")) > self.end:
            raise InputError(_TRUNCATED.format("it ends within its protocol"))
        return size

    def blocks(self, file: BinaryIO) -> tuple[np.ndarray, list[int], bool]:
        """The header of each readout, where it starts, and whether the measurement ran to its end."""
        kind, start = _VB_HEADER if self.is_vb else _VD_HEADER, self.start + self.protocol_bytes(file)
        headers, starts, ended = bytearray(), list[int](), False
        for _ in range(MAX_READOUTS):
            file.seek(start)
            if start + kind.itemsize > self.end:
                break
            header = np.frombuffer(content := file.read(kind.itemsize), kind)[0]
            if ended := bool((flags := int(header["EvalInfoMask"])) & _END):
                break
            # The length that a readout gives itself is wrong if the scanner packed several together.
            size = int(header["FlagsAndDMALength"]) & _LENGTH_BITS if flags & _PHYSIOLOGY else self._block_bytes(header)
            if size < kind.itemsize or not (flags & _PHYSIOLOGY or header["UsedChannels"]):
                raise InputError(f"is a damaged Siemens twix file: the block at byte {start} is empty")
            if start + size > self.end:
                raise InputError(_TRUNCATED.format(f"the block at byte {start} is cut short"))
            if not flags & _PHYSIOLOGY:
                headers += content
                starts.append(start)
            start += size
        else:
            raise InputError(f"has over {MAX_READOUTS:,} readouts, more than can be read")
        return np.frombuffer(headers, kind), starts, ended

    def samples(self, file: BinaryIO, start: int, coils: int, count: int) -> np.ndarray:
        """Of the readout at `start`: flat float32 (coil, sample, part)."""
        file.seek(start + self._lead)
        channels = np.frombuffer(file.read(coils * (self._gap + 8 * count)), "<f4").reshape(coils, -1)
        return channels[:, self._gap // 4 :].ravel()

    def _block_bytes(self, header: np.ndarray) -> int:
        return self._lead + int(header["UsedChannels"]) * (self._gap + 8 * int(header["SamplesInScan"]))

    @property
    def _lead(self) -> int:
        return 0 if self.is_vb else _VD_HEADER.itemsize

    @property
    def _gap(self) -> int:
        return _VB_HEADER.itemsize if self.is_vb else _CHANNEL_HEADER_BYTES


def measurements(file: BinaryIO) -> list[Measurement]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if not has_table(start := file.read(hdr_def.MultiRaidFileHeader.itemsize)):
        return [Measurement(0, size, is_vb=True)]
    if len(start) < hdr_def.MultiRaidFileHeader.itemsize:
        raise InputError(_TRUNCATED.format("it ends within its table of measurements"))
    table, found = np.frombuffer(start, hdr_def.MultiRaidFileHeader)[0], []
    for entry in table["entry"][: table["hdr"]["count_"]]:
        # A measurement that was stopped may have no length.
        first, end = int(entry["off_"]), int(entry["off_"]) + int(entry["len_"]) if entry["len_"] else size
        if max(first, end) > size:
            raise InputError(_TRUNCATED.format(f"it declares {max(first, end)} bytes, and has {size}"))
        found.append(Measurement(first, end, decoded(entry["protName_"].split(b"\0")[0])))
    return found
