"""Turns among processes that write into one folder."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def exclusively(lock: Path) -> Iterator[bool]:
    """Waits for whoever holds that file; a kill frees it too. Yields false where the system has no such locks."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    while True:
        with lock.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX)
                held = True
            except OSError:  # Some network drives refuse.
                held = False
            if held and not _is_named(file.fileno(), lock):  # Its last holder removed it, so another may be made.
                continue
            try:
                yield held
            finally:
                lock.unlink(missing_ok=True)
            return


def _is_named(descriptor: int, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False
