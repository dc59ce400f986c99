"""Where Numba keeps the library's kernels, and the line that says when it compiles them."""

import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_log = logging.getLogger(__name__)


class _Notice(event.Listener):
    """Numba tells of a compilation only when its cache has failed it."""

    given = False

    def on_start(self, started: Any) -> None:
        kernel = started.data["dispatcher"]
        if not self.given and kernel.py_func.__module__.startswith("hybrid_recon."):
            self.given = True
            _log.info("Compiling kernels for this processor, which can take a minute. Later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


def _can_cache(function: Callable[..., Any]) -> bool:
    """Numba tries NUMBA_CACHE_DIR, the package's folder and the user's cache folder, in that order."""
    with suppress(RuntimeError):
        numba.njit(cache=True)(function)
        return True
    return False


def _private_folder() -> str:
    """In the temporary folder. A cache holds code, so one that another user could write to is passed over."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"hybrid-recon-kernels-{os.getuid()}")
        with suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            if (status := folder.lstat()).st_uid == os.getuid() and not status.st_mode & 0o077:
                return str(folder)
    return tempfile.mkdtemp(prefix="hybrid-recon-kernels-")


def prepare_compiler() -> None:
    """Call it before the first kernel is declared, which is when Numba looks for a place to cache it."""
    event.register("numba:compile", _Notice())
    if not _can_cache(prepare_compiler):
        numba.config.CACHE_DIR = _private_folder()
