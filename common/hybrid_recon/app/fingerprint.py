"""What a result depends on, as one hash, so that a run can tell which of its scans are done already."""

import hashlib
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hybrid_recon.ct.io.rtk import geometry_beside
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import find_file, reading, suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom
from hybrid_recon.formats.interfile import Interfile, is_interfile
from hybrid_recon.formats.readers import named_files


def content_hash(inputs: Iterable[Path]) -> str:
    """Of the inputs, and of every file that they refer to. Times and folders make no difference."""
    found: set[Path] = set()
    waiting = list(inputs)
    while waiting:
        if (path := waiting.pop().resolve()) not in found:
            found.add(path)
            with suppress(InputError, OSError):  # A broken input is reported when it is loaded.
                waiting += _referred_to(path)
    digests = []
    for path in filter(Path.is_file, found):
        with reading(path, "a file"), path.open("rb") as file:
            digests.append(f"{hashlib.file_digest(file, 'sha256').hexdigest()} {path.name}")
    return fingerprint(sorted(digests))


def fingerprint(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()


def _referred_to(path: Path) -> list[Path]:
    suffix = suffix_of(path)
    if path.is_dir() or is_dicom(path):
        return list(filter(is_dicom, (path if path.is_dir() else path.parent).iterdir()))
    if is_interfile(path):
        with reading(path, "Interfile"):
            return [Interfile(path).data_file()]
    if suffix in (".cfl", ".hdr") or not path.exists():
        stem = path.name.removesuffix(path.suffix) if path.exists() else path.name
        return [file for ending in (".cfl", ".hdr") if (file := find_file(path.with_name(stem + ending))).exists()]
    files = list(named_files([path]))
    if suffix in (".mhd", ".nhdr"):
        names = re.findall(r"(?im)^(?:ElementDataFile\s*=|data ?file:)\s*(.+?)\s*$", path.read_text("utf-8", "replace"))
        files += [path.parent / name for name in names]
    if suffix in IMAGE_SUFFIXES and (geometry := geometry_beside(path)) is not None:
        files.append(geometry)
    return files
