"""The output folder: one subfolder a scan, with its image and reports."""

import itertools
import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.evaluation.report import render_report
from hybrid_recon.io.files import stem_of, suffix_of
from hybrid_recon.io.images import write_nifti
from hybrid_recon.scans import Reconstruction
from hybrid_recon.settings import choose

_FILES = ("image.nii.gz", "report.html", "report.json")


class ResultFolders:
    """Writes `<output_dir>/<stem>/`, whole or not at all.

    A result replaces only an earlier one of the same input. If the name belongs to another input, the folder is
    `<stem>_<ending>`, and then numbered.
    """

    def __init__(self, output_dir: Path | None, output_format: str = "nifti") -> None:
        choose("output_format", output_format, dict.fromkeys(("nifti", "dicom")))
        if output_format == "dicom":
            raise SettingError("this release cannot write DICOM; use output_format nifti")
        if output_dir is None:
            raise SettingError("output_dir needs a path")
        self._root = Path(output_dir)
        existing = next(folder for folder in (self._root, *self._root.absolute().parents) if folder.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise SettingError(f"{self._root}: output_dir must be a folder that can be written to")

    def save(self, source: Path | None, result: Reconstruction, record: Mapping[str, Any]) -> Path:
        target = self._folder_for(source, record["input"])
        staging = self._root / f".partial-{os.getpid()}"
        staging.mkdir(parents=True, exist_ok=True)
        try:
            write_nifti(staging / "image.nii.gz", result.image.numpy(), result.grid.affine)
            for name, image in result.maps.items():
                write_nifti(staging / f"{name}.nii.gz", image.numpy(), result.grid.affine)
            (staging / "report.html").write_text(render_report(record, result), "utf-8", errors="replace")
            (staging / "report.json").write_text(json.dumps(record, indent=2) + "\n", "utf-8")
            if target.exists():
                _replace_maps(staging, target, set(result.maps))
                for name in _FILES:
                    (staging / name).replace(target / name)
            else:
                staging.rename(target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        return target

    def _folder_for(self, source: Path | None, identity: str) -> Path:
        stem = "example" if source is None else stem_of(source).strip(".") or "scan"
        longer = stem if source is None else stem + suffix_of(source).replace(".", "_")
        names = itertools.chain([stem, longer], (f"{longer}_{number}" for number in itertools.count(2)))
        return next(self._root / name for name in names if _is_free_for(self._root / name, identity))


def _replace_maps(staging: Path, target: Path, names: set[str]) -> None:
    """Removes those of the earlier result that the new one lacks, which would pass for its own."""
    report = target / "report.json"
    earlier = json.loads(report.read_text("utf-8")).get("maps", {}) if report.exists() else {}
    files = {path.name.removesuffix(".nii.gz"): path for path in target.glob("*.nii.gz")}
    if foreign := sorted(names & files.keys() - set(earlier)):
        raise InputError("would be overwritten, and is not part of an earlier result", files[foreign[0]])
    for name in files.keys() & set(earlier) - names - {"image"}:
        files[name].unlink()
    for name in names:
        (staging / f"{name}.nii.gz").replace(target / f"{name}.nii.gz")


def _is_free_for(folder: Path, identity: str) -> bool:
    if not folder.is_file() and not any((folder / name).exists() for name in _FILES):
        return True
    try:
        return bool(json.loads((folder / "report.json").read_text("utf-8"))["input"] == identity)
    except (OSError, ValueError, KeyError, TypeError):
        return False
