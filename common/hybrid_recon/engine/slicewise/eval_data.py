"""The fixed cases that sparse-view methods are validated and compared on, whatever the modality."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad
from torch.utils.data import Dataset

from hybrid_recon.core.fields import squared
from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.core.method import Reconstructs
from hybrid_recon.core.projections import ProjectionScan
from hybrid_recon.core.slices import SliceProblem
from hybrid_recon.engine.validation import ValidationShare
from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.evaluation.comparison import Score
from hybrid_recon.evaluation.metrics import image_metrics
from hybrid_recon.formats.dataset import dataset_files, largest, read_volume
from hybrid_recon.formats.images import read_spacing
from hybrid_recon.settings import as_count, as_list

_SMALLEST_REGION = 10


@dataclass(frozen=True)
class SourceSlice:
    """Slice `index` of an image file, as (y, x)."""

    index: int
    image: Tensor


def evenly_spaced(volume: Tensor, useful: Tensor, most: int, path: Path) -> list[SourceSlice]:
    """Up to `most` of the slices for which `useful` is true."""
    indices = useful.nonzero().flatten().tolist()
    if not indices or min(volume.shape[1:]) < 32:
        raise InputError("is empty, or its slices are under 32 pixels a side", path)
    count = min(most, len(indices))
    chosen = [indices[int((step + 0.5) * len(indices) / count)] for step in range(count)]
    return [SourceSlice(index, squared(volume[index])) for index in chosen]


@dataclass(frozen=True)
class SliceCase:
    """One simulated scan of one slice.

    Attributes:
        truth: (y, x), in the units of the scan's output.
        window: the values that SSIM and PSNR take as black and white.
        regions: the boolean (y, x) masks to score, by name.
        voxel_mm: as the anatomy has them, whatever the scan says.
    """

    name: str
    condition: dict[str, str | float]
    scan: ProjectionScan
    truth: Tensor
    window: tuple[float, float]
    regions: Mapping[str, np.ndarray]
    voxel_mm: tuple[float, ...] = (1.0, 1.0, 1.0)

    def image(self, reconstructor: Reconstructs) -> Tensor:
        return reconstructor(self.scan).image[0]

    def metrics(self, image: Tensor, region: np.ndarray | None = None) -> dict[str, float]:
        """SSIM, RMSE and PSNR of (y, x). RMSE is in HU for CT, and a share of white for MRI."""
        black, white = self.window
        found = image_metrics((image - black).numpy(), (self.truth - black).numpy(), region, white - black)
        rmse = found["mse"] ** 0.5
        error = {"rmse_hu": rmse} if self.scan.units == "HU" else {"rmse": rmse / white}
        return {"ssim": found["ssim"], **error, "psnr": found["psnr"]}

    def scores(self, method: str, reconstructor: Reconstructs) -> list[Score]:
        image = self.image(reconstructor)
        return [
            Score(self.name, {"region": name, **self.condition}, method, self.metrics(image, region))
            for name, region in self.regions.items()
        ]


class SliceCases(Dataset[SliceCase]):
    """Each chosen slice of a dataset under each condition. Subclasses read and scan the slices.

    Args:
        dataset_dir, split, kinds: see `dataset_files`.
        slices_per_file: how many evenly spaced slices to take.
        sparsities: each keeps every nth view of a full scan.
        side: of the reconstruction, in pixels. The object is scanned on a grid twice as fine.
        labels_dir: label maps named as their images are, or one label map. Each label above 0 is a region.
        label_names: the regions' names, by label.
        most_files: keeps only the largest so many.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        split: str,
        kinds: Sequence[str],
        slices_per_file: int = 8,
        sparsities: int | Sequence[int] = 16,
        side: int = 256,
        labels_dir: Path | None = None,
        label_names: Mapping[Any, str] | None = None,
        seed: int = 0,
        most_files: int | None = None,
    ) -> None:
        self._most_files = most_files
        self._dataset_dir, self._split, self._kinds = dataset_dir, split, as_list(kinds)
        self._most = as_count("slices_per_file", slices_per_file)
        self._sparsities = list(dict.fromkeys(as_count("sparsities", step) for step in as_list(sparsities)))
        if not self._sparsities:
            raise SettingError("sparsities needs at least one value")
        self._side, self._seed = as_count("side", side, 32), as_count("seed", seed, 0)
        self._labels = None if labels_dir is None else Path(labels_dir)
        self._names = {str(label): str(name) for label, name in (label_names or {}).items()}

    @abstractmethod
    def _read(self, path: Path) -> list[SourceSlice]: ...

    @abstractmethod
    def _case(
        self, name: str, image: Tensor, regions: dict[str, np.ndarray], variant: int, seed: int, plant: Plant
    ) -> SliceCase: ...

    @property
    def _variants(self) -> int:
        return len(self._sparsities)

    def __len__(self) -> int:
        return len(self._slices) * self._variants

    def __getitem__(self, index: int) -> SliceCase:
        return self.case(index, unchanged)

    def case(self, index: int, plant: Plant) -> SliceCase:
        number, variant = divmod(index, self._variants)
        name, image, regions, pixel_mm = self._slices[number]
        case = self._case(name, image, regions, variant, self._seed * 10**6 + number, plant)
        return replace(case, voxel_mm=(pixel_mm * len(image) / self._side,) * 3)

    @cached_property
    def _slices(self) -> list[tuple[str, Tensor, dict[str, np.ndarray], float]]:
        if self._labels is not None and not self._labels.exists():
            raise InputError("no such file or folder", self._labels)
        files = largest(dataset_files(self._dataset_dir, self._split, self._kinds), self._most_files)
        files = [file for file in files if not (self._labels and file.resolve().is_relative_to(self._labels.resolve()))]
        slices = []
        for path in files:
            name = path.relative_to(self._dataset_dir or "")
            labels, sources = self._label_map(path, name), self._read(path)
            pixel_mm = read_spacing(path)[0]
            for source in sources:
                regions = {"whole": np.ones((self._side, self._side), bool)}
                regions |= {} if labels is None else self._regions(squared(labels[source.index]))
                slices.append((f"{name}:{source.index}", source.image, regions, pixel_mm))
        if self._labels is not None and all(len(regions) == 1 for _, _, regions, _ in slices):
            raise InputError("has no labels on the chosen slices; name each label map as its image is", self._labels)
        return slices

    def _label_map(self, image: Path, name: Path) -> Tensor | None:
        if self._labels is None:
            return None
        candidates = [self._labels] if self._labels.is_file() else [self._labels / name, self._labels / name.name]
        path = next((candidate for candidate in candidates if candidate.exists()), None)
        labels = None if path is None else read_volume(path)
        if labels is not None and labels.shape != read_volume(image).shape:
            raise InputError(f"is not on the grid of {name}", path)
        return labels

    def _regions(self, labels: Tensor) -> dict[str, np.ndarray]:
        resized = interpolate(labels[None, None], (self._side, self._side), mode="nearest-exact")[0, 0].round().numpy()
        regions = {f"{label:g}": resized == label for label in np.unique(resized[resized > 0])}
        return {
            self._names.get(label, f"label {label}"): region
            for label, region in regions.items()
            if region[3:-3, 3:-3].sum() >= _SMALLEST_REGION
        }


class ValidationSlices(ValidationShare):
    """`SliceCases`, as problems with the magnitudes (1, y, x) of their true images."""

    def _sample(self, case: SliceCase) -> tuple[SliceProblem, Tensor]:
        splitter = case.scan.by_slices()
        (part,) = splitter.split(case.scan).items
        problem = splitter.pose(part).normalised()
        # What the output makes of 1 in the problem. Under whitened coils it varies across the image.
        unit = case.scan.to_output(torch.full((1, 1, 1), problem.scale) * part.gain(), difference=True)
        margin = (problem.views.side - len(case.truth)) // 2
        return problem, pad((case.truth - case.window[0]) / unit, (margin,) * 4)
