"""Where Numba keeps the library's kernels, and the line that says when it compiles them."""

import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache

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


class _SpareCache(event.Listener):
    """Numba fails a call whose kernel it cannot store. Ours then run all the same; the caller's are left alone."""

    warned = False

    def on_start(self, started: Any) -> None:
        kernel = started.data["dispatcher"]
        if kernel.py_func.__module__.startswith("hybrid_recon.") and isinstance(kernel._cache, FunctionCache):
            kernel._cache.save_overload = partial(self._save, kernel._cache)

    def on_end(self, ended: Any) -> None:
        pass

    def _save(self, cache: FunctionCache, signature: Any, compiled: Any) -> None:
        try:
            FunctionCache.save_overload(cache, signature, compiled)
        except OSError as error:
            # The index is written first, and would now lead to the file of an earlier version of the kernel.
            with suppress(OSError):
                Path(cache._cache_file._index_path).unlink()
            if not self.warned:
                self.warned = True
                _log.warning(
                    f"warning: kernels cannot be kept in {cache.cache_path} ({error.strerror}), so each run compiles "
                    "them. Set NUMBA_CACHE_DIR to a folder with room."
                )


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
    event.register("numba:compile", _SpareCache())
    if not _can_cache(prepare_compiler):
        numba.config.CACHE_DIR = _private_folder()
