"""Matches the pull of the data to small lesions. Volumes are (slice, row, column).

The filter is a lesion's spectrum over the pull's own. So it leans on the frequencies that an image otherwise fits well,
and passes over those where the scanner's model is off. Its output is divided by its deviation nearby.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from hybrid_recon.operators.blur import FWHM_PER_SIGMA, blur

_DIAMETERS = (3, 5, 9)  # in pixels
_SIGMAS_ACROSS = 3.3  # The Gaussian most like a ball has so many deviations across it.
_SURROUND, _NEIGHBOURHOOD = 6.0, 10.0  # widths, over that Gaussian's
_LEAST_NOISE = 0.6  # A method may fit noise, and the pull is then taken to keep this share of it.
_ROOT_OF_NORMAL = 0.8222  # the mean root of the size of a standard normal variable
_GRAIN_FWHM = 20.0  # in pixels, over which the noise's level is averaged
_OCTAVES = 0.4  # over which a spectrum is smoothed


@dataclass(frozen=True)
class Matches:
    """Of one size, on a grid over the same field that may be coarser.

    Attributes:
        scores: in standard deviations.
        image: smoothed to that size.
        sensitivity: the score of a lesion that stands out by 1 in it.
    """

    diameter_mm: float
    scores: Tensor
    image: Tensor
    sensitivity: Tensor


def matches(image: Tensor, pull: Tensor, noise: Tensor, voxel_mm: Sequence[float]) -> Iterator[Matches]:
    """The arguments are those of an `Evidence`, and the voxel's size along their axes."""
    level = float(image.abs().max()) or 1.0  # A scanner's units may be too large or small to square.
    noise = noise * level
    # The noise's level varies over the image, and its spectrum hardly does.
    grain = _spread((noise - noise.roll(1, 1)).abs_() + (noise - noise.roll(1, 2)).abs_(), _GRAIN_FWHM)
    if not (live := grain > 1e-3 * grain.mean((1, 2), keepdim=True)).any():
        return
    scale = grain.reciprocal().masked_fill_(~live, 0)
    pull, noise, image = map(_cosines, (pull * level * scale, noise.mul_(scale), image / level))
    bands = _Bands(image.shape, voxel_mm)
    noise_power, own_power = (bands.smoothed(each.square()) / float(live.float().mean()) for each in (noise, pull))
    power = torch.maximum(own_power, _LEAST_NOISE**2 * noise_power).clamp_min(1e-20)
    for diameter in _DIAMETERS:
        sigma_mm = diameter * max(voxel_mm[1:]) / _SIGMAS_ACROSS
        lesion = bands.gaussian(sigma_mm, sigma_mm)
        response = (lesion - bands.gaussian(sigma_mm, _SURROUND * sigma_mm)) * noise_power / power
        response /= bands.mean(response.square() * power).sqrt().clamp_min(1e-20)
        # Two samples for each deviation lose little of a peak.
        shape = [min(math.ceil(2 * n * step / sigma_mm), n) for n, step in zip(image.shape, voxel_mm, strict=True)]
        sigmas = sigma_mm * np.divide(shape, image.shape) / voxel_mm
        across, down, along = map(_mirror_gain, shape, sigmas)
        scores = bands.filtered(pull, response, shape).div_(across[:, None, None]).div_(down[:, None] * along)
        # The noise's covariance is also how the pull answers to a lesion.
        answer = bands.mean(response * noise_power * lesion) / bands.mean(lesion.square())
        shown, sensitivity = bands.filtered(image, lesion, shape), _resized(grain, shape) * answer
        usual = (
            _spread(scores.abs().sqrt_(), _NEIGHBOURHOOD * FWHM_PER_SIGMA * sigmas[2]).div_(_ROOT_OF_NORMAL).square_()
        )
        usual.clamp_min_(1)
        yield Matches(sigma_mm * _SIGMAS_ACROSS, scores.div_(usual), shown, sensitivity.div_(usual))


class _Bands:
    """Functions of the frequency across slices and of its size within them, as tables (across, within)."""

    def __init__(self, shape: Sequence[int], voxel_mm: Sequence[float]) -> None:
        across, down, along = (torch.arange(n) / (2 * n * step) for n, step in zip(shape, voxel_mm, strict=True))
        unit = 1 / (2 * max(shape[1] * voxel_mm[1], shape[2] * voxel_mm[2]))
        self._rings = (torch.hypot(down[:, None], along) / unit).round().long()
        self._counts = self._rings.flatten().bincount().float()
        self._across, self._within = across[:, None], unit * torch.arange(len(self._counts))

    def gaussian(self, across_mm: float, within_mm: float) -> Tensor:
        return (
            (-2 * math.pi**2 * ((across_mm * self._across) ** 2 + (within_mm * self._within) ** 2)).clamp_min(-40).exp()
        )

    def mean(self, table: Tensor) -> Tensor:
        """Over all of a volume's coefficients."""
        return (table @ self._counts).mean() / self._counts.sum()

    def smoothed(self, values: Tensor) -> Tensor:
        """The mean of a volume's coefficients near each entry."""
        sums = torch.zeros(len(values), len(self._counts)).index_add_(1, self._rings.flatten(), values.flatten(1))
        across, within = _nearness(len(sums), 1), _nearness(len(self._counts), 6)
        return across @ sums @ within / (across.sum(1, keepdim=True) * (self._counts @ within))

    def filtered(self, cosines: Tensor, table: Tensor, shape: Sequence[int]) -> Tensor:
        """The volume, on a grid of `shape`."""
        slices, rows, columns = shape
        kept = cosines[:slices, :rows, :columns] * table[:slices, self._rings[:rows, :columns]]
        volume = fft.idctn(kept.numpy(), norm="ortho", overwrite_x=True)
        return torch.from_numpy(volume).mul_(math.sqrt(kept.numel() / cosines.numel()))


def _nearness(count: int, offset: int) -> Tensor:
    """(count, count). The `offset` joins the lowest frequencies, of which there are few."""
    octaves = torch.arange(offset, offset + count).log2()
    return (-0.5 * ((octaves[:, None] - octaves) / _OCTAVES).square()).clamp_min(-40).exp()


def _cosines(volume: Tensor) -> Tensor:
    """The transform takes the faces for mirrors, so they do not look like edges."""
    return torch.from_numpy(fft.dctn(volume.nan_to_num_(0, 0, 0).numpy(), norm="ortho", overwrite_x=True))


def _mirror_gain(count: int, sigma: float) -> Tensor:
    """Along an axis, the deviation of smoothed noise over its mean. Near a face, a voxel counts twice."""
    depths = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    variance = 1 + np.exp(-((depths / sigma) ** 2))
    return torch.from_numpy(np.sqrt(variance / variance.mean())).float()


def _resized(volume: Tensor, shape: Sequence[int]) -> Tensor:
    return volume if list(volume.shape) == list(shape) else interpolate(volume[None, None], list(shape))[0, 0]


def _spread(volume: Tensor, fwhm: float) -> Tensor:
    """A blur within each slice. A wide one is done on a coarser grid."""
    if (step := min(int(fwhm / 5), *volume.shape[1:])) < 2:
        return blur(volume, [0, fwhm, fwhm])
    coarse = blur(avg_pool2d(volume, step, ceil_mode=True), [0, fwhm / step, fwhm / step])
    return interpolate(coarse[None], scale_factor=step, mode="bilinear")[0, :, : volume.shape[1], : volume.shape[2]]
