"""What the operators with Numba kernels share. Import it ahead of any kernel."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress

import numba
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import SettingError
from hybrid_recon.operators._compiling import prepare_compiler

prepare_compiler()
_lost_threads = False
# For a part of a kernel that allocates nothing, and so need not count the references to its arrays at each call.
inner = numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath=True, error_model="numpy")


def follow_torch_threads() -> int:
    """Gives Numba as many threads as torch has, and returns that number."""
    if _lost_threads:  # Numba would end this process, and a `multiprocessing.Pool` would wait for it for ever.
        raise SettingError(
            "this process was forked from one that had run kernels, whose threads do not survive that; "
            'start it with multiprocessing.get_context("spawn")'
        )
    wanted = torch.get_num_threads()
    numba.set_num_threads(threads := min(wanted, numba.config.NUMBA_NUM_THREADS))
    # Starting Numba's pool gives the OpenMP that it shares with torch all cores, whatever torchrun allowed.
    if torch.get_num_threads() != wanted:
        torch.set_num_threads(wanted)
    return threads


def _note_fork() -> None:
    global _lost_threads
    with suppress(ValueError):  # Numba has started no threads yet.
        _lost_threads = numba.threading_layer() == "omp"


if sys.platform == "linux":
    os.register_at_fork(after_in_child=_note_fork)


def by_parts(apply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A real float32 map, on a real or complex tensor of any precision."""
    if x.is_complex():
        return torch.complex(apply(x.real.float()), apply(x.imag.float())).to(x.dtype)
    return apply(x.float()).to(torch.promote_types(x.dtype, torch.float32))


@numba.njit(cache=True)
def aligned_zeros(size: int) -> np.ndarray:
    """Float32 that starts on a line of the cache, for kernels."""
    array = np.zeros(size + 16, np.float32)
    first = -np.int64(array.ctypes.data) % 64 // 4
    return array[first : first + size]
