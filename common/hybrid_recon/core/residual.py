"""How much of the data an image leaves unexplained, summed over the parts of a scan."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass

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


@dataclass
class Residual:
    """Sums of squares.

    Args:
        by_level: what exceeds the stated variance by a margin is not noise.
        by_views: axis −3 holds close views in order of angle, and what neighbours share is not noise, whatever its
            level. With both, the larger counts.
    """

    by_views: bool = False
    by_level: bool = True
    _misfit: float = 0.0
    _data: float = 0.0
    _noise: float = 0.0
    _shared_misfit: float = 0.0
    _shared_data: float = 0.0
    _shared_variance: float = 0.0

    @staticmethod
    def total(parts: Sequence["Residual"]) -> "Residual":
        by_views, by_level, *_ = astuple(parts[0])
        return Residual(by_views, by_level, *map(sum, zip(*(astuple(part)[2:] for part in parts), strict=True)))

    def add(self, misfit: Tensor, data: Tensor, variance: float) -> None:
        """`variance` is that of the noise, summed over all measured values."""
        self._misfit += (energy := inner(misfit, misfit))
        self._data += inner(data, data)
        self._noise += variance
        if self.by_views:
            misfit, data = misfit.movedim(-3, 0), data.movedim(-3, 0)
            for before, after in itertools.pairwise(misfit):
                products = (before if _ORDINARY < energy < 1 / _ORDINARY else before.double()) * after
                self._shared_misfit += float(products.sum())
                self._shared_variance += inner(products, products)
            self._shared_data += inner(data[:-1], data[1:])

    def add_excused(
        self, misfit: Tensor, data: Tensor, variance: float, excuses: Iterable[Tensor], measured: Tensor | None
    ) -> None:
        """As `add`, less the one of `excuses` that leaves the least unexplained. They are tried while that is much."""
        best, least = misfit, math.inf
        masked = (each if measured is None else each * measured for each in excuses)
        for trial in itertools.chain([misfit], (misfit - each for each in masked)):
            (own := Residual(self.by_views, self.by_level)).add(trial, data, variance)
            if (share := own.figures()["unexplained_share"]) < least:
                best, least = trial, share
            if least < _NEEDS_NO_EXCUSE:
                break
        self.add(best, data, variance)

    def figures(self) -> dict[str, float]:
        """Norms of the misfit: over the data's, over the noise's, and of what is not noise over the data's."""
        excess = self._misfit - _NOISE_MARGIN * self._noise if self.by_level else 0.0
        shared = self._shared_misfit - _STANDARD_ERRORS * math.sqrt(self._shared_variance)
        return {
            "relative_residual": _root_ratio(self._misfit, self._data),
            # Float32 leaves a misfit even where there is no noise.
            "residual_over_noise": _root_ratio(self._misfit, max(self._noise, 1e-12 * self._data)),
            "unexplained_share": max(_root_ratio(excess, self._data), _root_ratio(shared, self._shared_data)),
        }


def _root_ratio(part: float, whole: float) -> float:
    return math.sqrt(max(part, 0) / whole) if whole > 0 else 0.0
