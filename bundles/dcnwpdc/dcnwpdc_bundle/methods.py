"""DCNwPDC and its baselines. Each takes a calibrated problem, and returns complex (set, row, column)."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hybrid_recon.bundle import as_count, as_number, without_weights
from hybrid_recon.mri import SenseProblem
from hybrid_recon.solvers import fista, total_variation


def dcnwpdc(problem: SenseProblem, network: Any, *, strength: float = 1.0) -> Tensor:
    """Equations 2 to 6, which are `Dcn.reconstruct`; or the image of a learned baseline.

    A lower `strength` leads toward the image of this scan alone: with a blank guide, and fitted closely to the data.
    """
    if (strength := as_number("strength", strength, 0, 1)) == 1:
        return _unfolded(problem, network)
    assert problem.guide is not None
    alone = problem.loosened(_unfolded(replace(problem, guide=torch.zeros_like(problem.guide)), network))
    return torch.lerp(alone, _unfolded(problem, network), strength) if strength else alone


def _unfolded(problem: SenseProblem, network: Any) -> Tensor:
    """The network knows one set of maps. Anatomy that folds in is found by least squares, and taken out of its data."""
    if len(problem.maps) == 1:
        return network.reconstruct(problem)
    x, damping = torch.zeros_like(problem.adjoint_data), problem.fold_damping
    for _ in range(2):
        x = problem.least_squares(x, damping, 20)
        rest = problem.kspace - problem.operator(torch.cat([0 * x[:1], x[1:]]))
        x[:1] = network.reconstruct(
            replace(problem, kspace=rest, maps=problem.maps[:1], eigenvalues=problem.eigenvalues[:1])
        )
    return problem.least_squares(x, 10 * damping, 5)


@without_weights
def tv(problem: SenseProblem, network: Any, *, weight: float, iterations: int) -> Tensor:
    """argmin ½‖Ex − y‖² + λ‖∇x‖₁, with bright tissue at 1. It does not use the guide."""
    penalty, start = total_variation(as_number("tv_weight", weight)), problem.adjoint_data
    return fista(problem.operator.gram, start, penalty, start, iterations=as_count("tv_iterations", iterations))
