"""Splitting solvers for ½‖Ax − y‖² plus non-smooth penalties. Both take `gram` = AᴴA and `adjoint_data` = Aᴴy."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hybrid_recon.solvers.cg import continued
from hybrid_recon.solvers.proximal import Proximal


def fista(
    gram: Callable[[Tensor], Tensor],
    adjoint_data: Tensor,
    penalty: Proximal,
    start: Tensor,
    *,
    iterations: int,
    step: float = 1.0,
) -> Tensor:
    """Accelerated proximal gradient for one penalty. `step` must not exceed 1 / ‖AᴴA‖."""
    x = ahead = start
    pace = 1.0
    for _ in range(iterations):
        previous, x = x, penalty(torch.add(ahead, adjoint_data - gram(ahead), alpha=step), step)
        previous_pace, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        ahead = torch.add(x, x - previous, alpha=(previous_pace - 1) / pace)
    return x


def admm(
    gram: Callable[[Tensor], Tensor],
    adjoint_data: Tensor,
    penalties: Sequence[Proximal],
    start: Tensor,
    *,
    iterations: int,
    coupling: float = 1.0,
    cg_iterations: int = 3,
) -> Tensor:
    """Consensus ADMM for any number of penalties. `coupling` (ρ) sets the speed, not the solution."""

    def matrix(v: Tensor) -> Tensor:
        return torch.add(gram(v), v, alpha=coupling * len(penalties))

    x, explained = start, matrix(start)
    duals = [torch.zeros_like(start) for _ in penalties]
    for _ in range(iterations):
        target = adjoint_data
        for index, penalty in enumerate(penalties):
            shifted = x + duals[index]
            copy = penalty(shifted, 1 / coupling)
            duals[index] = shifted - copy
            target = torch.add(target, copy - duals[index], alpha=coupling)
        x, residual = continued(matrix, target, x, target - explained, cg_iterations)
        explained = target - residual  # matrix(x), without another AᴴA
    return x


def largest_eigenvalue(matrix: Callable[[Tensor], Tensor], like: Tensor, iterations: int = 12) -> float:
    """Of a Hermitian, positive semi-definite map of tensors `like` that one, by power iteration. It errs low."""
    vector = torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(0)).to(like.device) + 1
    for _ in range(iterations):
        vector = matrix(vector / vector.norm())
    return float(vector.norm())
