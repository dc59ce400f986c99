"""The CT images of a dataset, as volumes and as fixed cases."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from hybrid_recon.core.fields import coordinates, resample, squared
from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.core.method import Reconstructs
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.dataset import dataset_files, largest, read_volume
from hybrid_recon.formats.images import read_spacing
from hybrid_recon.settings import as_count, as_list


@dataclass(frozen=True)
class SourceVolume:
    """Square slices (z, y, x), with water at 1 and air at 0."""

    image: Tensor
    pixel_mm: float
    slice_mm: float

    def middle(self, most: int, side: int) -> Tensor:
        """Up to `most` slices of `side` pixels, with air outside their inscribed circle."""
        first = max(len(self.image) - most, 0) // 2
        slices = resample(self.image[first : first + most], (side, side)).clamp_min(0)
        return slices * (torch.hypot(*coordinates((side, side))) < 1)


def read_ct_volume(path: Path) -> SourceVolume:
    hounsfield = read_volume(path)
    if hounsfield.min() > -500:
        raise InputError("has no air near -1000, so it is not a CT image in HU", path)
    if hounsfield.max() < -500 or min(hounsfield.shape[1:]) < 32:
        raise InputError("is empty, or its slices are under 32 pixels a side", path)
    dx, dy, dz = read_spacing(path)
    return SourceVolume(squared((hounsfield / 1000 + 1).clamp_min(0)), float(np.sqrt(dx * dy)), dz)


@dataclass(frozen=True)
class VolumeCase:
    """One simulated scan, with its true image ([energy,] z, y, x) in the units of the scan's output."""

    name: str
    condition: dict[str, str | float]
    scan: CtScan
    truth: Tensor

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        return self.scan.grid.voxel_mm

    def image(self, reconstructor: Reconstructs) -> Tensor:
        return reconstructor(self.scan).image


class VolumeCases(Dataset[Any]):
    """The middle slices of each image of a dataset, which subclasses scan on a grid twice as fine.

    Args:
        dataset_dir, split, kinds: see `dataset_files`.
        beam, side, views: see `clinical_scanner`.
        most_files: takes only this many, the largest.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        split: str,
        kinds: Sequence[str],
        slices_per_file: int,
        beam: str,
        side: int,
        views: int,
        seed: int,
        most_files: int | None = None,
    ) -> None:
        self._most_files = most_files and as_count("most_files", most_files)
        self._dataset_dir, self._split, self._kinds = dataset_dir, split, as_list(kinds)
        self._most, self._seed = as_count("slices_per_file", slices_per_file), as_count("seed", seed, 0)
        self._beam, self._side, self._views = beam, as_count("side", side, 32), as_count("views", views, 8)

    @cached_property
    def _files(self) -> list[Path]:
        return largest(dataset_files(self._dataset_dir, self._split, self._kinds), self._most_files)

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Any:
        return self.case(index, unchanged)

    @abstractmethod
    def case(self, index: int, plant: Plant) -> VolumeCase:
        """Of the object that `plant` makes, with the noise that the scan has without it."""

    def _name(self, path: Path) -> str:
        return str(path.relative_to(self._dataset_dir or ""))
