"""The state of torch that the library counts on, whatever its caller has set for its own work."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch


@contextmanager
def plain_torch() -> Iterator[None]:
    """With float32 as the default type, and no autocast."""
    _spare_forked_children()
    with ExitStack() as undo:
        if (dtype := torch.get_default_dtype()) != torch.float32:
            undo.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            undo.enter_context(torch.autocast(device, enabled=False))
        yield


@cache
def _spare_forked_children() -> None:
    """OpenMP's threads do not survive a fork, and a child that counted on those we start would wait for ever."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
