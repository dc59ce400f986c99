"""What the training streams of sparse-view methods share."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import ignite.distributed
import numpy as np
from torch import Tensor
from torch.utils.data import IterableDataset

from hybrid_recon.core.fields import squared
from hybrid_recon.engine.slicewise.eval_data import SourceSlice
from hybrid_recon.engine.subjects import (
    Transform,
    as_transform,
    transformed_slice,
)
from hybrid_recon.formats.dataset import dataset_files
from hybrid_recon.formats.images import read_spacing
from hybrid_recon.settings import as_count, as_list, as_number


class SliceStream(IterableDataset[tuple[Any, Any]]):
    """An endless stream of randomly scanned slices, with their true images (1, y, x).

    Args:
        dataset_dir, kinds: see `dataset_files`.
        sides: the sizes in pixels to draw from. Small images train faster, and get fewer views to match.
        views: the range of the number of views, at 256 pixels. The low end is drawn most.
        transform: is applied to each slice, `mri` or `ct`, that is drawn; see `as_transform`.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        kinds: Sequence[str],
        sides: Sequence[int],
        views: Sequence[float],
        seed: int,
        transform: Transform | None = None,
    ) -> None:
        self._transform = as_transform(transform)
        self._dataset_dir, self._kinds = dataset_dir, as_list(kinds)
        self._sides = [as_count("sides", side, 32) for side in as_list(sides)]
        self._views = [as_number("views", count, 4) for count in as_list(views)]
        self._seed, self.first_step = as_count("seed", seed, 0), 0

    @abstractmethod
    def _read(self, path: Path) -> list[SourceSlice]: ...

    @abstractmethod
    def _sample(self, side: int, views: int, rng: np.random.Generator, shared: np.random.Generator) -> tuple[Any, Any]:
        """Whatever sets the cost of a step comes from `shared`, so that no process waits for another."""

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        paths = dataset_files(self._dataset_dir, "train", self._kinds)
        self._files = [self._read(path) for path in paths]
        self._pixels = [read_spacing(path)[0] if self._transform else 1.0 for path in paths]
        rng = np.random.default_rng([self._seed, ignite.distributed.get_rank(), self.first_step])
        shared = np.random.default_rng([self._seed, self.first_step])
        low, high = self._views[0], self._views[-1]
        while True:
            side = int(shared.choice(self._sides))
            views = max(round(low * (high / low) ** shared.random() ** 1.4 * (side / 256) ** 0.6), 4)
            yield self._sample(side, views, rng, shared)

    def _draw(self, rng: np.random.Generator) -> Tensor:
        # Neighbouring slices of a long volume add little, and a small image shows little.
        weights = np.array([len(slices) ** 0.6 * min(len(slices[0].image), 384) for slices in self._files])
        slices = self._files[number := rng.choice(len(weights), p=weights / weights.sum())]
        image = slices[rng.integers(len(slices))].image
        return image if self._transform is None else squared(self._transformed(image, self._pixels[number], rng))

    def _transformed(self, image: Tensor, pixel_mm: float, rng: np.random.Generator) -> Tensor:
        return transformed_slice(self._transform, "mri", image, pixel_mm, rng).clamp_min(0)
