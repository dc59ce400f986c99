"""The slices that guided training draws from a dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.formats.dataset import dataset_files, is_image
from hybrid_recon.formats.images import read_spacing
from hybrid_recon.mri.calibration.cartesian import bright_tissue
from hybrid_recon.mri.cartesian.shelf import Shelf
from hybrid_recon.mri.guided.subjects import Subject

_COARSE_SLICE_MM, _SHELF_GB = (4, 11), 2


@dataclass(frozen=True)
class DrawnPair:
    """Magnitudes (y, x) with bright tissue near 1. A `coarse` pair is thick, and is to be scanned as at low field."""

    query: Tensor
    guide: Tensor
    voxel_mm: Sequence[float]
    coarse: bool = False


def paired_slices(subjects: Sequence[Subject], coarse_share: float, rng: np.random.Generator) -> Iterator[DrawnPair]:
    slices = [subject.slices_with_anatomy() for subject in subjects]
    weights = np.array([subject.guide[0].numel() * len(subject.queries) ** 0.5 for subject in subjects])
    while True:
        number, coarse = rng.choice(len(subjects), p=weights / weights.sum()), rng.random() < coarse_share
        subject, index = subjects[number], int(rng.choice(slices[number]))
        thickness = max(round(rng.uniform(*_COARSE_SLICE_MM) / subject.voxel_mm[2]), 1) if coarse else 1
        yield DrawnPair(*_draw_pair(subject, index, thickness, rng), subject.voxel_mm, coarse)


def lone_slices(dataset_dir: Path | None, rng: np.random.Generator) -> Iterator[DrawnPair]:
    """Of any MR image of the training split, with a blank guide."""
    shelf = Shelf(list(filter(is_image, dataset_files(dataset_dir, "train", ["mri"]))), _SHELF_GB, rng)
    while True:
        path, image = shelf.draw()
        assert isinstance(image, Tensor)
        yield DrawnPair(image / bright_tissue(image), torch.zeros_like(image), read_spacing(path))


def _draw_pair(subject: Subject, index: int, thickness: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A query and a guide (y, x). Mixed contrasts stand for other sequences, and mixed slices for a resampled guide."""
    volumes = [subject.guide, *subject.queries.values()]

    def slab(contrast: int, middle: int) -> Tensor:
        return volumes[contrast][max(middle - thickness // 2, 0) :][:thickness].mean(0)

    order = [0, *(1 + rng.permutation(len(volumes) - 1))]
    order = rng.permutation(order).tolist() if rng.random() < 0.1 else order
    guide, query = slab(order[0], index), slab(order[1], index)
    if len(order) > 2 and rng.random() < 0.2:
        query = torch.lerp(query, slab(order[2], index), rng.uniform(0, 0.5))
    if rng.random() < 0.3 and thickness <= index < len(subject.guide) - thickness:
        neighbours = torch.stack([slab(order[0], index + step) for step in (-thickness, thickness)])
        guide = guide + (torch.from_numpy(rng.uniform(0, 0.2, (2, 1, 1))).float() * (neighbours - guide)).sum(0)
    return query, guide
