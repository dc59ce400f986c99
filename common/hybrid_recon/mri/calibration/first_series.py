"""A first series at low resolution, to take a temporal basis from where no readout is repeated in every frame."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybrid_recon.solvers import conjugate_gradient

_SMOOTHNESS, _STEPS = 0.01, 40
_LEAST_STRENGTH = 0.004  # of a component that is kept, against the first


def first_series(gram: Callable[[Tensor], Tensor], adjoint_data: Tensor) -> tuple[Tensor, float]:
    """(frame, voxel), and the noise under which `temporal_basis` keeps what stands out in it.

    It is argmin Σ‖Eₜxₜ − yₜ‖² + λ‖xₜ₊₁ − xₜ‖², for a `gram` of (frame, ...) that passes a sampled frequency once.
    """

    def matrix(x: Tensor) -> Tensor:
        steps, none = x.diff(dim=0), torch.zeros_like(x[:1])
        return gram(x) - _SMOOTHNESS * torch.cat([none, steps, none]).diff(dim=0)

    data = adjoint_data / adjoint_data.abs().max()
    # The mean over time is well sampled, and starting from it leaves only the changes to find.
    mean = conjugate_gradient(lambda x: gram(x.expand_as(data)).mean(0), data.mean(0), iterations=10)
    series = conjugate_gradient(matrix, data, mean.expand_as(data), iterations=_STEPS).flatten(1)
    return series, _LEAST_STRENGTH * float(series.norm()) / sum(size**0.5 for size in series.shape)
