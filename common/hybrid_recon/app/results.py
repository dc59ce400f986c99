"""The output folder: one subfolder a scan, with its image and reports."""

import hashlib
import itertools
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hybrid_recon.app.report.index import write_index
from hybrid_recon.app.report.page import input_name, render_report
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.formats.bids import sidecar
from hybrid_recon.formats.files import replacing, stem_of, suffix_of
from hybrid_recon.formats.images import LPS_TO_RAS, stream_nifti
from hybrid_recon.formats.locks import exclusively
from hybrid_recon.formats.microscopy import write_tiff, zarr_files
from hybrid_recon.settings import choose

_FILES = ("image.nii.gz", "report.html", "report.json")


class ResultFolders:
    """Writes `<output_dir>/<stem>/`, whole or not at all.

    A result replaces only an earlier one of the same input. If the name belongs to another input, the folder is
    `<stem>_<ending>`, and then numbered.

    Args:
        output_format: `dicom`, `tiff` or `zarr` writes that format as well as the NIfTI files.
        reference_dicom: gives those files their patient and study, in place of the raw file's.
    """

    def __init__(
        self, output_dir: Path | None, output_format: str = "nifti", reference_dicom: Path | None = None
    ) -> None:
        self._format = choose(
            "output_format", output_format, {name: name for name in ("nifti", "dicom", "tiff", "zarr")}
        )
        self._dicom = self._format == "dicom"
        if output_dir is None:
            raise SettingError("output_dir needs a path")
        if reference_dicom is not None and not self._dicom:
            raise SettingError("reference_dicom is of use only with output_format dicom")
        self._root = Path(output_dir)
        self._reference = None
        if reference_dicom is not None:
            from hybrid_recon.formats.identity import read_reference  # Only DICOM output needs its imports.

            self._reference = read_reference(Path(reference_dicom))
        existing = next(folder for folder in (self._root, *self._root.absolute().parents) if folder.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise SettingError(f"{self._root}: output_dir must be a folder that can be written to")

    def settings(self) -> dict[str, Any]:
        return {"dicom": self._dicom, "reference": self._reference} | {
            name: True for name in ("tiff", "zarr") if name == self._format
        }

    def assign(
        self, sources: Sequence[Path | None], stems: Mapping[Path | None, str] | None = None
    ) -> dict[Path | None, Path]:
        """Each input's folder. They are chosen together, so that processes which share the inputs agree.

        `stems` take the place of those inputs' own.
        """
        targets: dict[Path | None, Path] = {}
        taken: set[str] = set()
        for source in sources:
            stem = "example" if source is None else stem_of(source).strip(".") or "scan"
            stem = (stems or {}).get(source, stem)
            longer = stem if source is None else stem + suffix_of(source).replace(".", "_")
            names = itertools.chain([stem, longer], (f"{longer}_{number}" for number in itertools.count(2)))
            own = (name for name in (stem, longer) if _report_in(self._root / name).get("input") == input_name(source))
            free = (name for name in names if name.lower() not in taken and _is_free_for(self._root / name, source))
            targets[source] = self._root / (name := next(itertools.chain(own, free)))
            taken.add(name.lower())
        return targets

    def finished(self, target: Path) -> dict[str, Any]:
        """The report of an earlier result whose files are all there; otherwise empty."""
        report = _report_in(target)
        return report if all((target / name).is_file() for name in _files_of(report)) else {}

    def write_index(self, targets: Mapping[Path | None, Path], failures: Sequence[InputError]) -> Path:
        """Of a batch. An earlier result of a scan that failed this time is left out."""
        failed = {failure.path for failure in failures}
        reports = {target: self.finished(target) for source, target in targets.items() if source not in failed}
        return write_index(self._root, {key: each for key, each in reports.items() if each}, [*map(str, failures)])

    def save(self, target: Path, source: Path | None, result: Reconstruction, record: Mapping[str, Any]) -> Path:
        """Returns the folder, which is another if some other run has given `target` to its own input meanwhile."""
        self._root.mkdir(parents=True, exist_ok=True)
        while True:
            prefix = f".partial-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-"
            with exclusively(self._root / f"{prefix}lock") as alone:
                if _is_free_for(target, source):
                    for left_by_a_kill in filter(Path.is_dir, self._root.glob(f"{prefix}*")) if alone else ():
                        shutil.rmtree(left_by_a_kill, ignore_errors=True)
                    self._save(self._root / f"{prefix}{secrets.token_hex(4)}", target, source, result, record)
                    return target
            target = self.assign([source])[source]

    def _save(
        self, staging: Path, target: Path, source: Path | None, result: Reconstruction, record: Mapping[str, Any]
    ) -> None:
        staging.mkdir()
        try:
            with ThreadPoolExecutor(1) as beside:  # Drawing the page and compressing the images take one core each.
                self._write(staging, source, result, record, beside.submit(render_report, record, result))
            if not _is_free_for(target, source):  # Only where there are no locks.
                raise InputError("was taken by the result of another input meanwhile; run again", target)
            if target.exists():
                _replace(staging, target)
            else:
                staging.rename(target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def _write(
        self, folder: Path, source: Path | None, result: Reconstruction, record: Mapping[str, Any], page: Future[str]
    ) -> None:
        files = ["report.html", "report.json"]

        @contextmanager
        def new(name: str) -> Iterator[BinaryIO]:
            """A file has its name only once it is whole."""
            with (folder / "unfinished").open("wb") as file:
                yield file
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "unfinished").rename(folder / name)
            files.extend({name} - set(_FILES[1:]))

        phase = {} if result.phase is None else {"phase": result.phase}
        for name, image in {"image": result.image, **phase, **result.maps}.items():
            with new(f"{name}.nii.gz") as file:
                stream_nifti(file, image.numpy(), result.grid.affine, result.seconds_apart())
            volumes = image.numpy().reshape(-1, *image.shape[-3:])
            if self._format == "tiff":
                with new(f"{name}.ome.tif") as file:
                    write_tiff(file, volumes, result.grid.voxel_mm)
            origin = result.grid.affine[:3, 3].tolist()
            for part, content in zarr_files(volumes, result.grid.voxel_mm, origin) if self._format == "zarr" else ():
                with new(f"{name}.ome.zarr/{part}") as file:
                    file.write(content)
        if record["scan"]["kind"] != "ct" and (result.acquisition or phase or result.times() is not None):
            for name, own in {"image": {}, **{name: {"Units": "rad"} for name in phase}}.items():
                with new(f"{name}.json") as file:
                    file.write((json.dumps(sidecar(result, record) | own, indent=2) + "\n").encode())
        if (done := result.postprocessed) is not None:
            with new("postprocessed.nii.gz") as file:
                values = done.as_tensor().detach().cpu().permute(0, 3, 2, 1).squeeze(0).float().contiguous()
                stream_nifti(file, values.numpy(), LPS_TO_RAS @ done.affine.numpy(), None)
        if result.covered is not None:
            with new("covered.nii.gz") as file:
                stream_nifti(file, result.covered.numpy(), result.grid.affine, None)
        if record["settings"].get("verify"):
            with new("change.nii.gz") as file:
                stream_nifti(file, result.change().numpy(), result.grid.affine, None)
        if (record["settings"].get("verify") or not record["bundle"]) and result.scores is not None:
            with new("scores.nii.gz") as file:
                stream_nifti(file, result.scores.numpy(), result.grid.affine, None)
        if result.factors:
            with new("factors.npz") as file:
                factors: dict[str, Any] = {
                    name: factor.resolve_conj().numpy() for name, factor in result.factors.items()
                }
                np.savez(file, frame_times_s=record["frame_times_s"], **factors)
        if self._dicom:
            from hybrid_recon.formats.dicom import dicom_files
            from hybrid_recon.formats.identity import identity_among, read_identity

            identity = identity_among(result.acquisition) | ({} if source is None else read_identity(source))
            if self._reference is not None:
                frame = {key: value for key, value in identity.items() if key == "FrameOfReferenceUID"}
                identity = self._reference | frame
            for name, content in dicom_files(result, record, identity):
                with new(f"dicom/{name}") as file:
                    file.write(content)
        with new("report.html") as file:
            file.write(page.result().encode("utf-8", "replace"))
        with new("report.json") as file:
            file.write((json.dumps({**record, "files": sorted(files)}, indent=2) + "\n").encode())


def _report_in(folder: Path) -> dict[str, Any]:
    try:
        report = json.loads((folder / "report.json").read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return report if isinstance(report, dict) else {}


def _files_of(report: Mapping[str, Any]) -> set[str]:
    """Older reports list only their maps."""
    names = report.get("files") or [*_FILES, *(f"{name}.nii.gz" for name in report.get("maps", ()))]
    return {name for name in names if not Path(name).is_absolute() and ".." not in Path(name).parts}


def _is_free_for(folder: Path, source: Path | None) -> bool:
    unused = not folder.is_file() and not any((folder / name).exists() for name in _FILES)
    return unused or _report_in(folder).get("input") == input_name(source)


def _replace(staging: Path, target: Path) -> None:
    """The earlier result's files go, since they would pass for the new one's. The user's own stay."""
    report = _report_in(staging)
    old, new = _files_of(_report_in(target)), _files_of(report)
    if foreign := sorted(name for name in new - old if (target / name).exists()):
        raise InputError("would be overwritten, and is not part of an earlier result", target / foreign[0])
    # Should this be cut short, the report owns both sets of files, and has no fingerprint to pass for finished.
    with replacing(target / "report.json") as path:
        path.write_text(json.dumps(report | {"fingerprint": None, "files": sorted(old | new)}), "utf-8")
    for name in old - set(_FILES):
        (target / name).unlink(missing_ok=True)
    for folder in sorted(
        {folder for name in old - new for folder in (target / name).parents[: name.count("/")]}, reverse=True
    ):
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
    for name in sorted(new, key=lambda name: name == "report.json"):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (staging / name).replace(target / name)
