"""A first series at low resolution, to take a temporal basis from where no readout is repeated in every frame."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from hybrid_recon.solvers import conjugate_gradient

_SMOOTHNESS, _STEPS = 0.01, 40
_LEAST_STRENGTH = 0.004  # of a component that is kept, against the first


def time_courses(acquisition: Mapping[str, Any]) -> int:
    """How often the frames go through time, as they do once for each set of a flow scan."""
    times = acquisition.get("FramePhase") or acquisition.get("FrameRepetition") or [0]
    courses = times.count(times[0])
    return courses if times == times[: len(times) // courses] * courses else 1


def first_series(gram: Callable[[Tensor], Tensor], adjoint_data: Tensor, courses: int = 1) -> tuple[Tensor, float]:
    """(frame, voxel), and the noise under which `temporal_basis` keeps what stands out in it.

    It is argmin Σ‖Eₜxₜ − yₜ‖² + λ‖xₜ₊₁ − xₜ‖², for a `gram` of (frame, ...) that passes a sampled frequency once.
    The frames are so many time `courses`, one after another.
    """

    def matrix(x: Tensor) -> Tensor:
        steps, none = (own := x.unflatten(0, (courses, -1))).diff(dim=1), torch.zeros_like(own[:, :1])
        return gram(x) - _SMOOTHNESS * torch.cat([none, steps, none], 1).diff(dim=1).flatten(0, 1)

    data = adjoint_data / adjoint_data.abs().max()
    # The mean over time is well sampled, and starting from it leaves only the changes to find.
    mean = conjugate_gradient(lambda x: gram(x.expand_as(data)).mean(0), data.mean(0), iterations=10)
    series = conjugate_gradient(matrix, data, mean.expand_as(data), iterations=_STEPS).flatten(1)
    return series, _LEAST_STRENGTH * float(series.norm()) / sum(size**0.5 for size in series.shape)
