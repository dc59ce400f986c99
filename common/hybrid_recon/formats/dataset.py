"""Which files of a dataset folder belong to a split."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.formats.files import read_text, reading, suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom, read_image
from hybrid_recon.formats.readers import find_scans, is_scan, named_files
from hybrid_recon.settings import as_count, choose

_SPLITS = ("train", "val", "test")
_PREFIXES = ("", "multicoil_", "singlecoil_")


def is_image(path: Path) -> bool:
    """Whether a file that `dataset_files` gave is an image or DICOM series, and not a raw scan."""
    return (path.is_dir() and not is_scan(path)) or suffix_of(path) in IMAGE_SUFFIXES


def dataset_files(
    folder: Path | str | None, split: str, kinds: Sequence[str], arrays: bool = False, required: bool = True
) -> list[Path]:
    """The images, DICOM series and raw scans of one split.

    A `manifest.json` (a list of `file`, `split` and, optionally, `kind`) decides if there is one; next come folders
    named after the splits, also as fastMRI's `multicoil_train`. Otherwise `test` is every file, `val` is every
    eighth, and `train` is the rest. With `arrays`, the `.npz` files of a manifest count too.
    """
    if folder is None:
        raise SettingError("--dataset_dir is needed: a folder of images or of fully sampled scans")
    folder = Path(folder)
    choose("split", split, dict.fromkeys(_SPLITS))
    if not folder.is_dir():
        raise InputError("no such folder", folder)
    manifest = folder / "manifest.json"
    if manifest.exists():
        with reading(manifest, "a list of entries with `file` and `split`"):
            entries = [entry for entry in json.loads(read_text(manifest)) if entry["split"] == split]
            files = [folder / entry["file"] for entry in entries if "kind" not in entry or entry["kind"] in kinds]
            files = [file for file in files if arrays or suffix_of(file) != ".npz"]
    elif any((folder / f"{prefix}{name}").is_dir() for prefix in _PREFIXES for name in _SPLITS):
        files = next((found for prefix in _PREFIXES if (found := _search(folder / f"{prefix}{split}"))), [])
    else:
        files = _search(folder)
        if split != "test" and len(files) > 1:
            files = [file for index, file in enumerate(files) if (index % 8 == 1) == (split == "val")]
    if required and not files:
        raise InputError(f"holds no images or scans for the split '{split}'", folder)
    return files


def largest(files: Sequence[Path], most: int | None) -> list[Path]:
    """The `most` largest, in their own order; all of them for None."""
    if not most:
        return list(files)
    kept = sorted(files, key=lambda file: -file.stat().st_size)[: as_count("most_files", most)]
    return [file for file in files if file in kept]


def _search(folder: Path) -> list[Path]:
    if not folder.is_dir():
        return []
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    if any(map(is_dicom, entries)):
        return [folder]
    described = named_files(entries)
    images = [entry for entry in entries if suffix_of(entry) in IMAGE_SUFFIXES and entry.resolve() not in described]
    return (
        images
        + [scan for scan in find_scans(folder) if scan.is_file()]
        + [file for entry in entries for file in _search(entry)]
    )


def read_volume(path: Path) -> Tensor:
    """An image file's slices, (slice, y, x)."""
    if not is_image(path):
        raise InputError("is a raw scan, and this bundle trains and is evaluated on images", path)
    voxels = np.nan_to_num(read_image(path), posinf=0, neginf=0)
    volume = torch.from_numpy((abs(voxels) if np.iscomplexobj(voxels) else voxels).astype(np.float32))
    return volume.reshape(-1, *volume.shape[-2:])
