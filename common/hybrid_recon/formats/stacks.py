"""Stacks of pictures, in one TIFF or in numbered files, of which only the rows that are asked for are read."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import tifffile

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size, find_file, reading, suffix_of

TIFF_SUFFIXES = (".tif", ".tiff")
PICTURE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".bmp")
MAX_FILES = 200_000


class StoredArray(Protocol):
    """An array that may still be in its file. It is indexed with one slice for each axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: tuple[slice, ...], /) -> np.ndarray: ...


def natural_order(path: Path) -> list[Any]:
    """A sort key by which `a_2` comes before `a_10`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", str(path).lower()))]


def is_pattern(path: Path) -> bool:
    return any(mark in str(path) for mark in "*?") and not find_file(path).exists()


def matching_files(pattern: Path) -> list[Path]:
    """In natural order. `*` and `?` are the only wildcards, and case makes no difference."""
    parts = pattern.parts
    first = next(index for index, part in enumerate(parts) if "*" in part or "?" in part)
    wanted = "".join(
        mark if mark in "*?" else f"[{mark.lower()}{mark.upper()}]" if mark.isalpha() else glob.escape(mark)
        for mark in re.sub(r"\*+", "*", "/".join(parts[first:]))
    )
    found = find_file(Path(*parts[:first])).glob(wanted)
    files = [file for file in found if file.is_file() and not file.name.startswith(".")]
    if len(files) > MAX_FILES:
        raise InputError(f"matches {len(files)} files, over the limit of {MAX_FILES:,}", pattern)
    return sorted(files, key=natural_order)


class TiffPages:
    """A TIFF, with the shape of its first series; or (page, row, column) if it was written a page at a time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with reading(path, "a TIFF"), tifffile.TiffFile(path) as tiff:
            series = tiff.series
            self._paged = len(series) > 1 and all(each.shape == series[0].shape for each in series)
            if (
                series[0].kind == "generic"
            ):  # It does not state its shape, so only its pages can show that some are lost.
                last = tiff.pages[-1].aspage()
                if not (last.dataoffsets and all(last.databytecounts)):
                    raise InputError(f"is damaged from page {len(tiff.pages)} on, or is still being copied")
                if not self._paged and any(each.shape[-2:] == series[0].shape[-2:] for each in series[1:]):
                    raise InputError("has pages of one size that are stored in different ways; it may be damaged")
            self.shape = (len(series),) * self._paged + tuple(series[0].shape)
            self.dtype = series[0].dtype
            # ImageJ writes one page's header only for a stack of over 4 GB.
            self._offset = None if self._paged else series[0].dataoffset
            self._stored_type = self.dtype.newbyteorder(tiff.byteorder)
            self._plain = self.shape[1:] == tiff.pages.first.shape and len(self.shape) == 3
            self._plain &= len(tiff.pages) == self.shape[0]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        with reading(self._path, "a TIFF"):
            if self._offset is not None:
                return np.array(
                    np.memmap(self._path, self._stored_type, "r", self._offset, self.shape)[index], self.dtype
                )
            with tifffile.TiffFile(self._path) as tiff:
                if self._plain or len(self.shape) == 2:
                    numbers = range(self.shape[0])[index[0]] if self._plain else [0]
                    pages = np.stack([_page_rows(tiff, number, index[-2])[:, index[-1]] for number in numbers])
                    return pages if self._plain else pages[0]
                check_size(self.shape, self.dtype.itemsize)
                return (np.stack([each.asarray() for each in tiff.series]) if self._paged else tiff.asarray())[index]


class PictureFiles:
    """Grey pictures of one size, as (file, row, column)."""

    def __init__(self, files: Sequence[Path]) -> None:
        self._files = files
        first = read_picture(files[0])
        self.shape, self.dtype = (len(files), *first.shape), first.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([read_picture(file, index[1], self.shape[1:])[:, index[2]] for file in self._files[index[0]]])


def read_picture(path: Path, rows: slice = slice(None), shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Those rows of a grey TIFF, PNG or BMP, which must have that `shape`."""

    def check(found: tuple[int, ...]) -> None:
        if len(found) != 2:
            raise InputError(f"has the shape {found}, and is not one grey picture")
        if shape not in (None, found):
            raise InputError(f"has the shape {found}, where the first file of its stack has {shape}")

    with reading(path, "a picture"):
        if suffix_of(path) not in TIFF_SUFFIXES:
            check((picture := _with_pillow(path)).shape)
            return picture[rows]
        with tifffile.TiffFile(path) as tiff:
            check(tiff.pages.first.shape)
            return _page_rows(tiff, 0, rows)


def _page_rows(tiff: tifffile.TiffFile, number: int, rows: slice) -> np.ndarray:
    page, file = tiff.pages[number].aspage(), tiff.filehandle
    assert page.dtype is not None
    check_size(page.shape, page.dtype.itemsize)
    (height, width), (first, stop, _) = page.shape, rows.indices(page.shape[0])
    if page.is_final:
        file.seek(page.dataoffsets[0] + first * width * page.dtype.itemsize)
        return file.read_array(page.dtype.newbyteorder(tiff.byteorder), (stop - first) * width).reshape(-1, width)
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:  # LZW, unless imagecodecs is installed
        return _with_pillow(Path(file.path), number)[rows]
    if page.is_tiled:
        return page.asarray()[rows]
    tall, strips = min(page.rowsperstrip, height), []
    for strip in range(first // tall, -(-stop // tall)):
        file.seek(page.dataoffsets[strip])
        strips.append(np.reshape(page.decode(file.read(page.databytecounts[strip]), strip)[0], (-1, width)))  # type: ignore[arg-type]
    return np.concatenate(strips)[first % tall :][: stop - first]


def _with_pillow(path: Path, page: int = 0) -> np.ndarray:
    from PIL import Image  # Few runs need it before the report.

    with Image.open(path) as picture:
        picture.seek(page)
        return np.asarray(picture.convert("L") if picture.mode == "P" else picture)
