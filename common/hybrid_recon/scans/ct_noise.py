"""How noisy each ray of a CT scan is. Sinograms are line integrals (view, row, column), in order of angle."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

_LARGEST_VARIANCE = 1.5  # The logarithm of a few counts scatters no further.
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

    def variance(self, sinogram: Tensor) -> Tensor:
        """Of each line integral. It rests on the neighbours' counts, since weights that follow the noise bias a fit."""
        return self.of_expected(smoothed((-sinogram.clamp(-5, 30)).exp()))

    def of_expected(self, transmission: Tensor) -> Tensor:
        inverse = (self.photons * transmission).clamp_min_(1e-3).reciprocal_()
        return (inverse + (self.electronic * inverse).square_()).clamp_max_(_LARGEST_VARIANCE).add_(self.constant)


def smoothed(sinogram: Tensor) -> Tensor:
    """The mean of 3 views by 3 columns."""
    return avg_pool2d(pad(sinogram.transpose(0, 1), (1, 1, 1, 1), "replicate"), 3, 1).transpose(0, 1).contiguous()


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
    constant, poisson, electronic = nnls(terms / sizes, np.ones(_LEVELS))[0] / sizes
    photons = 1 / max(poisson, 1e-12)
    return RayNoise(torch.full((1, 1, 1), photons), float(photons * electronic**0.5), float(constant))


def excess_noise(noise: RayNoise, sinogram: Tensor) -> float:
    """How many times the deviation that `noise` predicts the sinogram shows, in its more attenuated half."""
    variance = noise.variance(sinogram)[1:-1, :, 2:-2]
    if not variance.numel():
        return 1.0
    return float((roughness(sinogram) / variance)[variance >= variance.median()].median() / _MEDIAN_SQUARE) ** 0.5
