"""How work is cut into programs, and how a kernel is started."""

import threading
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor
from triton.runtime import JITFunction

_WARP = 32
_lock = threading.Lock()  # The interpreter patches Triton's language while it runs.


@triton.jit
def _nothing() -> None:
    pass


INTERPRETED = not isinstance(_nothing, JITFunction)
# The interpreter takes as long for a large tile as for a small one.
WIDENING = 64 if INTERPRETED else 1


def tile(count: int, most: int = _WARP) -> int:
    """The side of a program's tile, along an axis of `count` values."""
    return min(triton.next_power_of_2(count), most * WIDENING)


def upload(values: Any, dtype: type, device: torch.device) -> Tensor:
    return torch.from_numpy(np.array(values, dtype, order="C")).to(device)


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    """On the device of the first argument. A program is one warp, so its reductions wait for no other."""
    # Lanes that are masked out may divide by zero, of which the interpreter's NumPy would warn.
    with _lock, np.errstate(all="ignore"), torch.cuda.device_of(arguments[0]) if not INTERPRETED else nullcontext():
        kernel[grid](*arguments, **constants, num_warps=1)
