"""The process that a workflow runs in: its device, its allocator, its loaders and its peers under torchrun."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import ignite.distributed
import torch
from torch.utils.data import DataLoader, Dataset

from hybrid_recon.errors import SettingError
from hybrid_recon.settings import as_count


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """A device that works. `auto` is this process's GPU if there is one, and otherwise the CPU."""
    if name == "auto":
        return torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise SettingError(f"device '{name}' is not available; use cpu, cuda, cuda:N or auto") from error


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def tune_process() -> None:
    """For a process that is the library's own: sets up Python's collector and glibc's allocator."""
    # What MONAI's import made is never garbage, and searching it takes a second, most of that at exit.
    gc.freeze()
    # Freed tensors' memory is reused; mapping fresh pages costs more than the FFTs that fill them.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt is not None:
        trim_threshold, mmap_threshold, arenas = -1, -3, -8
        for megabytes in (32, 256):  # An older glibc refuses the second.
            mallopt(mmap_threshold, megabytes * 2**20)
        mallopt(trim_threshold, 2**30)
        mallopt(arenas, 1)  # A worker's own arena would give its memory back at once.


@contextmanager
def process_group() -> Iterator[None]:
    """Joins the other processes, if torchrun started any."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or torch.distributed.is_initialized():
        yield
        return
    # A process that has done its share of the scans waits for the others, however long theirs take.
    torch.distributed.init_process_group("nccl" if torch.cuda.is_available() else "gloo", timeout=timedelta(days=7))
    if torch.cuda.is_available():
        torch.cuda.set_device(pick_device())
    ignite.distributed.sync()
    try:
        yield
    finally:
        torch.distributed.destroy_process_group()


def one_at_a_time(dataset: Dataset, workers: int = 0) -> DataLoader:
    """A loader of unbatched samples, since scans differ in size. Its `workers` are spawned, as kernels need."""
    context = "spawn" if as_count("workers", workers, 0) else None
    return DataLoader(
        dataset, batch_size=None, collate_fn=_unchanged, num_workers=int(workers), multiprocessing_context=context
    )


def _unchanged(sample: Any) -> Any:
    return sample
