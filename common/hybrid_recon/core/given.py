"""Fitting an image that some other tool made to a scan. It is NaN where the scan sees more than the image holds."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hybrid_recon.core.slices import Slice
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.solvers import conjugate_gradient

_GAP_STEPS, _PHASE_STEPS = 6, 32


def widened(image: Tensor, shape: Sequence[int]) -> Tensor:
    """In the middle of `shape`, along its last axes."""
    inside = resize_centred(torch.ones_like(image, dtype=torch.bool), shape)
    return resize_centred(image, shape).masked_fill(~inside, torch.nan)


def completed(problem: Slice, given: Tensor) -> Tensor:
    """A real image (z, y, x), whose gaps are fitted to what the rest of it leaves of the data."""
    free, x = given.isnan(), given.nan_to_num()
    if not free.any():
        return x
    x = torch.where(free, problem.views.fbp(problem.sinogram), x)
    target = problem.backproject(problem.misfit(x)) * free
    return x + conjugate_gradient(lambda step: problem.gram(step) * free, target, iterations=_GAP_STEPS)


def with_size(x: Tensor, sizes: Tensor, given: Tensor) -> Tensor:
    """`x`, whose magnitudes are `sizes`, scaled to those `given`."""
    return x * (given / sizes.clamp_min(1e-12)).nan_to_num_(1)


def with_fitted_phase(start: Tensor, impose: Callable[[Tensor], Tensor], step: Callable[[Tensor], Tensor]) -> Tensor:
    """Takes turns between `impose`, which gives x the given magnitudes, and a `step` toward the data."""
    x = ahead = impose(start)
    for count in range(_PHASE_STEPS):
        x, before = impose(ahead + step(ahead)), x
        ahead = x + count / (count + 3) * (x - before)
    return x
