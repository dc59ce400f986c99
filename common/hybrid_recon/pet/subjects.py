"""The PET and CT images of a dataset folder."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import torchio as tio
from torch import Tensor

from hybrid_recon.engine.subjects import (
    image_of,
    read_subject,
    volume_of,
)
from hybrid_recon.errors import InputError
from hybrid_recon.formats.dataset import dataset_files, is_image
from hybrid_recon.formats.files import stem_of


@dataclass(frozen=True)
class Body:
    """`images` has a `ct` in HU and, on its grid, perhaps a `pet`. Their volumes here are (z, y, x)."""

    name: str
    images: tio.Subject

    @classmethod
    def of(cls, name: str, volumes: Mapping[str, Tensor], voxel_mm: Sequence[float]) -> "Body":
        return cls(name, tio.Subject({key: image_of(each, np.diag([*voxel_mm, 1])) for key, each in volumes.items()}))

    @cached_property
    def hounsfield(self) -> Tensor:
        return volume_of(self.images["ct"])

    @cached_property
    def activity(self) -> Tensor | None:
        return volume_of(self.images["pet"]).clamp_min(0) if "pet" in self.images else None

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        return self.images.spacing


def read_bodies(folder: Path | None, split: str, kinds: list[str]) -> list[Body]:
    """`NAME-pet` with its `NAME-ct`, and any other CT. A PET without a CT is given water wherever it has uptake."""
    files = {
        (path.parent, stem_of(path).lower()): path for path in dataset_files(folder, split, kinds) if is_image(path)
    }
    partners = {
        path: files.get((at, re.sub("pet$", "ct", stem))) for (at, stem), path in files.items() if stem.endswith("pet")
    }
    bodies = []
    for path in files.values():
        if path in partners.values():
            continue
        name, partner = str(path.relative_to(folder or "")), partners.get(path)
        images = read_subject({"pet": path} | ({} if partner is None else {"ct": partner}))
        voxels, affine = images["pet"].data, images["pet"].affine
        if path not in partners and voxels.min() < -500:
            images = tio.Subject(ct=images["pet"])
        elif voxels.min() < -500 or voxels.max() <= 0:
            raise InputError("is empty, or is not a PET image", path)
        elif partner is None:
            water = torch.where(voxels > 0.3 * voxels.mean(), 0.0, -1000.0)
            images.add_image(tio.ScalarImage(tensor=water, affine=affine), "ct")
        bodies.append(Body(name, images))
    if not bodies:
        raise InputError(f"holds no PET or CT images for the split '{split}'", Path(folder or ""))
    return bodies
