"""How noisy each ray of a CT scan is. Sinograms are line integrals (view, row, column), in order of angle."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.stats import norm, poisson
from torch import Tensor

from hybrid_recon.operators._box import box_mean

_LARGEST_VARIANCE = 1.5  # The logarithm of a few counts scatters no further.
_STARVED_VARIANCE = 0.03
_MEDIAN_SQUARE = 0.4549  # of a standard normal variable
_LEVELS = 12


@dataclass(frozen=True)
class RayNoise:
    """Poisson and electronic noise, for one energy.

    Attributes:
        photons: the counts with nothing in the beam, as (view, row, column), where any axis may have length one.
        electronic: a standard deviation, in counts.
        constant: a variance that every line integral has besides.
    """

    photons: Tensor
    electronic: float = 0.0
    constant: float = 0.0

    def part(self, views: slice | np.ndarray, rows: slice = slice(None)) -> "RayNoise":
        """For only those views and rows."""
        photons = self.photons[:, rows] if self.photons.shape[1] > 1 else self.photons
        return RayNoise(photons[views] if len(photons) > 1 else photons, self.electronic, self.constant)

    def times(self, share: float) -> "RayNoise":
        """With that share of the variance."""
        return RayNoise(self.photons / share, self.electronic / share**0.5, self.constant * share)

    def variance(self, sinogram: Tensor) -> Tensor:
        """Of each line integral."""
        return self._counting_variance(self._expected_counts(sinogram)).add_(self.constant)

    def unbiased(self, sinogram: Tensor) -> tuple[Tensor, Tensor]:
        """The sinogram without the logarithm's bias, which is half its variance; and `variance`.

        Of a few counts the logarithm also has wild tails, so there its tangent at the expected counts takes over.
        """
        expected = self._expected_counts(sinogram)
        variance = self._counting_variance(expected)
        result, starved = torch.add(sinogram, variance, alpha=-0.5), variance > _STARVED_VARIANCE
        photons, expected = self.photons.expand_as(sinogram)[starved], expected[starved]
        tangent = (photons / expected).log() + 1 - photons * (-sinogram[starved].clamp_min(-5)).exp() / expected
        tangent += torch.from_numpy(np.interp(expected.numpy(), *_censoring(float(f"{self.electronic:.2g}")))).float()
        result[starved] = result[starved].lerp(tangent, 1 - (_STARVED_VARIANCE / variance[starved]).square())
        return result, variance.add_(self.constant)

    def _counting_variance(self, counts: Tensor) -> Tensor:
        return (counts + self.electronic**2).div_(counts).div_(counts).clamp_max_(_LARGEST_VARIANCE)

    def _expected_counts(self, sinogram: Tensor) -> Tensor:
        """From each ray's eight neighbours alone, since weights that follow a ray's own noise bias a fit."""
        transmission = (-sinogram.clamp(-5, 30)).exp_()
        return smoothed(transmission).mul_(9).sub_(transmission).mul_(self.photons / 8).clamp_min_(1e-3)


@lru_cache(16)
def _censoring(electronic: float) -> tuple[np.ndarray, np.ndarray]:
    """Readings of zero or less are dropped. For a range of counts: the mean of the rest, and the log of its excess."""
    true = np.geomspace(0.7, 10 + 5 * electronic, 60)[:, None, None]
    levels = (np.arange(64) + 0.5) / 64
    readings = poisson.ppf(levels[:, None], true) + electronic * norm.ppf(levels)
    means = np.mean(readings, (1, 2), where=readings > 0)
    return np.maximum.accumulate(means), np.log(means / readings.mean((1, 2)))


def smoothed(sinogram: Tensor) -> Tensor:
    """The mean of 3 views by 3 columns."""
    return box_mean(sinogram.transpose(0, 1), 3).transpose(0, 1).contiguous()


def roughness(sinogram: Tensor) -> Tensor:
    """Squares, of which white noise gives each its variance and anatomy little; less 1 view and 2 columns each side.

    The columns are compared two apart, since a detector shares light or charge between neighbours.
    """
    across = sinogram[..., 4:] - 2 * sinogram[..., 2:-2] + sinogram[..., :-4]
    return (across.diff(2, 0) / 6).square()


def estimate_noise(sinogram: Tensor, measured: Tensor | None = None) -> RayNoise:
    """The noise whose growth with attenuation fits the sinogram's roughness best."""
    squares, transmission = roughness(sinogram), smoothed((-sinogram.clamp(-5, 30)).exp())[1:-1, :, 2:-2]
    # Air that was clipped to zero has no noise to tell of.
    usable = (squares > 0) if measured is None else (squares > 0) & measured[1:-1, :, 2:-2]
    if usable.count_nonzero() < 10 * _LEVELS:
        return RayNoise(torch.full((1, 1, 1), 1e12))
    transmission, order = transmission[usable].sort()
    variances = np.array([float(part.median()) for part in squares[usable][order].tensor_split(_LEVELS)])
    growth = 1 / np.array([float(part.median()) for part in transmission.tensor_split(_LEVELS)])
    terms = growth[:, None] ** np.arange(3) / (variances[:, None] / _MEDIAN_SQUARE)
    sizes = np.linalg.norm(terms, axis=0)
    constant, quantum, electronic = nnls(terms / sizes, np.ones(_LEVELS))[0] / sizes
    photons = 1 / max(quantum, 1e-12)
    return RayNoise(torch.full((1, 1, 1), photons), float(photons * electronic**0.5), float(constant))


def excess_noise(noise: RayNoise, sinogram: Tensor) -> float:
    """How many times the deviation that `noise` predicts the sinogram shows, in its more attenuated half."""
    variance = noise.variance(sinogram)[1:-1, :, 2:-2]
    if not variance.numel():
        return 1.0
    return float((roughness(sinogram) / variance)[variance >= variance.median()].median() / _MEDIAN_SQUARE) ** 0.5
