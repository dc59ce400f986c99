"""One problem with and without lesions, under the same noise. The two images differ by what a method keeps of them.

The idea is that of Lantz et al. 2024, arXiv:2402.10010.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.fields import log_uniform

_SUBSLICES = 4  # A lesion may be thinner than a slice.
_TRIES = 40


@dataclass(frozen=True)
class Twins:
    """Two problems of one kind."""

    healthy: Any
    lesioned: Any

    def to(self, device: torch.device | str) -> "Twins":
        return Twins(self.healthy.to(device), self.lesioned.to(device))


@dataclass(frozen=True)
class TwinTruth:
    """What `Twins` should give.

    Attributes:
        healthy: the true image (1, z, y, x).
        lesions: (lesion, z, y, x), what each adds to it.
        detectability: (lesion), each one's d′ for an ideal observer of the data who knows its place and shape.
    """

    healthy: Tensor
    lesions: Tensor
    detectability: Tensor

    @property
    def lesioned(self) -> Tensor:
        return self.healthy + self.lesions.sum(0)

    def kept(self, change: Tensor) -> Tensor:
        """The share of each lesion that shows in `change` (z, y, x), the difference of the twins' images."""
        return (self.lesions * change).sum((1, 2, 3)) / self.lesions.square().sum((1, 2, 3))

    def mimicked(self, error: Tensor) -> Tensor:
        """(lesion, y, x): how much of each lesion a healthy image's `error` (z, y, x) shows, at each shift."""
        spectra = (torch.fft.rfft2(error) * torch.fft.rfft2(self.lesions).conj()).sum(1)
        return torch.fft.irfft2(spectra, error.shape[1:]) / self.lesions.square().sum((1, 2, 3))[:, None, None]

    def to(self, device: torch.device | str) -> "TwinTruth":
        return TwinTruth(self.healthy.to(device), self.lesions.to(device), self.detectability.to(device))


def random_lesions(
    allowed: Tensor, count: int, diameters: tuple[float, float], slice_pixels: float, rng: np.random.Generator
) -> Tensor:
    """(lesion, z, y, x): the share of each voxel in each of up to `count` lobed ellipsoids, which do not touch.

    Args:
        allowed: boolean (z, y, x), where their centres may lie.
        diameters: the range to draw from, in pixels.
        slice_pixels: a slice's thickness, in pixels.
    """
    places, (depth, rows, columns) = allowed.nonzero().numpy(), allowed.shape
    taken: list[tuple[np.ndarray, float]] = []
    for _ in range(_TRIES if len(places) else 0):
        centre = (places[rng.integers(len(places))] + rng.uniform(-0.5, 0.5, 3)) * [slice_pixels, 1, 1]
        diameter = log_uniform(rng, *diameters)
        if all(math.dist(centre[1:], other[1:]) > 0.9 * (diameter + size) + 4 for other, size in taken):
            taken.append((centre, diameter))
    shares = torch.zeros(min(len(taken), count), depth, rows, columns)
    heights = ((torch.arange(depth * _SUBSLICES) + 0.5) / _SUBSLICES - 0.5) * slice_pixels
    for share, (centre, diameter) in zip(shares, taken, strict=False):
        box = [slice(max(int(at - diameter - 1), 0), int(at + diameter + 3)) for at in centre[1:]]
        y, x = torch.arange(rows)[box[0], None] - centre[1], torch.arange(columns)[box[1]] - centre[2]
        angle, radius = torch.atan2(y, x), diameter / 2
        lobes = sum(rng.normal(0, 0.25 / order) * torch.cos(order * angle + rng.uniform(0, 7)) for order in (2, 3, 4))
        across = torch.hypot(y, x) / torch.as_tensor(lobes).clamp(-0.4, 0.4).exp()
        along = (heights - centre[0]) * log_uniform(rng, 0.7, 1.4)
        along = (along.abs() - slice_pixels / _SUBSLICES / 2).clamp_min(0)
        edge = max(radius * rng.uniform(0, 0.8) * (rng.random() < 0.4), 1)
        inside = ((radius - torch.hypot(across, along[:, None, None])) / edge + 0.5).clamp(0, 1)
        share[:, *box] = inside.unflatten(0, (depth, _SUBSLICES)).mean(1)
    return shares
