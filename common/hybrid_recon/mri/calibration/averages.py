"""Averages of one image that disagree, since the subject moved or the field drifted. Summed as they are, they cancel.

K-space is centred (coil, [kz,] ky, kx), and zero where it was not sampled.
"""

from enum import Enum

import numpy as np
from scipy import fft, ndimage, optimize

from hybrid_recon.operators.fourier import centre_slice

_CENTRE = 48  # samples a side, on which two averages are compared; further out they differ by noise alone
_HARMLESS = 0.002  # of the energy: a difference of 0.045 rad
_CLEAR_GAIN, _NOISE_GAIN = 0.7, 0.9  # the most that may be left of the difference, in all and by one step
_BEYOND_REPAIR = 0.1  # of the energy
_PHASE_BLUR = 1 / 48  # of the field of view


class Fate(Enum):
    KEPT = 0
    ALIGNED = 1
    LEFT_OUT = 2


def align_average(kspace: np.ndarray, sampled: np.ndarray, reference: np.ndarray, known: np.ndarray) -> Fate:
    """Gives `kspace`, in place, the position and phase of `reference`. `sampled` and `known` are their masks."""
    centre = tuple(centre_slice(size, min(size, _CENTRE)) for size in sampled.shape)
    common = sampled & known
    scale = float(np.abs(reference[:, *centre]).max())
    if not (0 < scale < np.inf and common[centre].any() and np.isfinite(kspace).all() and np.isfinite(reference).all()):
        return Fate.KEPT
    target = reference[:, *centre][:, common[centre]] / scale

    def difference(candidate: np.ndarray) -> float:
        """As a share of the energy, whatever the gain."""
        own = candidate[:, *centre][:, common[centre]] / scale
        return float(2 - 2 * np.vdot(own, target).real / (np.linalg.norm(own) * np.linalg.norm(target) or np.inf))

    noise = _noise_share(kspace, reference, common, target, scale)
    if (before := difference(kspace)) < max(_HARMLESS, noise / 2):
        return Fate.KEPT
    best, least = kspace, _CLEAR_GAIN * before
    # A phase across the image looks a little like a shift, and the other way round, so each gets to go first.
    for steps in ((_shifted, _rephased, _rephased), (_rephased, _rephased, _shifted, _rephased)):
        aligned, left = kspace, before
        for correct in steps if best is kspace or least > _HARMLESS / 10 else ():
            candidate = correct(aligned / scale, sampled, reference / scale, common) * scale
            if (after := difference(candidate)) < _NOISE_GAIN * left:
                aligned, left = candidate, after
        best, least = (aligned, left) if left < least else (best, least)
    if (before if best is kspace else least) > _BEYOND_REPAIR + 2 * noise:
        return Fate.LEFT_OUT
    kspace[...] = best
    return Fate.KEPT if best is kspace else Fate.ALIGNED


def _noise_share(
    kspace: np.ndarray, reference: np.ndarray, common: np.ndarray, target: np.ndarray, scale: float
) -> float:
    """An upper estimate of the difference that noise alone makes, from the ends of the readouts."""
    columns = np.flatnonzero(common.reshape(-1, common.shape[-1]).any(0))
    ends = columns[np.argsort(-np.abs(columns - common.shape[-1] // 2))[: len(columns) // 8 + 1]]
    powers = (np.abs(each[..., ends][:, common[..., ends]] / scale) ** 2 for each in (kspace, reference))
    variance = sum(np.median(power, axis=1).mean() for power in powers) / np.log(2)
    return float(variance / (np.mean(np.abs(target) ** 2) or np.inf))


def _shifted(kspace: np.ndarray, sampled: np.ndarray, reference: np.ndarray, common: np.ndarray) -> np.ndarray:
    """With the shift and the constant phase that fit best. Both are exact for any sampling."""
    product = np.einsum("c...,c...->...", reference, kspace.conj()) * common
    # The root keeps the few samples at the centre, which tell little of a shift, from deciding alone.
    product /= np.sqrt(np.abs(product)).clip(1e-12)
    waves = [2j * np.pi * (np.arange(size) - size // 2) / size for size in product.shape]

    def match(shift: np.ndarray) -> complex:
        total = product
        for wave, pixels in zip(waves[::-1], shift[::-1], strict=True):
            total = total @ np.exp(-wave * pixels).astype(np.complex64)
        return complex(total)

    # Skipped lines repeat the peak, so the nearest of equal ones is taken.
    places = np.meshgrid(*(fft.fftfreq(size) for size in product.shape), indexing="ij", sparse=True)
    peak = (np.abs(fft.fftn(product)) * (1 - 0.1 * sum(np.abs(place) for place in places))).argmax()
    start = (
        np.array(np.unravel_index(peak, product.shape)) + (half := np.array(product.shape) // 2)
    ) % product.shape - half
    options = {"initial_simplex": start + 0.4 * np.eye(len(start) + 1, len(start)), "xatol": 0.01, "fatol": np.inf}
    shift = optimize.minimize(lambda trial: -abs(match(trial)), start, method="Nelder-Mead", options=options).x
    ramp = sum(wave * pixels for wave, pixels in zip(np.ix_(*waves), shift, strict=True))
    return kspace * np.exp(ramp + 1j * np.angle(match(shift))).astype(np.complex64)


def _rephased(kspace: np.ndarray, sampled: np.ndarray, reference: np.ndarray, common: np.ndarray) -> np.ndarray:
    """With a smooth phase over the image. It is constant along an axis that skips lines, which it would mix."""
    whole = [axis for axis in range(common.ndim) if _is_whole(common, axis) and _is_whole(sampled, axis)]
    if not whole:
        return kspace

    def image(part: np.ndarray) -> np.ndarray:
        return fft.ifftn(part, axes=whole)

    product = sum(
        image(one * common) * image(other * common).conj() for one, other in zip(reference, kspace, strict=True)
    )
    product = np.sum(product, tuple(set(range(common.ndim)) - set(whole)), keepdims=True)
    sigmas = [max(_PHASE_BLUR * size, 1) * (size > 1) for size in product.shape]
    turn = np.exp(1j * np.angle(ndimage.gaussian_filter(product, sigmas, mode="wrap"))).astype(np.complex64)
    return np.stack([fft.fftn(image(coil) * turn, axes=whole) * sampled for coil in kspace])


def _is_whole(mask: np.ndarray, axis: int) -> bool:
    """Whether every line along that axis is either empty or one unbroken run, as with partial Fourier."""
    return bool(((mask & ~np.roll(mask, 1, axis)).sum(axis) <= 1).all())
