"""What every reader and writer shares: one-line errors, size limits, text decoding and atomic writes."""

import math
import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hybrid_recon.errors import HybridReconError, InputError
from hybrid_recon.formats.text import comparable, decode

DESCRIPTION_SUFFIXES = (".yaml", ".yml", ".json")

MAX_ARRAY_BYTES = 64 * 2**30
MAX_TEXT_BYTES = 2**20
_LITTER = ("thumbs.db", "desktop.ini", "__macosx", "$recycle.bin", "system volume information")


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turns whatever goes wrong while `path` is parsed as `what` into an `InputError` that names it."""
    if not path.exists():
        raise InputError("no such file or folder", path)
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.path or path) from error
    except HybridReconError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read as {what}: {error.strerror or error}", path) from error
    except Exception as error:  # Third-party parsers fail on damaged files with errors of every type.
        raise InputError(f"is damaged, or is not {what}: {str(error)[:300] or type(error).__name__}", path) from error


def check_size(shape: Sequence[int], item_bytes: int, in_memory: bool = True) -> None:
    """Refuses an array that a header declares, before memory or a temporary file is taken for it."""
    sizes = [int(size) for size in shape]
    text = " x ".join(map(str, sizes))
    if any(size < 1 for size in sizes):
        raise InputError(f"declares an empty or impossible size, {text}")
    needed, limit = (
        math.prod(sizes) * item_bytes,
        min(MAX_ARRAY_BYTES, _memory_bytes()) if in_memory else MAX_ARRAY_BYTES,
    )
    if needed > limit:
        raise InputError(f"declares a size of {text} ({needed / 2**30:.3g} GiB), over the limit of {limit >> 30} GiB")


def _memory_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return MAX_ARRAY_BYTES


def read_text(path: Path) -> str:
    """A small text file in any encoding that `decode` can tell, with plain newlines and spaces."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for a description or header", path)
    text = decode(path.read_bytes(), path.parent)
    return "\n".join(text.replace("\u00a0", " ").rstrip("\x1a").splitlines())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a name to write to; only a finished file takes the place of `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(4)}.{path.name}")  # Processes in two containers may share an id.
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):  # A write that fails names no file.
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def find_file(path: Path) -> Path:
    """`path`, or else the one file that differs from it only as a name from Windows or a Mac may."""
    if path.exists() or path.parent == path or not (folder := find_file(path.parent)).is_dir():
        return path
    matches = [entry for entry in folder.iterdir() if comparable(entry.name) == comparable(path.name)]
    return matches[0] if len(matches) == 1 else path


def visible_in(folder: Path) -> list[Path]:
    """Its entries in order, without hidden ones, such as a Mac's `._` files, and those that Windows leaves."""
    entries = folder.iterdir() if folder.is_dir() else ()
    return sorted(entry for entry in entries if not entry.name.startswith(".") and entry.name.lower() not in _LITTER)


def suffix_of(path: Path) -> str:
    """The lower-case ending, with `.nii.gz` as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def stem_of(path: Path) -> str:
    ending = ".l.hdr" if path.name.lower().endswith(".l.hdr") else suffix_of(path)
    return path.name if path.is_dir() else path.name[: len(path.name) - len(ending)]
