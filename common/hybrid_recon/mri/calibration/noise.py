"""Receiver noise: its level, and its correlation between coils. Deviations are of one complex sample."""

import math

import torch
from torch import Tensor


def usable_noise(noise: Tensor | None, coils: int, warnings: list[str]) -> Tensor | None:
    """The finite ones of noise samples (coil, sample); None, and one more warning, if too few are left to whiten by."""
    if noise is None:
        return None
    noise = noise[:, noise.isfinite().all(0)]
    if noise.shape[1] >= 4 * coils and noise.any():
        return noise
    warnings.append("The noise scan is empty or too short, so the coils were not whitened.")
    return None


def whitening_matrix(noise: Tensor) -> Tensor:
    """The (coil, coil) matrix that makes noise samples (coil, sample) uncorrelated, at their mean variance.

    It stays invertible when a coil is dead.
    """
    samples = noise.to(torch.complex128)
    variances, modes = torch.linalg.eigh(samples @ samples.mH)
    gains = (variances / variances.mean()).clamp_min(1e-3).rsqrt()
    return ((modes * gains) @ modes.mH).to(torch.complex64)


def noise_from_periphery(kspace: Tensor, mask: Tensor) -> float:
    """An upper estimate from the outermost twentieth of the samples of (coil, row, column), where signal is least."""
    rows, columns = mask.shape
    radius = torch.linspace(-1, 1, rows)[:, None].square() + torch.linspace(-1, 1, columns).square()
    count = max(int(mask.sum()) // 20, 1)
    outermost = (radius * mask).flatten().topk(count).indices
    power = kspace.flatten(1)[:, outermost].abs().double().square()
    # The median of an exponential variable is ln 2 of its mean, and spikes do not move it.
    return math.sqrt(power.median(1).values.mean() / math.log(2))


def noise_from_spectrum(energies: Tensor, long_side: int) -> float:
    """An upper estimate from the ascending squared singular values of a low-rank matrix plus noise.

    It takes the longest tail that is no wider than the Marchenko-Pastur law allows (Veraart et al. 2016).
    """
    energies = energies.clamp_min(0)
    tail = torch.arange(1, len(energies) + 1)
    samples = long_side - len(energies) + tail
    variance = energies.cumsum(0) / (tail * samples)
    fits = energies - energies[0] <= 4 * variance * (tail * samples).sqrt()
    return math.sqrt(variance[fits][-1])
