"""The evidence in X-rays. Sinograms are (view, row, column), with the views in order of angle."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon.core.noise import white_like
from hybrid_recon.operators import XrayProjector
from hybrid_recon.operators._box import in_runs

_VIEWS_A_TURN = 60  # Views add their variances, so a few of them can stand for the noise of all.
# Rays that graze the body have almost no noise, but voxels cannot match them that well. So each ray's variance gets
# this share of the mean, and the square of this share of the longest ray's value.
_SHARE_OF_MEAN_VARIANCE, _MODEL_ERROR = 0.25, 2e-4
_BROAD_VOXELS, _NEARBY_VOXELS = 40, 12  # along the detector: too wide for a lesion, and enough for a variance


def step_for_noise(angles_deg: np.ndarray) -> int:
    """Every so many views are enough for a draw of noise."""
    return max(int(len(angles_deg) / max(np.ptp(angles_deg) / 360, 1) / _VIEWS_A_TURN), 1)


def ray_pulls(
    projector: XrayProjector,
    sinogram: Tensor,
    misfit: Tensor,
    variance: Tensor,
    measured: Tensor | None,
    draws: torch.Generator,
) -> Tensor:
    """The `pull` and the `noise` of an `Evidence`, (2, z, y, x).

    What no lesion causes is taken out of the misfit: a blur of all edges, and any broad offset. Rays then count for
    less where the image misses their neighbours by more than the noise.
    """
    geometry = projector.geometry
    floor = _SHARE_OF_MEAN_VARIANCE * variance.mean((0, 2), keepdim=True) + (_MODEL_ERROR * sinogram.max()).square()
    weights = (variance + floor).clamp_min_(1e-30).reciprocal_()
    weights = weights if measured is None else weights.mul_(measured)
    step = step_for_noise(angles := geometry.angles_deg)
    columns_a_voxel = max(min(geometry.voxel_mm[:2]) * geometry.magnification / geometry.column_mm, 1)
    broad, nearby = (_hats(geometry.columns, n * columns_a_voxel).to(misfit) for n in (_BROAD_VOXELS, _NEARBY_VOXELS))
    slants = torch.from_numpy(np.sin(2 * (np.radians(angles)[:, None, None] - geometry.fan_angles)) ** 2).to(misfit)
    blur = _fitted_blur(sinogram[::step], misfit[::step], weights[::step], slants[::step], nearby)
    weighted = torch.empty_like(misfit)
    runs = map(in_runs, (sinogram, misfit, slants.expand_as(misfit), weights, weighted))
    for data, own, slant, weight, out in zip(*runs, strict=True):
        rest = _unblurred(data, own, slant[:, :1], blur)
        rest -= ((rest * weight) @ broad / (weight @ broad).clamp_min(1e-30)) @ broad.T
        torch.mul(weight.div_(_excess(rest, weight, nearby)), rest, out=out)
    few = projector if step == 1 else XrayProjector(geometry.subset(slice(None, None, step)))
    deviation = (weights[::step] * (len(angles) / len(angles[::step]))).sqrt()
    del weights, weight  # A large slab has no memory for them beside the back-projection.
    return torch.stack([projector.H(weighted), few.H(white_like(deviation, draws).mul_(deviation))])


def _fitted_blur(sinogram: Tensor, misfit: Tensor, weights: Tensor, slants: Tensor, nearby: Tensor) -> list[float]:
    """The `blur` for which `_unblurred` is least. A second fit leaves out the rays that the first could not explain."""
    bend = _bend(sinogram - misfit)
    terms = torch.stack([each for term in (bend, _bend(bend)) for each in (term, term * slants)] + [misfit])

    def fitted(weights: Tensor) -> list[float]:
        products = ((terms * weights).flatten(1) @ terms.flatten(1).T).cpu().double().nan_to_num(0, 0, 0)
        return [float(each) for each in torch.linalg.pinv(products[:-1, :-1], rtol=1e-5) @ products[:-1, -1]]

    return fitted(weights / _excess(_unblurred(sinogram, misfit, slants, fitted(weights)), weights, nearby))


def _unblurred(sinogram: Tensor, misfit: Tensor, slants: Tensor, blur: list[float]) -> Tensor:
    """The misfit, less some of the second and the fourth difference of the image's own sinogram.

    Voxels blur a ray by how it crosses them. So each has one share in `blur` for all rays, and one for their `slants`,
    which are 0 along the grid and 1 at 45°.
    """
    bend = _bend(sinogram - misfit)
    rest = misfit.addcmul(bend, blur[0] + blur[1] * slants, value=-1)
    return rest.addcmul_(_bend(bend), blur[2] + blur[3] * slants, value=-1)


def _excess(misfit: Tensor, weights: Tensor, nearby: Tensor) -> Tensor:
    """The mean square of the misfit around each ray over the variance of its noise, and at least 1."""
    return ((misfit.square().mul_(weights) @ nearby / nearby.sum(0)) @ nearby.T).clamp_min_(1)


def _bend(sinogram: Tensor) -> Tensor:
    """The second difference along the columns, and zero at their ends."""
    return pad(sinogram.diff(2), (1, 1)) if sinogram.shape[-1] > 2 else torch.zeros_like(sinogram)


def _hats(columns: int, spacing: float) -> Tensor:
    """(column, knot): linear interpolation from knots about that many columns apart."""
    gaps = min(math.ceil(columns / spacing), columns - 1)
    return (1 - (torch.linspace(0, gaps, columns)[:, None] - torch.arange(gaps + 1)).abs()).clamp_min(0)
