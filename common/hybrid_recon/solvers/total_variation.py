"""Total variation."""

import torch
from torch import Tensor

from hybrid_recon.solvers.proximal import Proximal


def total_variation(weight: float, non_negative: bool = False, steps: int = 4) -> Proximal:
    """The proximal map of weight · Σ|∇x|, over all axes of a real or complex x, by projected gradients on its dual.

    Each call takes only `steps` steps, from where the call before ended, so one map serves one run of a solver.
    """
    dual: Tensor | None = None

    def prox(x: Tensor, step: float) -> Tensor:
        nonlocal dual
        axes, radius = [axis for axis, size in enumerate(x.shape) if size > 1], step * weight
        dual = x.new_zeros(len(axes), *x.shape) if dual is None else dual

        def primal(field: Tensor) -> Tensor:
            image = x.clone()
            for component, axis in zip(field, axes, strict=True):
                inner = component.narrow(axis, 0, x.shape[axis] - 1)
                image.narrow(axis, 0, x.shape[axis] - 1).add_(inner)
                image.narrow(axis, 1, x.shape[axis] - 1).sub_(inner)
            return image.clamp_min_(0) if non_negative else image

        for _ in range(steps if radius > 0 and axes else 0):
            image = primal(dual)
            for component, axis in zip(dual, axes, strict=True):
                component.narrow(axis, 0, x.shape[axis] - 1).add_(image.diff(dim=axis), alpha=0.48 / len(axes))
            power = (dual.real.square() + dual.imag.square() if dual.is_complex() else dual.square()).sum(0)
            dual *= power.div_(radius**2).clamp_min_(1).rsqrt_()
        return primal(dual)

    return prox


def temporal_variation(basis: Tensor, weight: float, steps: int = 4) -> Proximal:
    """The same for the mean over time of weight · Σ|xₜ₊₁ − xₜ|, where x = `basis` (frame, rank) times u (rank, ...).

    A basis (course, frame, rank) has several time courses, of which none goes on in the next.
    """
    changes, dual = basis.diff(dim=-2).flatten(0, -2), None
    rate = 1.9 / max(float(torch.linalg.matrix_norm(changes, 2)) ** 2, 1e-12)

    def prox(u: Tensor, step: float) -> Tensor:
        nonlocal dual
        flat, radius = u.reshape(len(u), -1), step * weight / basis.shape[:-1].numel()
        dual = flat.new_zeros(len(changes), flat.shape[1]) if dual is None else dual
        for _ in range(steps if radius > 0 else 0):
            dual = dual + rate * changes @ (flat - changes.mH @ dual)
            dual = dual * (dual.real.square() + dual.imag.square()).div_(radius**2).clamp_min_(1).rsqrt_()
        return torch.empty_like(u).copy_((flat - changes.mH @ dual).view(u.shape))

    return prox
