"""Arrays that may be larger than the memory. Those over `LARGEST_IN_MEMORY` lie in nameless temporary files."""

import errno
import math
import mmap
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar
from weakref import ref

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from hybrid_recon.errors import HybridReconError

LARGEST_IN_MEMORY = 2**29  # bytes
VALUES_AT_ONCE = 2**24
_RELEASE_SECONDS = 0.2

Array = TypeVar("Array", np.ndarray, Tensor)


def large_zeros(shape: Sequence[int], dtype: DTypeLike = np.float32) -> np.ndarray:
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) <= LARGEST_IN_MEMORY:
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile() as file:
        try:  # Without room, a later write to the map would kill the process.
            getattr(os, "posix_fallocate", lambda *_: file.truncate(size))(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise HybridReconError(
                f"{tempfile.gettempdir()} has no room for {size / 2**30:.3g} GiB more; set TMPDIR to a larger disk"
            ) from error
        pages = mmap.mmap(file.fileno(), size)
    keep_released(pages)
    return np.frombuffer(pages, dtype).reshape(shape)


def large_tensor(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    """Zeros, on the CPU."""
    return torch.from_numpy(large_zeros(shape, torch.empty(0, dtype=dtype).numpy().dtype))


def keep_released(pages: Any) -> None:
    """Keeps a large shared map out of the process's resident size, by which a batch system would end it."""
    if not (isinstance(pages, mmap.mmap) and len(pages) > LARGEST_IN_MEMORY and hasattr(mmap, "MADV_DONTNEED")):
        return

    def release(held: Callable[[], mmap.mmap | None]) -> None:
        while (pages := held()) is not None and not pages.closed:
            pages.madvise(mmap.MADV_DONTNEED)  # They stay in the system's cache, and then in the file.
            del pages
            time.sleep(_RELEASE_SECONDS)

    threading.Thread(target=release, args=[ref(pages)], daemon=True).start()


def runs(shape: Sequence[int], axis: int) -> Iterator[tuple[slice, ...]]:
    """Indices that cut an array along `axis` into pieces of about `VALUES_AT_ONCE`."""
    step = max(VALUES_AT_ONCE * shape[axis] // max(math.prod(shape), 1), 1)
    for start in range(0, max(shape[axis], 1), step):
        yield (slice(None),) * (axis % len(shape)) + (slice(start, start + step),)


def piecewise(function: Callable[..., Array], *arrays: Any, axis: int = -3) -> Array:
    """`function(*arrays)`, a run along `axis` at a time. Arrays broadcast, and the result has that axis as they do.

    A negative `axis` counts from the end of the arrays, and is at the same place from the start of the result.
    """
    shape = np.broadcast_shapes(*(getattr(each, "shape", ()) for each in arrays))
    if math.prod(shape) <= VALUES_AT_ONCE:
        return function(*arrays)
    result: Any = None
    for index in runs(shape, axis):
        piece = function(*(piece_of(each, index, shape) for each in arrays))
        if result is None:
            whole = [shape[axis] if place == len(index) - 1 else size for place, size in enumerate(piece.shape)]
            result = large_tensor(whole, piece.dtype) if isinstance(piece, Tensor) else large_zeros(whole, piece.dtype)
        result[index] = piece
    return result


def piece_of(array: Any, index: tuple[slice, ...], shape: Sequence[int]) -> Any:
    """One of the `runs` of `shape`, of whatever broadcasts to that."""
    axis = len(index) - 1 - (len(shape) - getattr(array, "ndim", 0))
    return array if axis < 0 or array.shape[axis] == 1 else array[index[-axis - 1 :]]


def copied(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """In C order."""
    result = large_zeros(array.shape, dtype or array.dtype)
    result[...] = array
    return result


def reordered(array: np.ndarray, views: np.ndarray | slice) -> np.ndarray:
    """`array[:, views]` in C order, of (energy, view, row, column). All views in their order are no copy."""
    if isinstance(views, slice):
        return array[:, views] if array[:, views].flags.c_contiguous else copied(array[:, views])
    result = large_zeros((len(array), len(views), *array.shape[2:]), array.dtype)
    for index in runs(result.shape, 1):
        result[index] = array[:, views[index[1]]]
    return result
