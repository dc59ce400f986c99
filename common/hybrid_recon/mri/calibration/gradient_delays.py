"""Gradient delays, from where radial spokes cross: two spokes must agree at the point that they share.

The idea is that of RING (Rosenzweig et al. 2019). It needs no calibration scan, and holds for any image phase.
"""

import itertools

import numpy as np
from scipy import optimize
from torch import Tensor

from hybrid_recon.mri.radial.problem import Spokes

_REACH = 10  # samples from the centre
_STEPS = 16  # points in each sample
_MOST_SPOKES = 48
_TRIALS = np.arange(-3, 3.1, 0.5)


def find_delays(kspace: Tensor, spokes: Spokes, any_phase: bool = False) -> np.ndarray:
    """Sxx, Syy and Sxy in samples (see `Spokes.delayed`) of (coil, spoke, sample); zeros if none can be told.

    With `any_phase`, two spokes need agree only up to a phase, which costs precision.
    """
    index = np.arange(spokes.samples) - spokes.samples // 2
    whole = np.flatnonzero(spokes.sampled.numpy()[:, np.abs(index) <= _REACH].all(1))
    whole = whole[np.argsort(spokes.angles_deg[whole] % 180)][:: max(len(whole) // _MOST_SPOKES, 1)]
    spokes, angles = spokes.subset(whole), np.radians(spokes.angles_deg[whole])
    one, other = np.nonzero(np.triu(np.abs(np.sin(angles - angles[:, None])) > 0.5))
    if len(one) < 6:
        return np.zeros(3)
    places = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 1) / _STEPS
    profiles = kspace[:, whole].numpy() / float(kspace.abs().max()) @ np.sinc(places - index[:, None]).astype("f4")
    cos, sin = np.cos(angles[other] - angles[one]), np.sin(angles[other] - angles[one])

    def value(spoke: np.ndarray, place: np.ndarray) -> np.ndarray:
        position = np.clip((place + _REACH) * _STEPS, 0, len(places) - 1.001)
        before = position.astype(int)
        return profiles[:, spoke, before] * (before + 1 - position) + profiles[:, spoke, before + 1] * (
            position - before
        )

    def disagreement(delays: np.ndarray) -> float:
        moved = spokes.delayed(delays)
        here, there = moved.across[one], moved.across[other]
        first = value(one, (here * cos - there) / sin - moved.along[one])
        second = value(other, (here - there * cos) / sin - moved.along[other])
        if any_phase:
            second = second * np.exp(1j * np.angle((first * second.conj()).sum(0)))
        return float(np.sum(np.abs(first - second) ** 2) / (np.sum(np.abs(first) ** 2 + np.abs(second) ** 2) + 1e-30))

    undelayed = disagreement(np.zeros(3))
    start = min((np.array([xx, yy, 0]) for xx, yy in itertools.product(_TRIALS, _TRIALS)), key=disagreement)
    options = {"initial_simplex": start + 0.25 * np.eye(4, 3), "xatol": 2e-3, "fatol": np.inf}
    best = optimize.minimize(disagreement, start, method="Nelder-Mead", options=options)
    # Noise alone, or an object that looks the same from all sides, allows no clear gain.
    return best.x if best.fun < 0.5 * undelayed and undelayed > 1e-6 else np.zeros(3)
