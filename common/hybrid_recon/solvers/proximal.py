"""Proximal maps. For a penalty g, `prox(v, step)` is the x that minimises ½‖x − v‖² + step · g(x)."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybrid_recon.operators import Wavelet

Proximal = Callable[[Tensor, float], Tensor]


def soft_threshold(x: Tensor, threshold: float) -> Tensor:
    """Shrinks each magnitude by `threshold`, keeping its sign or phase: the proximal map of ‖x‖₁."""
    power = x.real.square() + x.imag.square() if x.is_complex() else x.square()
    return x * (1 - threshold * power.clamp_min(torch.finfo(power.dtype).tiny).rsqrt()).clamp_min(0)


def l1_distance(anchor: Tensor, weight: float) -> Proximal:
    """The proximal map of weight · ‖x − anchor‖₁."""
    return lambda x, step: anchor + soft_threshold(x - anchor, step * weight)


def wavelet_l1(wavelet: Wavelet, weight: float) -> Proximal:
    """The proximal map of weight · ‖Φx‖₁. The coarsest band is not penalised, which keeps mean values unbiased."""
    rows, columns = wavelet.coarse_shape

    def prox(x: Tensor, step: float) -> Tensor:
        coefficients = wavelet(x)
        shrunk = soft_threshold(coefficients, step * weight)
        shrunk[..., :rows, :columns] = coefficients[..., :rows, :columns]
        return wavelet.H(shrunk)

    return prox
