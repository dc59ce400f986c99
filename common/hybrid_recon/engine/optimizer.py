"""The optimiser for short training runs."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from hybrid_recon.engine.runtime import has_fast_bfloat16
from hybrid_recon.settings import as_number


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum (Jordan et al. 2024) for kernels and matrices, and Adam for biases and scalars.

    torch's own Muon takes no convolution kernels. Updates are scaled to Adam's size, so one rate serves both.
    """

    def __init__(self, params: Iterable[Tensor], lr: float, momentum: float = 0.95, weight_decay: float = 0.04) -> None:
        defaults = {"lr": as_number("learning_rate", lr), "momentum": momentum, "weight_decay": weight_decay}
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                state, gradient = self.state[parameter], parameter.grad
                if not state:
                    state.update(steps=0, mean=torch.zeros_like(parameter))
                state["steps"] += 1
                state["mean"].lerp_(gradient, 1 - group["momentum"])
                if parameter.ndim > 1:
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    update = _orthogonalised(gradient.lerp(state["mean"], group["momentum"]))
                else:
                    square = state.setdefault("square", torch.zeros_like(parameter)).lerp_(gradient.square(), 0.01)
                    update = state["mean"] / ((square / (1 - 0.99 ** state["steps"])).sqrt() + 1e-8)
                parameter.sub_(update, alpha=group["lr"])


def _orthogonalised(gradient: Tensor) -> Tensor:
    """Pushes all singular values toward one by Newton-Schulz steps, then scales to an RMS of 0.2."""
    matrix = gradient.flatten(1)
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    # The steps tolerate rounding, so they use the faster type where there is one.
    x = x.bfloat16() if has_fast_bfloat16(x.device) else x
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return 0.2 * max(matrix.shape) ** 0.5 * (x.T if tall else x).reshape(gradient.shape).float()
