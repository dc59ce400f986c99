"""Weighted least squares with an edge-preserving penalty."""

import torch
from torch import Tensor

from hybrid_recon.solvers.pwls import WeightedLeastSquares


def edge_preserving(
    fit: WeightedLeastSquares, start: Tensor, *, weight: float, corner: float, z_share: float, iterations: int
) -> Tensor:
    """argmin ½‖Ax − y‖²_W + Σ β √(|∇x|² + corner²), by preconditioned nonlinear conjugate gradients.

    The penalty is quadratic for differences under `corner`, and total variation above it. β is `weight` over each
    voxel's noise deviation, so one weight suits any dose. Differences along z count `z_share` times.
    """
    shares = torch.tensor([z_share, 1.0, 1.0], device=start.device)[:, None, None, None]
    beta = weight * fit.curvature.sqrt()

    def differences(x: Tensor) -> Tensor:
        return shares * torch.stack([x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in range(3)])

    def spread(field: Tensor) -> Tensor:
        """The negative adjoint of `differences`, for a field that ends in zeros along each of its axes."""
        return sum(part - part.roll(1, axis) for axis, part in enumerate(shares * field))  # type: ignore[return-value]

    def firmness(slopes: Tensor) -> Tensor:
        return beta * (slopes.square().sum(0) + corner**2).rsqrt()

    x, misfit = start, fit.data - fit.operator(start)
    direction = previous = torch.zeros_like(start)
    energy = torch.ones((), device=start.device)
    for _ in range(iterations):
        slopes = differences(x)
        descent = fit.operator.H(fit.weights * misfit) + spread(firmness(slopes) * slopes)
        guided = fit.precondition(descent, 0.2 + 2 * float((firmness(slopes) / fit.curvature).median()))
        direction = guided + (((descent - previous) * guided).sum() / energy).clamp_min(0) * direction
        previous, energy = descent, (descent * guided).sum()
        if energy <= 0:
            break
        shadow, turn = fit.operator(direction), differences(direction)
        pull, push = (fit.weights * shadow * misfit).sum(), (fit.weights * shadow.square()).sum()
        step = torch.zeros_like(energy)
        # Each step minimises a parabola that lies above the cost, so the cost never rises.
        for _ in range(3):
            moved = slopes + step * turn
            held = firmness(moved) * turn
            step = step + (pull - step * push - (held * moved).sum()) / (push + (held * turn).sum())
        x, misfit = x + step * direction, misfit - step * shadow
    return x
