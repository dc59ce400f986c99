"""The spokes of one radial slice, and how they are seen as a sinogram."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.noise import white_like
from hybrid_recon.core.slices import Slice, Views
from hybrid_recon.operators import LinearOperator, fftc, ifftc
from hybrid_recon.operators.blur import blur
from hybrid_recon.operators.coils import root_sum_of_squares
from hybrid_recon.operators.linear import Resident
from hybrid_recon.operators.nufft import CoilNufft
from hybrid_recon.operators.toeplitz import Toeplitz
from hybrid_recon.operators.xray.ramp import RampFilter
from hybrid_recon.operators.xray.weights import angular_spacing

GOLDEN_DEG = 360 / (1 + 5**0.5)
_FIT_STEPS = 8
_TOLERANCE = 2e-3  # well under the error of any coil maps
_SHADOW_LEVEL, _SHADOW_OVER_NOISE = 0.03, 3  # A projection shows the object above that share of its peak, and of noise.
_FEW_OUTSIDE = 1e-3  # the share of the projections that may show something beyond the image without widening it
_SIDE_STEP, _MARGIN = 16, 16 / 15  # A wider image is a multiple of the first, with the second as room round the object.
_CENTRE_RADIUS = 0.25  # in samples: the mean radius of the disc that the central sample stands for
_MODEL_ERROR = 0.001  # of a sinogram's size; it stands in for noise where there is none
_FITTED_NOISE = 1.5  # The noise's variance is at most so many times the misfit's, since an image fits some of it.
_RADII_FWHM = 4.0  # in samples, over which the misfit's power is averaged


@dataclass(frozen=True)
class Spokes:
    """Sample j of a spoke lies at j − n // 2 + `along` on (cos a, sin a), and at `across` on (−sin a, cos a).

    Attributes:
        angles_deg, along, across: for each spoke; the shifts are in samples.
        sampled: boolean (spoke, sample).
        side: the image's, in pixels. The readout's oversampling is the number of samples over it.
    """

    angles_deg: np.ndarray
    along: np.ndarray
    across: np.ndarray
    sampled: Tensor
    side: int

    @classmethod
    def through_centre(cls, angles_deg: np.ndarray, samples: int, side: int) -> Spokes:
        none = np.zeros(len(angles_deg))
        return cls(np.asarray(angles_deg, float), none, none, torch.ones(len(none), samples, dtype=torch.bool), side)

    @property
    def samples(self) -> int:
        return self.sampled.shape[1]

    @property
    def radii(self) -> np.ndarray:
        """Each sample's signed place along its spoke, in samples: (spoke, sample)."""
        return np.arange(self.samples) - self.samples // 2 + self.along[:, None]

    @property
    def trajectory(self) -> np.ndarray:
        """kx and ky in cycles over the field of view, (spoke, sample, 2)."""
        points = (self.radii + 1j * self.across[:, None]) * np.exp(1j * np.radians(self.angles_deg))[:, None]
        return np.stack([points.real, points.imag], axis=-1) * self.side / self.samples

    def subset(self, spokes: np.ndarray) -> Spokes:
        return Spokes(self.angles_deg[spokes], self.along[spokes], self.across[spokes], self.sampled[spokes], self.side)

    def delayed(self, delays: np.ndarray) -> Spokes:
        """Each spoke moved by S (cos a, sin a) samples, where `delays` is Sxx, Syy and Sxy."""
        xx, yy, xy = delays
        cos, sin = np.cos(2 * np.radians(self.angles_deg)), np.sin(2 * np.radians(self.angles_deg))
        along, across = (xx + yy) / 2 + (xx - yy) / 2 * cos + xy * sin, xy * cos - (xx - yy) / 2 * sin
        return replace(self, along=self.along + along, across=self.across + across)

    def folded(self, kspace: Tensor) -> tuple[Spokes, Tensor]:
        """The same samples and their values (coil, spoke, sample), as spokes from 0° to 180° in order of angle."""
        turned = self.angles_deg % 360 >= 180
        along = np.where(turned, 1 - self.samples % 2 - self.along, self.along)
        across, reverse = np.where(turned, -self.across, self.across), torch.from_numpy(turned)[:, None]
        sampled = torch.where(reverse, self.sampled.flip(-1), self.sampled)
        order = np.argsort(self.angles_deg % 180, kind="stable")
        order = order[sampled.any(1).numpy()[order]]
        spokes = Spokes(self.angles_deg % 180, along, across, sampled, self.side).subset(order)
        return spokes, torch.where(reverse, kspace.flip(-1), kspace)[:, order]

    def covering(self, kspace: Tensor) -> Spokes:
        """With as many more pixels as hold all that an oversampled readout (coil, spoke, sample) saw."""
        profiles = root_sum_of_squares(ifftc(kspace, (-1,))).numpy()
        shadow = profiles > max(_SHADOW_LEVEL * profiles.max(), _SHADOW_OVER_NOISE * np.median(profiles[:, [0, -1]]))
        distances, angles = np.abs(np.arange(self.samples) - self.samples // 2), np.radians(self.angles_deg)[:, None]
        missing = distances > (self.side + 2) * (np.abs(np.cos(angles)) + np.abs(np.sin(angles))) / 2
        if (shadow & missing).mean() < _FEW_OUTSIDE:
            return self
        width = 2 * _MARGIN * distances[shadow.any(0)].max()
        return replace(self, side=min(_SIDE_STEP * math.ceil(round(width / _SIDE_STEP, 6)), self.samples))

    def density_weights(self) -> Tensor:
        """W (spoke, sample): the area of k-space that a sample stands for, or of one pixel's frequency if less."""
        share = np.pi / len(self.angles_deg)
        frequency = np.maximum(np.abs(self.radii), _CENTRE_RADIUS) / self.samples
        weights = self.side**2 / self.samples * share * frequency / np.hypot(1, frequency * share * self.side)
        return torch.from_numpy(weights).float() * self.sampled


class _Projections(LinearOperator):
    """K-space (coil, spoke, sample) -> a sinogram (spoke, coil, column), by the Fourier slice theorem."""

    def __init__(self, spokes: Spokes, coils: int) -> None:
        count, samples = spokes.sampled.shape
        super().__init__((coils, count, samples), (count, coils, samples))
        cycles = np.outer(spokes.along, np.arange(samples) - samples // 2) / samples
        self._recentring = Resident(torch.from_numpy(np.exp(2j * np.pi * cycles)).to(torch.complex64))
        self._sampled = Resident(spokes.sampled)

    def _forward(self, x: Tensor) -> Tensor:
        return (ifftc(x * self._sampled.beside(x), (-1,)) * self._recentring.beside(x)).transpose(0, 1)

    def _adjoint(self, y: Tensor) -> Tensor:
        return fftc(y.transpose(0, 1) * self._recentring.beside(y).conj(), (-1,)) * self._sampled.beside(y)


class RadialViews(Views):
    """A complex image (1, y, x) -> the projections (spoke, coil, column) of each coil's view of it.

    Args:
        spokes: folded.
        maps: (coil, y, x), of unit norm at each pixel.
    """

    parallel, start_steps = True, 4

    def __init__(self, spokes: Spokes, maps: Tensor) -> None:
        self.spokes, self.maps = spokes, maps
        self.angles_deg, self.side = spokes.angles_deg, spokes.side
        self.projections = _Projections(spokes, len(maps))
        self._weights = spokes.density_weights().to(maps.device)

    @cached_property
    def operator(self) -> LinearOperator:
        return self.projections @ self._encoding

    def to(self, device: torch.device | str) -> RadialViews:
        return self if self.maps.device == torch.device(device) else RadialViews(self.spokes, self.maps.to(device))

    def fbp(self, sinogram: Tensor, window: str = "ram-lak") -> Tensor:
        if not self.spokes.across.any() and self.spokes.sampled.all():
            return self._gridded(sinogram, window)
        # The ramp is the density only of whole spokes through the centre, so here it gets just what a fit leaves.
        fit = Slice(self, sinogram, None).invert(sinogram, _FIT_STEPS)
        return fit + self._gridded(sinogram - self.operator(fit), window)

    def _gridded(self, sinogram: Tensor, window: str) -> Tensor:
        samples = self.spokes.samples
        shares = angular_spacing(np.radians(self.angles_deg), np.pi)[0] * self.side**2 / samples
        weighted = sinogram * torch.from_numpy(shares).float().to(sinogram.device)[:, None, None]
        ramp = RampFilter(samples, 1.0, window, 1.0)
        return self.operator.H(torch.complex(ramp(weighted.real), ramp(weighted.imag)))

    def pulls(self, problem: Slice, misfit: Tensor, draws: torch.Generator) -> Tensor:
        """Near the centre many spokes share each error of the coil maps, so there they count for less."""
        power = float(problem.sinogram.abs().double().square().mean()) or 1.0
        kspace = fftc(misfit / math.sqrt(power), (-1,))
        left = blur(kspace.abs().square().mean((0, 1))[None, None], [0, 0, _RADII_FWHM])[0, 0]
        # Where there is little noise, the estimate from the data alone is mostly anatomy.
        usual = _FITTED_NOISE * float(left[self.spokes.sampled.any(0).to(left.device)].median())
        variance = min(problem.noise.deviation**2 / power, usual) + _MODEL_ERROR**2
        radii = (torch.arange(len(left), device=left.device) - len(left) // 2).abs().clamp_min(0.5)
        sharing = (2 * len(kspace) * len(left) / self.side / (math.pi * radii)).clamp_min(1)
        weights = (variance + sharing * (left - variance).clamp_min(0)).reciprocal()
        both = kspace * weights, white_like(kspace, draws) * weights.sqrt()
        return torch.stack([self.operator.H(ifftc(each, (-1,))) for each in both]) / math.sqrt(power)

    def balance(self, sinogram: Tensor) -> Tensor:
        return self.projections(self._weights * self.projections.H(sinogram))

    def gram(self, x: Tensor) -> Tensor:
        if x.device.type == "cpu":  # There the kernel that grids eight coils at once is faster.
            return self._encoding.H(self._weights * self._encoding(x))
        return (self.maps.conj() * self._toeplitz(self.maps * x)).sum(0, keepdim=True)

    def mirror(self, sinogram: Tensor) -> Tensor:
        return sinogram.flip(-1).roll(1 - self.spokes.samples % 2, -1)

    def subset(self, views: np.ndarray) -> RadialViews:
        return RadialViews(self.spokes.subset(views), self.maps)

    def at(self, angles_deg: np.ndarray) -> RadialViews:
        return RadialViews(Spokes.through_centre(angles_deg, self.spokes.samples, self.side), self.maps)

    @cached_property
    def _toeplitz(self) -> Toeplitz:
        return Toeplitz(self.maps.shape[1:], self.spokes.trajectory, self._weights)

    @cached_property
    def _encoding(self) -> LinearOperator:
        return CoilNufft(self.maps, self.spokes.trajectory, _TOLERANCE)
