"""The temporal basis of a dynamic scan, from the readouts through the centre of k-space."""

import math

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.mri.calibration.noise import noise_from_spectrum

_MOST_RANKS = 15


def navigator_series(navigators: Tensor, frames: Tensor, count: int) -> tuple[Tensor, float]:
    """Readouts (readout, ...) as (frame, sample), and the deviation of one sample's noise.

    A frame's readouts are averaged, and a frame without any lies between its neighbours.
    """
    known, which, repeats = frames.unique(return_inverse=True, return_counts=True)
    sums = torch.zeros(len(known), navigators[0].numel(), dtype=torch.complex128)
    means = sums.index_add_(0, which, navigators.flatten(1).to(sums.dtype)) / repeats[:, None]
    noise = noise_from_spectrum(torch.linalg.svdvals(means).flip(0).square(), max(means.shape))
    shares = np.stack([np.interp(np.arange(count), known.numpy(), unit) for unit in np.eye(len(known))], 1)
    return torch.from_numpy(shares).to(means.dtype) @ means, noise / math.sqrt((1 / repeats).mean())


def temporal_basis(series: Tensor, noise: float, rank: int | None) -> Tensor:
    """Φ, (rank, frame), with orthonormal rows. By default it has the components that stand above the noise."""
    vectors, strengths, _ = torch.linalg.svd(series, full_matrices=False)
    if rank is None:
        edge = max(1.15 * noise * sum(map(math.sqrt, series.shape)), 2e-4 * float(strengths[0]))
        rank = min(max(int((strengths > edge).sum()), 2), _MOST_RANKS)
    basis = vectors[:, :rank].T
    # A singular vector's phase is arbitrary. This one makes it as real as it can be, whatever the data's scale.
    basis = basis * torch.exp(-0.5j * basis.square().sum(1, keepdim=True).angle())
    return (basis * basis.real.gather(1, basis.real.abs().argmax(1, keepdim=True)).sign()).to(torch.complex64)
