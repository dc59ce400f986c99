"""DIP multitasking and the methods it is compared with. Each returns the spatial factor U, complex (rank, z, y, x)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dip_multitasking_bundle.fit import fit
from dip_multitasking_bundle.network import FactorNet
from hybrid_recon.bundle import as_count, as_flag, as_number, note, report_progress, without_weights
from hybrid_recon.mri import FactorProblem, plane_by_plane
from hybrid_recon.solvers import Proximal, admm, temporal_variation, total_variation

# Without navigators the rank is high, and the time courses need a prior of their own. It then does most of the work.
_FREE_STIFFNESS, _FREE_SPACE, _FREE_TIME, _FREE_ITERATIONS = 0.03, 0.2, 2.0, 25
_USUAL_TV_WEIGHT = 0.4


@without_weights
def dip(
    problem: FactorProblem,
    network: Any,
    *,
    iterations: int,
    learning_rate: float,
    jitter: float,
    withheld: float,
    patience: int,
    final_tv_weight: float,
    final_stiffness: float,
    lesion_share: float = 0.0,
    strength: float = 1.0,
    fit_tv_weight: float = 0.0,
    fast_convolutions: bool | str = True,
) -> Tensor:
    """U_dip, and then argmin ½‖AU − b‖² + (μ/2)‖U − U_dip‖² + λ‖∇U‖₁, which brings back the withheld readouts.

    `strength` scales both μ and λ.
    """
    strength = as_number("strength", strength, 0, 1)
    mu = strength * as_number("final_stiffness", final_stiffness)
    mu *= 1 if problem.free_basis is None else _FREE_STIFFNESS
    penalty = _tv(problem, "final_tv_weight", strength * as_number("final_tv_weight", final_tv_weight))
    fitted = fit(
        *problem.withhold(as_number("withheld", withheld, 0.001, 0.5)),
        iterations=as_count("iterations", iterations),
        learning_rate=as_number("learning_rate", learning_rate, 0, 0.1),
        jitter=as_number("jitter", jitter),
        patience=as_count("patience", patience),
        progress=report_progress,
        lesion_share=as_number("lesion_share", lesion_share, 0, 1),
        tv_weight=as_number("fit_tv_weight", fit_tv_weight),
        fast_convolutions=as_flag("fast_convolutions", fast_convolutions),
    )
    note(iterations=fitted.iterations, best_iteration=fitted.best_iteration, withheld_error=fitted.withheld_error)

    def gram(u: Tensor) -> Tensor:
        return problem.operator.gram(u).add_(u, alpha=mu)

    start = plane_by_plane(fitted.factor)
    target = plane_by_plane(problem.adjoint_data) + mu * start
    if problem.free_basis is not None:
        return _with_temporal_tv(problem, problem.free_basis, gram, target, start, strength)
    return admm(gram, target, [penalty], start, iterations=4, coupling=2, cg_iterations=2).contiguous()


@without_weights
def zero_filled(problem: FactorProblem, network: Any) -> Tensor:
    """U₀."""
    return problem.zero_filled


@without_weights
def admm_tv(problem: FactorProblem, network: Any, *, weight: float, iterations: int) -> Tensor:
    """U_iter: argmin ½‖AU − b‖² + λ Σ‖∇U_l‖₁, by TV thresholding and conjugate gradients in turn."""
    penalty, iterations = _tv(problem, "tv_weight", weight), as_count("tv_iterations", iterations)
    gram, (target, start) = problem.operator.gram, map(plane_by_plane, (problem.adjoint_data, problem.zero_filled))
    if problem.free_basis is not None:
        return _with_temporal_tv(problem, problem.free_basis, gram, target, start, float(weight) / _USUAL_TV_WEIGHT)
    return admm(gram, target, [penalty], start, iterations=iterations, coupling=1, cg_iterations=4).contiguous()


def supervised(problem: FactorProblem, network: FactorNet) -> Tensor:
    """U_sup."""
    return network.reconstruct(problem)


def _with_temporal_tv(
    problem: FactorProblem, basis: Tensor, gram: Callable[[Tensor], Tensor], target: Tensor, start: Tensor, scale: float
) -> Tensor:
    in_time = temporal_variation(basis.to(start.dtype), scale * _FREE_TIME * problem.noise_level, steps=8)
    penalties = [_tv(problem, "tv_weight", scale * _FREE_SPACE), in_time]
    return admm(gram, target, penalties, start, iterations=_FREE_ITERATIONS, coupling=0.1).contiguous()


def _tv(problem: FactorProblem, name: str, weight: float) -> Proximal:
    """In 3D, of each component, with `weight` in units of the noise."""
    maps = [total_variation(as_number(name, weight) * problem.noise_level, steps=8) for _ in problem.strengths]

    def prox(u: Tensor, step: float) -> Tensor:
        result = torch.empty_like(u)  # It keeps the layout that AᴴA takes without a copy.
        for own, component, out in zip(maps, u, result, strict=True):
            out.copy_(own(component.contiguous(), step))
        return result

    return prox
