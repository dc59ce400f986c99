"""How much of the data an image leaves unexplained, in each slice, frame or energy of a scan."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

_NOISE_MARGIN = 2.0  # on an estimated variance
_STANDARD_ERRORS = 3.0
_NEEDS_NO_EXCUSE = 0.025  # a share of the data that every tolerance allows
_VALUES_AT_ONCE = 2**18
_ORDINARY = 1e-15  # Sums between this and its inverse are far from the ends of float32's range.


def inner(a: Tensor, b: Tensor) -> float:
    """Re⟨a, b⟩, for values of any size, since a scanner's units may be anything."""
    rows = max(_VALUES_AT_ONCE // max(a[:1].numel(), 1), 1)
    return sum(_inner(x, y) for x, y in zip(a.split(rows), b.split(rows), strict=True))


def _inner(a: Tensor, b: Tensor) -> float:
    if a.dtype == b.dtype == torch.float32 and _ORDINARY < abs(value := float((a * b).sum())) < 1 / _ORDINARY:
        return value  # Double precision needs a copy of both.
    wide = torch.complex128 if a.is_complex() else torch.float64
    return float(torch.vdot(a.to(wide).flatten(), b.to(wide).flatten()).real)


def sum_of(values: Tensor) -> float:
    """Their sum, which is exact for counts, without a copy of them in double precision."""
    return float(values.sum(-1).sum(dtype=torch.float64))


@dataclass(frozen=True)
class Residual:
    """Sums of squares, which add up over the parts of a scan. There are two ways to tell what is not noise.

    Attributes:
        misfit, data, noise: the last is the stated variance, summed over all measured values.
        excess: of the misfit over the noise with a margin; zero if the noise's level is not trusted.
        shared, shared_data, shared_variance: what neighbouring views have in common of the misfit and of the data, and
            the variance that chance gives the first.
    """

    misfit: float = 0.0
    data: float = 0.0
    noise: float = 0.0
    excess: float = 0.0
    shared: float = 0.0
    shared_data: float = 0.0
    shared_variance: float = 0.0

    @classmethod
    def of(cls, misfit: Tensor, data: Tensor, variance: float) -> Residual:
        return cls(energy := inner(misfit, misfit), inner(data, data), variance, energy - _NOISE_MARGIN * variance)

    @classmethod
    def by_row(cls, misfit: Tensor, data: Tensor, variance: Tensor, by_level: bool) -> list[Residual]:
        """Of sinograms (..., view, row, column) with close views in order of angle, and each value's `variance`."""
        misfit, data, variance = (each.movedim(-3, 0) for each in (misfit, data, variance))
        ordinary = all(1e-6 < max(-low, high) < 1e6 for low, high in (misfit.aminmax(), data.aminmax()))
        sums, step = torch.zeros(6, data.shape[-2], dtype=torch.float64), max(_VALUES_AT_ONCE // data[0].numel(), 1)
        for first in range(0, len(data), step):
            m, d = (each[first : first + step + 1] for each in (misfit, data))
            m, d = (m, d) if ordinary else (m.double(), d.double())
            shared = m[:-1] * m[1:]
            terms = m[:step].square(), d[:step].square(), variance[first : first + step], shared, d[:-1] * d[1:]
            rows = torch.stack([each.sum(-1).flatten(0, -2).sum(0) for each in (*terms, shared.square())])
            sums += rows.cpu()
        return [cls(m, d, v, by_level * (m - _NOISE_MARGIN * v), *shared) for m, d, v, *shared in sums.T.tolist()]

    def __add__(self, other: Residual) -> Residual:
        return Residual(*(own + theirs for own, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def times(self, factor: float) -> Residual:
        """Of data that is so many times as large."""
        scaled = Residual(*(factor**2 * each for each in vars(self).values()))
        return replace(scaled, shared_variance=factor**4 * self.shared_variance)

    def unexplained(self, among: int = 1) -> float:
        """The norm of what is not noise, over the data's. One `among` many parts has a wider margin for chance."""
        errors = -NormalDist().inv_cdf(NormalDist().cdf(-_STANDARD_ERRORS) / among)
        shared = self.shared - errors * math.sqrt(self.shared_variance)
        return max(_root_ratio(self.excess, self.data), _root_ratio(shared, self.shared_data))

    def figures(self) -> dict[str, float]:
        """Norms of the misfit: over the data's, over the noise's, and of what is not noise over the data's."""
        return {
            "relative_residual": _root_ratio(self.misfit, self.data),
            # Float32 leaves a misfit even where there is no noise.
            "residual_over_noise": _root_ratio(self.misfit, max(self.noise, 1e-12 * self.data)),
            "unexplained_share": self.unexplained(),
        }


def excused(residuals: Sequence[Residual], others: Iterable[Sequence[Residual]]) -> list[Residual]:
    """Each with the least that it, or its like in `others`, leaves unexplained. They are tried while that is much."""
    best, others = residuals, iter(others)
    while max(each.unexplained() for each in best) >= _NEEDS_NO_EXCUSE and (other := next(others, None)):
        best = [min(pair, key=Residual.unexplained) for pair in zip(best, other, strict=True)]
    return [replace(least, misfit=own.misfit) for least, own in zip(best, residuals, strict=True)]


@dataclass(frozen=True)
class Place:
    """Some of a scan's image: its `frame` on any first axis, and its first and last slice along z."""

    name: str
    frame: int | None
    slices: tuple[int, int]

    @classmethod
    def of(cls, first: int, last: int, frame: int | None = None, axis: str = "frame", name: str = "") -> Place:
        """`axis` is what the first axis is called, and `name` stands in for that of the slices."""
        name = name or (f"slice {first}" if first == last else f"slices {first} to {last}")
        return cls(name if frame is None else f"{axis} {frame}, {name}", frame, (first, last))


@dataclass(frozen=True)
class Fit:
    """How well one place explains its own data. `place` is None if it lies beyond the image.

    Attributes:
        diagnostics: those of the scan's that the verdict looks at, for this place alone.
    """

    place: Place | None
    residual: Residual
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


def _root_ratio(part: float, whole: float) -> float:
    return math.sqrt(max(part, 0) / whole) if whole > 0 else 0.0
