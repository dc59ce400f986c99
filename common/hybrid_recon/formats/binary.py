"""Frames in files that hold only numbers, after a header that is skipped."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from hybrid_recon.errors import InputError
from hybrid_recon.formats.description import Count, Section, lower
from hybrid_recon.formats.files import reading

BINARY_SUFFIXES = (".raw", ".bin", ".dat", ".img", ".prj", "")


class BinarySection(Section):
    """The layout of such a file.

    Attributes:
        type, frame, byte_order, header_bytes: For headerless files: a type such as `uint16`, [rows, columns], `little`
            or `big`, and the bytes to skip in each file.
    """

    type: Annotated[
        Literal["uint8", "uint16", "int16", "uint32", "int32", "float32", "float64"], BeforeValidator(lower)
    ]
    frame: Annotated[list[Count], Field(min_length=2, max_length=2)]
    byte_order: Annotated[Literal["little", "big"], BeforeValidator(lower)] = "little"
    header_bytes: Annotated[int, Field(ge=0)] = 0


class BinaryFrames:
    """(frame, row, column): those of each file in turn."""

    def __init__(self, files: Sequence[Path], layout: BinarySection) -> None:
        self.dtype, self._layout, self._frames = np.dtype(layout.type), layout, list[tuple[Path, int]]()
        self._bytes = math.prod(layout.frame) * self.dtype.itemsize
        for file in files:
            with reading(file, "binary frames"):
                count, left = divmod(file.stat().st_size - layout.header_bytes, self._bytes)
            if left or not 0 < count < 2**20:
                raise InputError(
                    f"has {file.stat().st_size} bytes, which are not {layout.header_bytes} of header and up to a "
                    f"million whole frames of {self._bytes}; check `binary`, and that it was copied to its end",
                    file,
                )
            self._frames += [(file, layout.header_bytes + frame * self._bytes) for frame in range(count)]
        self.shape = (len(self._frames), *layout.frame)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        stored = self.dtype.newbyteorder("<" if self._layout.byte_order == "little" else ">")
        frames = [
            np.array(np.memmap(file, stored, "r", start, self.shape[1:])[index[1:]], self.dtype)
            for file, start in self._frames[index[0]]
        ]
        return np.stack(frames)
