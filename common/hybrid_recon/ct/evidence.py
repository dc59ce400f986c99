"""The evidence in X-rays. Sinograms are (view, row, column), with the views in order of angle."""

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.evidence import WhiteNoise
from hybrid_recon.operators import XrayProjector

_VIEWS_A_TURN = 60  # Views add their variances, so a few of them can stand for the noise of all.
# Rays that graze the body have almost no noise, but voxels cannot match them that well. So each ray's variance gets
# this share of the mean, and the square of this share of the longest ray's value.
_SHARE_OF_MEAN_VARIANCE, _MODEL_ERROR = 0.25, 2e-4


def step_for_noise(angles_deg: np.ndarray) -> int:
    """Every so many views are enough for a draw of noise."""
    return max(int(len(angles_deg) / max(np.ptp(angles_deg) / 360, 1) / _VIEWS_A_TURN), 1)


def ray_pulls(
    projector: XrayProjector,
    sinogram: Tensor,
    misfit: Tensor,
    variance: Tensor,
    measured: Tensor | None,
    noise: WhiteNoise,
) -> Tensor:
    """The `pull` and the `noise` of an `Evidence`, (2, z, y, x)."""
    floor = _SHARE_OF_MEAN_VARIANCE * variance.mean((0, 2), keepdim=True) + (_MODEL_ERROR * sinogram.max()).square()
    weights = (variance + floor).clamp_min_(1e-30).reciprocal_()
    weights = weights if measured is None else weights.mul_(measured)
    step = step_for_noise(angles := projector.geometry.angles_deg)
    few = projector if step == 1 else XrayProjector(projector.geometry.subset(slice(None, None, step)))
    deviation = (weights[::step] * (len(angles) / len(angles[::step]))).sqrt()
    return torch.stack([projector.H(weights.mul_(misfit)), few.H(noise.like(deviation).mul_(deviation))])
