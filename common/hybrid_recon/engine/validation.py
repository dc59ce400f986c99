"""The samples that a training run is validated on."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import ignite.distributed
from torch import Tensor
from torch.utils.data import Dataset


class ValidationShare(Dataset[tuple[Any, Tensor]]):
    """This process's share of `cases`, each made once into a problem and its target."""

    def __init__(self, cases: Any) -> None:
        self._cases = cases

    @abstractmethod
    def _sample(self, case: Any) -> tuple[Any, Tensor]: ...

    @cached_property
    def _samples(self) -> list[tuple[Any, Tensor]]:
        count = len(self._cases)
        mine = range(ignite.distributed.get_rank() % count, count, ignite.distributed.get_world_size())
        return [self._sample(self._cases[index]) for index in mine]

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, index: int) -> tuple[Any, Tensor]:
        return self._samples[index]
