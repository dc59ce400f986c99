"""Conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

_Map = Callable[[Tensor], Tensor]


def _inner(a: Tensor, b: Tensor) -> Tensor:
    axes = sorted(range(a.ndim), key=a.stride, reverse=True)  # In the order of memory, which needs no copy.
    return torch.vdot(a.permute(axes).flatten(), b.permute(axes).flatten()).real


def _ratio(top: Tensor, bottom: Tensor, sound: Tensor) -> Tensor:
    return top / bottom if top.is_cpu else torch.where(sound, top, 0) / torch.where(sound, bottom, 1)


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
    preconditioner's norm. On a GPU it takes steps of zero from then on, since asking would make the CPU wait.
    """
    x, residual = (torch.zeros_like(target), target) if start is None else (start, target - matrix(start))
    return continued(matrix, target, x, residual, iterations, tolerance, preconditioner)[0]


def continued(
    matrix: _Map,
    target: Tensor,
    x: Tensor,
    residual: Tensor,
    iterations: int,
    tolerance: float = 1e-6,
    preconditioner: _Map | None = None,
) -> tuple[Tensor, Tensor]:
    """The same from an `x` whose `residual`, target − matrix(x), is known. It returns both anew."""
    precondition = preconditioner or (lambda residual: residual)
    direction = precondition(residual)
    energy = _inner(residual, direction)
    with torch.no_grad():
        enough = tolerance**2 * (energy if residual is target else _inner(target, precondition(target)))
    for remaining in reversed(range(iterations)):
        if x.is_cpu and energy <= enough:
            break
        product = matrix(direction)
        curvature = _inner(direction, product)
        if x.is_cpu and curvature <= 0:
            break
        step = _ratio(energy, curvature, (energy > enough) & (curvature > 0))
        x, residual = torch.addcmul(x, step, direction), torch.addcmul(residual, -step, product)
        if remaining:
            descent = precondition(residual)
            energy, previous = _inner(residual, descent), energy
            direction = torch.addcmul(descent, _ratio(energy, previous, previous > enough), direction)
    return x, residual
