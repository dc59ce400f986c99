"""Receiver noise: its level, and its correlation between coils. Deviations are of one complex sample."""

import math

import torch
from torch import Tensor

_NOISY = 4  # times the deviation of the usual channel. A sound array stays within 2.


def usable_noise(noise: Tensor | None, coils: int, warnings: list[str]) -> Tensor | None:
    """The finite ones of noise samples (coil, sample); None, and one more warning, if too few are left to whiten by."""
    if noise is None:
        return None
    noise = noise[:, noise.isfinite().all(0)]
    if noise.shape[1] >= 4 * coils and noise.any():
        return noise
    warnings.append("The noise scan is empty or too short, so the coils were not whitened.")
    return None


def noisy_channels(noise: Tensor) -> Tensor:
    """For each coil of noise samples (coil, sample), its deviation over the usual one if it is far above; else 1."""
    deviations = torch.linalg.vector_norm(noise / noise.abs().max(), dim=1)
    alive = deviations[deviations > 1e-3 * deviations.median()]
    ratios = deviations / alive.median()
    return torch.where((ratios > _NOISY) & (len(alive) > 2), ratios, 1.0)


def noise_to_whiten_by(noise: Tensor | None, kspace: Tensor, mask: Tensor, warnings: list[str]) -> Tensor | None:
    """The noise scan, or else what a plane (coil, row, column) shows of a noisy channel. That adds a warning."""
    noise = _noise_of_a_noisy_channel(kspace, mask) if noise is None else noise
    if noise is not None and (ratios := noisy_channels(noise)).max() > 1:
        coils = ", ".join(map(str, (ratios > 1).nonzero().flatten().tolist()))
        warnings.append(
            f"Coil {coils} (counting from 0) has up to {ratios.max():.0f} times the usual noise, and was given less "
            "weight. The zero-filled image keeps all of its noise."
        )
    return noise


def _noise_of_a_noisy_channel(kspace: Tensor, mask: Tensor) -> Tensor | None:
    """Stands in for a noise scan (coil, sample), if the outskirts of (coil, row, column) show one such channel.

    A coil near the object is stronger there too, but then it is as much stronger at the centre.
    """
    if len(kspace) < 3 or not (scale := float(kspace.abs().max())):
        return None
    deviations = _peripheral_variances(kspace / scale, mask).sqrt().float()
    relative = deviations / torch.linalg.vector_norm(kspace / scale, dim=(1, 2)).clamp_min(1e-12)
    if not deviations.median() > 0:
        return None
    ratios = noisy_channels(deviations[:, None])
    ratios = torch.where(relative > relative.median() * _NOISY / 2, ratios, 1.0)
    if not (ratios > 1).any():
        return None
    return torch.diag(ratios * deviations.median() * scale * len(ratios) ** 0.5).repeat(1, 4).to(kspace.dtype)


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
    return math.sqrt(_peripheral_variances(kspace, mask).mean())


def _peripheral_variances(kspace: Tensor, mask: Tensor) -> Tensor:
    rows, columns = mask.shape
    radius = torch.linspace(-1, 1, rows)[:, None].square() + torch.linspace(-1, 1, columns).square()
    count = max(int(mask.sum()) // 20, 1)
    outermost = (radius * mask).flatten().topk(count).indices
    power = kspace.flatten(1)[:, outermost].abs().double().square()
    # The median of an exponential variable is ln 2 of its mean, and spikes do not move it.
    return power.median(1).values / math.log(2)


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
