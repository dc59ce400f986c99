"""What a run borrows from the process around it, and gives back: threads, logging, warnings and the number format."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from hybrid_recon.core.torch_state import plain_torch


@contextmanager
def surroundings_kept() -> Iterator[None]:
    """Undoes what kernels, training and the packages that are imported meanwhile change."""
    threads, flushing, root = torch.get_num_threads(), _flushes_denormals(), logging.getLogger()
    numba, handlers = sys.modules.get("numba"), list(root.handlers)  # A run without kernels never imports it.
    kernel_threads = numba and numba.get_num_threads()
    torch.set_num_threads(threads)  # Asking Numba starts its pool, which gives the OpenMP that they share all cores.
    try:
        with warnings.catch_warnings(), plain_torch():
            yield
    finally:
        if numba := sys.modules.get("numba"):
            numba.set_num_threads(kernel_threads or numba.config.NUMBA_NUM_THREADS)
        torch.set_num_threads(threads)
        torch.set_flush_denormal(flushing)
        root.handlers[:] = handlers


def _flushes_denormals() -> bool:
    return not torch.tensor(1e-40, dtype=torch.float32).mul(2)


@contextmanager
def logging_to_console(unless_configured: bool = False) -> Iterator[None]:
    """Prints the library's messages; with `unless_configured`, only if the caller has no handler for them."""
    library, ignite = logging.getLogger("hybrid_recon"), logging.getLogger("ignite")
    with ExitStack() as undo:
        for logger in (library, ignite):
            undo.callback(logger.setLevel, logger.level)
        ignite.setLevel(logging.CRITICAL)  # It would log each error before the caller gets it.
        if not (unless_configured and library.hasHandlers()):
            library.setLevel(logging.INFO)
            library.addHandler(console := logging.StreamHandler(sys.stdout))
            undo.callback(library.removeHandler, console)
        yield
