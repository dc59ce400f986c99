"""The contrasts of each subject in a dataset folder, told apart by the last word of their names."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import torchio as tio
from torch import Tensor

from hybrid_recon.engine.subjects import (
    read_subject,
    volume_of,
)
from hybrid_recon.errors import InputError
from hybrid_recon.formats.dataset import dataset_files, is_image
from hybrid_recon.formats.files import stem_of


@dataclass(frozen=True)
class Subject:
    """Magnitude `images` on one grid, with bright tissue near 1: `guide`, and the others by their files' names."""

    images: tio.Subject

    @cached_property
    def guide(self) -> Tensor:
        """(z, y, x)."""
        return volume_of(self.images["guide"])

    @cached_property
    def queries(self) -> dict[str, Tensor]:
        return {name: volume_of(image) for name, image in self.images.items() if name != "guide"}

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        return self.images.spacing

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
            guide = files.pop(wanted)
            images = read_subject(
                {"guide": guide} | {str(path.relative_to(folder or "")): path for path in files.values()}
            )
            for image in images.get_images():
                image.set_data(image.data.abs() / (float(np.quantile(image.data.abs().numpy(), 0.99)) or 1.0))
            subjects.append(Subject(images))
    subjects = [subject for subject in subjects if len(subject.slices_with_anatomy())]
    if not subjects:
        raise InputError(
            f"holds no pair like NAME-{wanted}.nii.gz and NAME-flair.nii.gz for the split '{split}'", Path(folder or "")
        )
    return subjects


def _plain(contrast: str) -> str:
    return contrast.lower().removesuffix("w")
