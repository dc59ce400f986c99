"""Loops that alternate a data step with a denoiser. Both steps are told the iteration's number, counted from 0."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

Step = Callable[[Tensor, int], Tensor]


def half_quadratic(data_step: Step, denoise: Step, start: Tensor, *, iterations: int) -> Iterator[Tensor]:
    """Yields each x of x ← denoise(data_step(x)). `data_step` is the proximal map of the data term."""
    x = start
    for k in range(iterations):
        x = denoise(data_step(x, k), k)
        yield x


def plug_and_play_admm(
    data_step: Step, denoise: Step, start: Tensor, *, iterations: int, relaxation: float = 1.0
) -> Iterator[Tensor]:
    """Yields each z. The dual u hands back what the denoiser keeps taking away; `relaxation` is its share."""
    z, u = start, torch.zeros_like(start)
    for k in range(iterations):
        x = data_step(z - u, k)
        z = torch.lerp(x + u, denoise(x + u, k), relaxation)
        u = u + x - z
        yield z
