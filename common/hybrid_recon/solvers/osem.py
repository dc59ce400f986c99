"""Ordinary-Poisson expectation maximisation, for counts ~ Poisson(A x + background)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_recon.operators import LinearOperator

LEAST_EXPECTED = 1e-9  # only keeps a count that the image cannot explain from overflowing


@dataclass(frozen=True)
class Subset:
    """Some of the measurements: their A, their `counts`, a `background` that broadcasts to those, and Aᴴ1."""

    operator: LinearOperator
    counts: Tensor
    background: Tensor
    sensitivity: Tensor

    def expected(self, x: Tensor) -> Tensor:
        return self.operator(x) + self.background

    def back_ratio(self, x: Tensor) -> Tensor:
        """Aᴴ(counts / expected)."""
        return self.operator.H(self.counts / self.expected(x).clamp_min_(LEAST_EXPECTED))


def osem(
    subsets: Sequence[Subset], start: Tensor, *, iterations: int, observe: Callable[[Tensor], None] | None = None
) -> Tensor:
    """Multiplies x by Aᴴ(counts / expected) / Aᴴ1 for each subset in turn. With one subset this is MLEM.

    A voxel that a subset does not see is left alone by it. `observe` is given each factor of the last iteration.
    """
    x, floors = start, [1e-5 * subset.sensitivity.max() for subset in subsets]
    for remaining in reversed(range(iterations)):
        for subset, floor in zip(subsets, floors, strict=True):
            factor = torch.where(subset.sensitivity > floor, subset.back_ratio(x) / subset.sensitivity, 1)
            x = x * factor
            if observe is not None and not remaining:
                observe(factor)
    return x
