"""The contrasts of each subject in a dataset folder, told apart by the last word of their names."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.formats.dataset import dataset_files, is_image
from hybrid_recon.formats.files import stem_of
from hybrid_recon.formats.images import read_image, read_spacing


@dataclass(frozen=True)
class Subject:
    """Magnitude volumes (z, y, x) on one grid, with bright tissue near 1. `voxel_mm` is (x, y, z)."""

    guide: Tensor
    queries: dict[str, Tensor]
    voxel_mm: tuple[float, float, float]

    def slices_with_anatomy(self) -> np.ndarray:
        means = torch.stack([volume.mean((1, 2)) for volume in (self.guide, *self.queries.values())])
        return np.flatnonzero((means > 0.3 * means.amax(1, keepdim=True)).all(0))


def read_subjects(folder: Path | None, split: str, guide_contrast: str) -> list[Subject]:
    """Those with a guide and another contrast, such as `anna-t1.nii.gz` and `anna-t2.nii.gz`, or BIDS's `_T1w`."""
    groups: dict[tuple[Path, str], dict[str, Path]] = {}
    for path in filter(is_image, dataset_files(folder, split, ["mri"])):
        subject, contrast = re.split(r"[-_ ](?=[^-_ ]*$)", f" {stem_of(path)}")
        groups.setdefault((path.parent, subject), {})[_plain(contrast)] = path
    wanted, subjects = _plain(str(guide_contrast)), []
    for files in groups.values():
        if wanted in files and len(files) > 1:
            guide = _read(guide_file := files.pop(wanted))
            queries = {str(path.relative_to(folder or "")): _read(path) for path in files.values()}
            if any(query.shape != guide.shape for query in queries.values()):
                raise InputError("is not on the grid of its subject's other contrasts; resample it", guide_file)
            subjects.append(Subject(guide, queries, read_spacing(guide_file)))
    subjects = [subject for subject in subjects if len(subject.slices_with_anatomy())]
    if not subjects:
        raise InputError(
            f"holds no pair like NAME-{wanted}.nii.gz and NAME-flair.nii.gz for the split '{split}'", Path(folder or "")
        )
    return subjects


def _plain(contrast: str) -> str:
    return contrast.lower().removesuffix("w")


def _read(path: Path) -> Tensor:
    voxels = np.abs(np.nan_to_num(read_image(path), posinf=0, neginf=0)).astype(np.float32)
    return torch.from_numpy(voxels.reshape(-1, *voxels.shape[-2:]) / (float(np.quantile(voxels, 0.99)) or 1.0))
