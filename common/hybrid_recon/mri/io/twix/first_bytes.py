"""What the first 24 bytes of a twix file tell. It needs no twixtools, so any file can be asked."""

import struct

_MOST_MEASUREMENTS = 64  # the size of the table that leads a file since VD


def has_table(start: bytes) -> bool:
    """Since VD, a file starts with the number of its measurements, and then where the first one lies."""
    mark, count, offset = struct.unpack("<II8xQ", start[:24].ljust(24, b"\0"))
    return mark < 10000 and 0 < count <= _MOST_MEASUREMENTS and 0 < offset < 2**20 and not offset % 512


def is_twix(start: bytes) -> bool:
    """Before VD, a file starts with its protocol."""
    return has_table(start) or start[8:].startswith((b"Config\0", b"Meas", b"Dicom\0"))
