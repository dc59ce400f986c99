"""How a kind of scan is split into problems, and how their images are judged and joined."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from hybrid_recon.core.evidence import Evidence, along_phase
from hybrid_recon.core.problem import Problem
from hybrid_recon.core.residual import Fit, Place, Residual, inner
from hybrid_recon.core.scan import Reconstruction, Scan

_Scan = TypeVar("_Scan", bound=Scan)
_Part = TypeVar("_Part")


class Parts(NamedTuple, Generic[_Part]):
    """A scan's parts in order, how many they are, and about how many voxels the largest has."""

    items: Iterable[_Part]
    total: int
    voxels: int


class Group(NamedTuple, Generic[_Part]):
    """Parts with like images on one grid, in order. Those beyond its `own` are another group's, and only lend data."""

    parts: Sequence[_Part]
    own: range

    @classmethod
    def of_one(cls, part: _Part) -> "Group[_Part]":
        return cls([part], range(1))


def runs(count: int, longest: int) -> list[range]:
    """The fewest runs of about equal length that cover `count` items."""
    total = -(-count // longest)
    return [range(count * index // total, count * (index + 1) // total) for index in range(total)]


def overlapping(items: Iterable[_Part], owned: Sequence[range]) -> Iterator[Group[_Part]]:
    """A group for each of the `runs`, with one more item at either end. Items are drawn only as they are needed."""
    held, stream = list[_Part](), iter(items)
    for run in owned:
        lead, held = int(run.start > 0), held[-2:]
        held += itertools.islice(stream, lead + len(run) + 1 - len(held))
        yield Group(held, range(lead, lead + len(run)))


class Images(NamedTuple):
    """On the CPU. The first three are as in a `Reconstruction`, and the last two the pulls of an `Evidence`."""

    image: Tensor
    plain: Tensor
    residual: Tensor
    pull: Tensor
    draw: Tensor


@dataclass(frozen=True)
class Outcome:
    """One solved part. It may travel between processes, so it holds only what can be pickled."""

    images: Images
    fits: list[Fit]


class Splitter(ABC, Generic[_Scan, _Part]):
    """It holds only its settings. `pose` and `assess` may run in any thread, and `join` runs in the caller's.

    Attributes:
        kind: of the scans that it takes.
    """

    kind: ClassVar[str]

    def adopt(self, scan: Scan) -> Scan:
        """The scan as one of `kind`, if it can be made one."""
        return scan

    def prepare(self, scan: _Scan) -> _Scan:
        """As the settings would have it, such as with fewer views."""
        return scan

    @abstractmethod
    def split(self, scan: _Scan) -> Parts[_Part]: ...

    def groups(self, scan: _Scan) -> Parts[Group[_Part]] | None:
        """The same parts, for a `joint` method; None if they have nothing to learn from each other."""
        return None

    def has_data(self, part: _Part) -> bool:
        """A part without any is not handed to the method."""
        return True

    @abstractmethod
    def pose(self, part: _Part) -> Problem:
        """On the CPU."""

    @abstractmethod
    def assess(self, part: _Part, problem: Any, x: Tensor, draws: torch.Generator) -> Outcome:
        """What a method's `x` comes to. Any noise is drawn from `draws`."""

    def direct(self, part: _Part, draws: torch.Generator) -> Outcome:
        """The outcome without a method."""
        return self.assess(part, problem := self.pose(part), problem.start, draws)

    @abstractmethod
    def join(self, scan: _Scan, solved: Iterator[tuple[_Part, Any]]) -> Reconstruction:
        """Of the parts with their outcomes, in the order of their groups. The loop adds fits and warnings."""

    def settings(self) -> dict[str, Any]:
        """The options in force, for reports."""
        return {}

    def other_inputs(self) -> list[Path]:
        """The files that it reads beside each scan."""
        return []


class Whole(Splitter[Scan, Scan]):
    """For a kind of scan that no splitter of a bundle takes: its own `problem()` is its only part."""

    kind = ""

    def split(self, scan: Scan) -> Parts[Scan]:
        return Parts([scan], 1, 1)

    def pose(self, part: Scan) -> Problem:
        return part.problem()

    def assess(self, part: Scan, problem: Problem, x: Tensor, draws: torch.Generator) -> Outcome:
        misfit, noise = problem.misfit(x), problem.noise.draw(problem.data, draws)
        pulls = along_phase(x, torch.stack([problem.operator.H(problem.noise.weigh(each)) for each in (misfit, noise)]))
        images = x, problem.start, Problem(problem.operator, misfit, problem.noise).start.abs(), *pulls
        fit = Fit(Place.of(0, part.grid.shape[2] - 1), Residual.of(misfit, problem.data, inner(noise, noise)))
        return Outcome(Images(*((each.abs() if each.is_complex() else each).cpu() for each in images)), [fit])

    def join(self, scan: Scan, solved: Iterator[tuple[Scan, Outcome]]) -> Reconstruction:
        ((_, outcome),) = solved
        image, plain, residual, *pulls = (each.reshape(scan.grid.shape[::-1]) for each in outcome.images)
        return Reconstruction(image, scan.grid, plain, residual, evidence=Evidence(image, *pulls))
