"""The Poisson likelihood with the relative-difference prior of Nuyts et al. 2002."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_recon.solvers.osem import Subset

_FLOOR = 1e-3  # of the mean activity. A voxel at zero could never rise again.
_RELAXATION = 0.05  # The steps of pass n are 1 / (1 + this · n) as long.


@dataclass(frozen=True)
class RelativeDifference:
    """R(x) = Σ w (a − b)² / (a + b + γ |a − b| + ε), over each pair of neighbours among a voxel's 26.

    w is the voxels' width in x over the distance between the two, as in STIR. `voxel_mm` is (z, y, x).
    """

    voxel_mm: Sequence[float]
    gamma: float = 2.0
    epsilon: float = 0.0

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and a bound on the Hessian's diagonal that also holds across an edge."""
        gradient, curvature = torch.zeros_like(x), torch.zeros_like(x)
        for step in itertools.islice(itertools.product((1, 0, -1), repeat=3), 13):
            here, there = (
                tuple(
                    slice(max(sign * move, 0), size + min(sign * move, 0))
                    for move, size in zip(step, x.shape, strict=True)
                )
                for sign in (1, -1)
            )
            weight = self.voxel_mm[2] / math.hypot(
                *(move * size for move, size in zip(step, self.voxel_mm, strict=True))
            )
            difference = x[here] - x[there]
            inverse = (
                (x[here] + x[there]).add_(difference.abs(), alpha=self.gamma).add_(self.epsilon + 1e-30).reciprocal_()
            )
            relative = difference.mul_(inverse)
            square = relative.square()
            odd = relative.sub_(relative * relative.abs(), alpha=self.gamma / 2)
            gradient[here].add_(odd, alpha=2 * weight).sub_(square, alpha=weight)
            gradient[there].sub_(odd, alpha=2 * weight).sub_(square, alpha=weight)
            for side in (here, there):
                curvature[side].add_(inverse, alpha=2 * weight)
        return gradient, curvature


def penalised_likelihood(
    subsets: Sequence[Subset], start: Tensor, prior: RelativeDifference, beta: float, *, passes: int, support: Tensor
) -> Tensor:
    """Maximises Σ (counts · log(expected) − expected) − β R(x) over x > 0 in `support`, with x = 0 outside it.

    Each step follows one subset's gradient, less what that was at the start of the pass and plus the mean of all
    (SVRG). So it converges, where ordered subsets end in a cycle. The step is EM's, shortened by the prior's curvature.
    """
    floor = _FLOOR * float(start[support].mean())
    x, sensitivity = start.clamp_min(floor) * support, sum(subset.sensitivity for subset in subsets)
    for done in range(passes if floor > 0 else 0):
        first, anchors = x, [subset.back_ratio(x) for subset in subsets]
        whole = sum(anchors) - sensitivity
        for number, (subset, anchor) in enumerate(zip(subsets, anchors, strict=True)):
            ascent = whole + len(subsets) * (subset.back_ratio(x) - anchor) if number else whole
            gradient, curvature = prior.derivatives(x)
            # A gradient is huge where little activity must explain a count, so it is scaled by no more than that.
            stiffness = (sensitivity / x.minimum(first) + 1.5 * beta * curvature) * (1 + _RELAXATION * done)
            moved = x + (ascent - beta * gradient) / stiffness
            x = torch.where(support, moved.clamp(x / 2, 2 * x).clamp_min_(floor), 0)
    return x
