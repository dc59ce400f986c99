"""A detector's frames, of which only the rows that are asked for are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from hybrid_recon.core.scratch import VALUES_AT_ONCE, keep_released, large_zeros
from hybrid_recon.errors import InputError
from hybrid_recon.formats.description import arrange
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.stacks import StoredArray

ORDER = ("energy", "view", "row", "column")
_BYTES_A_VALUE = 14  # while a scan is read and corrected


@dataclass(frozen=True)
class Window:
    """The part of each frame that is read: `rows` and all whole bins of columns, averaged over `binning` of each.

    Attributes:
        flipped: whether the stored rows, and the stored columns, run against ours.
        cropped: whether the user left rows out.
        columns: the stored ones that count; None for all.
        views: those that count, once all are read.
    """

    rows: range
    binning: tuple[int, int]
    flipped: tuple[bool, bool] = (False, False)
    cropped: bool = False
    columns: range | None = None
    views: slice = field(default_factory=lambda: slice(None))

    def of(self, frames: np.ndarray) -> np.ndarray:
        """Bins and flips (..., row, column), whose rows are `rows`. An axis of length one stays so."""
        if self.columns and frames.shape[-1] > 1:
            frames = frames[..., self.columns.start : self.columns.stop]
        for axis, factor, flip in zip((-2, -1), self.binning, self.flipped, strict=True):
            lines = np.moveaxis(frames, axis, -1)
            if factor > 1 and lines.shape[-1] > 1:
                stop = lines.shape[-1] // factor * factor
                lines = reduce(np.add, (lines[..., start:stop:factor] for start in range(factor))) / np.float32(factor)
            frames = np.moveaxis(lines[..., ::-1] if flip else lines, -1, axis)
        return frames


@dataclass(frozen=True)
class Frames:
    """A stored array as (energy, view, row, column).

    Attributes:
        axes: the name of each stored axis; None for one of length one that means nothing.
        chosen: the frames that count, rising; None for all.
    """

    stored: StoredArray
    axes: Sequence[str | None] = ORDER[1:]
    chosen: np.ndarray | None = None

    @classmethod
    def of(cls, array: np.ndarray | float | list[float]) -> Frames:
        """Of an array that is in that order, a number, or a number for each energy."""
        return cls(np.reshape(array, (-1, 1, 1, 1)) if np.ndim(array) < 4 else np.asarray(array), ORDER)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = dict(zip(self.axes, self.stored.shape, strict=True))
        sizes |= {} if self.chosen is None else {"view": len(self.chosen)}
        return tuple(int(sizes.get(axis, 1)) for axis in ORDER)

    def only(self, chosen: np.ndarray) -> Frames | None:
        return replace(self, chosen=chosen) if len(chosen) else None

    def read(self, window: Window) -> np.ndarray:
        """As float32, in which no difference of counts wraps round."""
        if self.stored.dtype.kind == "c":
            raise InputError(
                "holds complex values, which CT data never does; for k-space the kind is mri or mri_radial"
            )
        energies, views, rows, columns = self.shape
        wanted = window.rows if rows > 1 else range(1)
        binned = [
            max(size // factor, min(size, 1))
            for size, factor in zip(
                (len(wanted), min(len(window.columns or range(columns)), columns)), window.binning, strict=True
            )
        ]
        try:
            check_size((energies, views, *binned), _BYTES_A_VALUE, in_memory=False)
            check_size((energies, len(wanted), columns), 8)
        except InputError as error:
            raise InputError(f"{error.cause}; read a part of it with `rows` or `binning`") from error
        result = large_zeros((energies, views, *binned))
        keep_released(getattr(self.stored, "_mmap", None))
        chosen = np.arange(views) if self.chosen is None else self.chosen
        step, named = max(VALUES_AT_ONCE // (energies * len(wanted) * columns), 1), [a for a in self.axes if a]
        starts = np.union1d(np.arange(0, views, step), np.flatnonzero(np.diff(chosen) != 1) + 1)
        for start, stop in zip(starts, [*starts[1:], views], strict=True):
            index = {"view": slice(chosen[start], chosen[stop - 1] + 1), "row": slice(wanted.start, wanted.stop)}
            part = self.stored[tuple(index.get(axis or "", slice(None)) for axis in self.axes)]
            part = part.squeeze(tuple(place for place, axis in enumerate(self.axes) if axis is None))
            with np.errstate(all="ignore"):
                result[:, start:stop] = window.of(arrange(np.asarray(part, np.float32), named, ORDER))
        return result
