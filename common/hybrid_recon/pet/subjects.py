"""The PET and CT images of a dataset folder."""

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
class Body:
    """A CT in HU and, on its grid, perhaps a PET. Both are (z, y, x), and `voxel_mm` is (x, y, z)."""

    name: str
    hounsfield: Tensor
    activity: Tensor | None
    voxel_mm: tuple[float, float, float]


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
        volume, name = _read(path), str(path.relative_to(folder or ""))
        if path not in partners and volume.min() < -500:
            bodies.append(Body(name, volume, None, read_spacing(path)))
            continue
        if volume.min() < -500 or volume.max() <= 0:
            raise InputError("is empty, or is not a PET image", path)
        partner = partners.get(path)
        hounsfield = torch.where(volume > 0.3 * volume.mean(), 0.0, -1000.0) if partner is None else _read(partner)
        if hounsfield.shape != volume.shape:
            raise InputError("is not on the grid of its PET; resample it", partner)
        bodies.append(Body(name, hounsfield, volume.clamp_min(0), read_spacing(path)))
    if not bodies:
        raise InputError(f"holds no PET or CT images for the split '{split}'", Path(folder or ""))
    return bodies


def _read(path: Path) -> Tensor:
    voxels = np.nan_to_num(read_image(path).astype(np.float32), posinf=0, neginf=0)
    return torch.from_numpy(voxels.reshape(-1, *voxels.shape[-2:]))
