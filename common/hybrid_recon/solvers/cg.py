"""Conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return torch.vdot(a.flatten(), b.flatten()).real


def conjugate_gradient(
    matrix: Callable[[Tensor], Tensor],
    target: Tensor,
    start: Tensor | None = None,
    *,
    iterations: int,
    tolerance: float = 1e-6,
    preconditioner: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Solves `matrix(x) = target` for a Hermitian, positive semi-definite `matrix`. Differentiable.

    Stops after `iterations`, or once the residual has fallen to `tolerance` times the target, both measured in the
    preconditioner's norm.
    """
    precondition = preconditioner or (lambda residual: residual)
    x = torch.zeros_like(target) if start is None else start
    residual = target if start is None else target - matrix(start)
    direction = precondition(residual)
    energy = _inner(residual, direction)
    with torch.no_grad():
        enough = tolerance**2 * _inner(target, precondition(target))
    for remaining in reversed(range(iterations)):
        if energy <= enough:
            break
        product = matrix(direction)
        curvature = _inner(direction, product)
        if curvature <= 0:
            break
        step = energy / curvature
        x = x + step * direction
        if remaining:
            residual = residual - step * product
            descent = precondition(residual)
            energy, previous = _inner(residual, descent), energy
            direction = descent + (energy / previous) * direction
    return x
