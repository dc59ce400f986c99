"""Training without a truth: a network predicts views of a user's scans that were kept from it.

It is the idea of Noise2Inverse (Hendriksen et al. 2020, arXiv:2001.11801), with the loss on the views themselves.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import ignite.distributed
import numpy as np
import torch
from ignite.metrics import Average, Metric
from torch import Tensor
from torch.utils.data import IterableDataset

from hybrid_recon.core.problem import spread
from hybrid_recon.core.scan import Scan
from hybrid_recon.core.slices import as_image_error
from hybrid_recon.engine.validation import ValidationShare
from hybrid_recon.errors import InputError, SettingError, WrongBundleError
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE
from hybrid_recon.formats.readers import find_scans, load_scan
from hybrid_recon.settings import as_count

_ONE_VIEW_IN = 5  # is predicted in a step. More would leave a scan unlike the user's, and fewer would teach little.
_FEWEST_VIEWS = 2 * _ONE_VIEW_IN
_MOST_VOXELS = 2**21  # Gradients take about 2.5 kB a voxel.
_MOST_VALIDATED = 16


@dataclass(frozen=True)
class Withheld:
    """Views that a network has not seen, as a problem with a `misfit`."""

    views: Any

    def to(self, device: torch.device | str) -> "Withheld":
        return Withheld(self.views.to(device))

    def error(self, images: Tensor) -> Tensor:
        """The mean square of what the last of `images` ([estimate,] z, y, x) gets wrong of them."""
        misfit = self.views.misfit(images[-1] if images.ndim > 3 else images)
        return torch.view_as_real(as_image_error(misfit)).square().mean() + 1e-20


def withheld_loss(images: Tensor, withheld: Withheld) -> Tensor:
    """The log gives a noisy and a clean scan the same say."""
    return withheld.error(images).log()


def withheld_metrics() -> dict[str, Metric]:
    def decibels(output: Mapping[str, Any]) -> Tensor:
        return -10 * output["label"].error(output["pred"]).log10()

    return {"val_withheld_db": Average(decibels)}


class RawScans(IterableDataset[tuple[Any, Withheld]]):
    """An endless stream of parts of raw scans, each without some of its views, and with those as its target.

    A tenth of every part's views is in no step, neither seen nor predicted. `validation` predicts those.

    Args:
        kind: of the scans that the network is for.
        most_parts: how many slices or slabs are held in memory. They are drawn evenly from all scans.
    """

    def __init__(self, dataset_dir: Path | None, kind: str = "ct", most_parts: int = 128, seed: int = 0) -> None:
        self._folder, self._kind, self._most = dataset_dir, kind, as_count("most_parts", most_parts)
        self._seed, self.first_step = as_count("seed", seed, 0), 0
        self.validation = _Validation(self)

    @abstractmethod
    def _cut(self, scan: Any, keep: "Keeper") -> None:
        """Hands each problem of a scan to `keep`."""

    def __iter__(self) -> Iterator[tuple[Any, Withheld]]:
        rng = np.random.default_rng([self._seed, ignite.distributed.get_rank(), self.first_step])
        while True:
            problem = self._parts[rng.integers(len(self._parts))]
            usable = np.delete(np.arange(len(problem.sinogram)), _set_aside(problem))
            yield self._split(problem, usable, usable[rng.integers(_ONE_VIEW_IN) :: _ONE_VIEW_IN])

    def __getitem__(self, index: int) -> tuple[Any, Withheld]:
        """A part with all views that training uses, and those that it does not."""
        problem = self._parts[index]
        return self._split(problem, np.arange(len(problem.sinogram)), _set_aside(problem))

    def part_count(self) -> int:
        return len(self._parts)

    def _split(self, problem: Any, views: np.ndarray, withheld: np.ndarray) -> tuple[Any, Withheld]:
        return problem.with_views(np.setdiff1d(views, withheld)), Withheld(problem.with_views(withheld))

    @cached_property
    def _parts(self) -> list[Any]:
        if self._folder is None:
            raise SettingError("--dataset_dir is needed: a folder of raw scans")
        folder, keeper = Path(self._folder), Keeper(self._most, np.random.default_rng(self._seed))
        if not folder.is_dir():
            raise InputError("no such folder", folder)
        for path in find_scans(folder):
            try:
                self._cut(self._checked(load_scan(path)), keeper)
            except InputError as error:
                raise InputError(error.cause, error.path or path) from error
        if not keeper.kept:
            raise InputError("holds no raw scan with data; for a folder of images, leave learn_from at images", folder)
        return keeper.kept

    def _checked(self, scan: Scan) -> Scan:
        if scan.kind != self._kind:
            raise WrongBundleError(scan.kind, [self._kind])
        if scan.summary().get("beam") == "helical cone":
            raise InputError("is helical, and views cannot be left out of a helix; learn from circular scans")
        return scan


class Keeper:
    """Keeps up to `most` of the problems that it is handed, each with the same chance."""

    def __init__(self, most: int, rng: np.random.Generator) -> None:
        self.kept: list[Any] = []
        self._most, self._rng, self._seen = most, rng, 0

    def __call__(self, problem: Any, voxels: int) -> None:
        if len(problem.sinogram) < _FEWEST_VIEWS:
            raise InputError(f"has {len(problem.sinogram)} views, and learning from it takes {_FEWEST_VIEWS}")
        if voxels > _MOST_VOXELS:
            raise InputError(
                f"has {voxels:,} voxels that cannot be parted, and a step holds {_MOST_VOXELS:,}; "
                "give its description `rows` or `binning`"
            )
        if not problem.sinogram.any():
            return
        self._seen += 1
        if len(self.kept) < self._most:
            self.kept.append(problem)
        elif (place := self._rng.integers(self._seen)) < self._most:
            self.kept[place] = problem


def _set_aside(problem: Any) -> np.ndarray:
    return spread(len(problem.sinogram), WITHHELD_SHARE)


class _Validation(ValidationShare):
    def __init__(self, scans: RawScans) -> None:
        super().__init__(_FirstParts(scans))

    def _sample(self, case: Any) -> Any:
        return case


@dataclass(frozen=True)
class _FirstParts:
    scans: RawScans

    def __len__(self) -> int:
        return min(self.scans.part_count(), _MOST_VALIDATED)

    def __getitem__(self, index: int) -> tuple[Any, Withheld]:
        return self.scans[index * self.scans.part_count() // len(self)]
