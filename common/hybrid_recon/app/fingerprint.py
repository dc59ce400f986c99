"""What a result depends on, as one hash, so that a run can tell which of its scans are done already."""

import hashlib
import json
import logging
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import DESCRIPTION_SUFFIXES, find_file, reading, suffix_of
from hybrid_recon.formats.images import is_dicom
from hybrid_recon.formats.readers import reader_of
from hybrid_recon.formats.stacks import PICTURE_SUFFIXES

_MOST_HASHED_BYTES = 2**30


def content_hash(inputs: Iterable[Path]) -> str:
    """Of the inputs, and of every file that they refer to. Folders make no difference.

    Nor do times, unless the files are too large to read at each run: then their sizes and times stand for them.
    """
    found: set[Path] = set()
    waiting = [path.resolve() for path in inputs]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            with suppress(InputError, OSError, ValueError):  # A broken input is reported when it is loaded.
                waiting += [file.resolve() for file in _referred_to(path)]
    files, digests = {path: path.stat() for path in filter(Path.is_file, found)}, []
    too_large = sum(status.st_size for status in files.values()) > _MOST_HASHED_BYTES
    for path, status in files.items():
        if too_large and suffix_of(path) not in DESCRIPTION_SUFFIXES:
            digests.append(f"{status.st_size} {status.st_mtime_ns} {path.name}")
            continue
        with reading(path, "a file"), path.open("rb") as file:
            digests.append(f"{hashlib.file_digest(file, 'sha256').hexdigest()} {path.name}")
    return fingerprint(sorted(digests))


def fingerprint(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()


def _referred_to(path: Path) -> list[Path]:
    if not path.exists():
        return [file for ending in (".cfl", ".hdr") if (file := find_file(Path(f"{path}{ending}"))).exists()]
    if suffix_of(path) in PICTURE_SUFFIXES:  # There may be thousands, and none refers to another file.
        return []
    with reading(path, "a raw scan"):
        reader = reader_of(path)
        files = [] if reader is None else list(reader.companions(path))
    if path.is_dir() or is_dicom(path):
        files += filter(is_dicom, (path if path.is_dir() else path.parent).iterdir())
    if suffix_of(path) in (".mhd", ".nhdr"):
        names = re.findall(r"(?im)^(?:ElementDataFile\s*=|data ?file:)\s*(.+?)\s*$", path.read_text("utf-8", "replace"))
        files += [path.parent / name for name in names]
    return files


def resolved(part: Any, within: tuple[int, ...] = ()) -> Any:
    """What a config has built, as plain values: each class and function by name, with all that it was given.

    Devices, folders and the values of tensors are left out: they make no difference, or are hashed with their files.
    """
    if part is None or isinstance(part, str | int | float):
        return part
    if isinstance(part, torch.device) or id(part) in within:
        return None
    inner = partial(resolved, within=(*within, id(part)))
    if isinstance(part, Path):
        return part.name
    if isinstance(part, torch.Tensor | np.ndarray):
        return list(part.shape)
    if isinstance(part, Mapping):
        return {str(key): inner(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return [*map(inner, part)]
    if isinstance(part, partial):
        return inner([part.func, part.args, part.keywords])
    if isinstance(part, type | FunctionType | BuiltinFunctionType | MethodType):
        return f"{part.__module__}.{part.__qualname__}"
    if isinstance(part, torch.nn.Module):  # Its hooks are filed under numbers that count up through the process.
        hooks = {name: [*held.values()] for name, held in vars(part).items() if name.endswith("_hooks") and held}
        return [inner(type(part)), inner(vars(part) | hooks)]
    foreign = isinstance(part, ModuleType | logging.Logger)
    return [inner(type(part)), None if foreign else inner(getattr(part, "__dict__", None))]
