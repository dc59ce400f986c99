"""The Fourier transform along any trajectory, weighed so that it stands in for that of a Cartesian mask."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.operators.linear import LinearOperator, Resident
from hybrid_recon.operators.nufft import Nufft
from hybrid_recon.operators.toeplitz import Toeplitz, lags_of

_TOLERANCE = 2e-4
_DENSITY_STEPS, _POWER_STEPS = 3, 6
_LARGEST_GAIN = 1.1  # of the gram. Gradient steps of 1 diverge from 4 / 3.
_MOST_TURNS, _KNOTS, _LEAST_TERM = 40, 512, 3e-3


def density_weights(shape: Sequence[int], points: np.ndarray) -> Tensor:
    """The area of k-space that each point (..., 2 or 3) stands for, in Cartesian cells, and at most about 1.

    It is the iteration of Pipe and Menon 1999, with the kernel sinc², under which a lone point fills one cell.
    """
    lags, places = lags_of(shape, points)
    fourier, window = Nufft(lags, places, 1e-3), torch.ones(())
    for size, length in zip(shape, lags, strict=True):
        triangle = 1 - (torch.arange(length) - length // 2).abs() / size
        window = window[..., None] * (triangle * 2 if length > size else torch.ones(length))
    weights = torch.ones(points.shape[:-1])
    for _ in range(_DENSITY_STEPS):
        weights = weights / fourier(window * fourier.H(weights.to(torch.complex64))).real.maximum(weights)
    return weights


class Trajectory:
    """Points (sample, 2 or 3) of the k-space of a volume of `shape` (z, y, x), which has one slice if they are 2D.

    Args:
        field_hz, seconds: each voxel's off-resonance, and each sample's time. They add the phase −2π f t.

    Attributes:
        areas: each sample's `density_weights`, under which gridding gives true values.
        weights: W, those scaled down until gradient steps of 1 converge.
    """

    def __init__(
        self,
        shape: Sequence[int],
        points: np.ndarray,
        field_hz: Tensor | None = None,
        seconds: np.ndarray | None = None,
    ) -> None:
        self.shape, self.points, self._field, self._seconds = tuple(shape), points, field_hz, seconds
        self._modes, self._nuffts = self.shape[-points.shape[1] :], dict[int, Nufft]()
        self._terms = None if field_hz is None or seconds is None else _separated(field_hz, seconds)
        self.areas = density_weights(self._modes, points)
        self.roots, self._gain = Resident(self.areas.sqrt()), 1.0
        self._toeplitz = None if self._terms else Toeplitz(self._modes, points, self.areas)
        x = torch.randn(1, *self.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        for _ in range(_POWER_STEPS):
            x = self.gram(x / x.norm())
        self._gain = min(_LARGEST_GAIN / float(x.norm()), 1)
        self.weights = self.areas * self._gain
        self.roots = Resident(self.weights.sqrt())

    def twin(self) -> Trajectory:
        """The same, for another thread."""
        (other := copy(self))._nuffts = {}
        return other

    def subset(self, samples: np.ndarray) -> Trajectory:
        seconds = None if self._seconds is None else self._seconds[samples]
        return Trajectory(self.shape, self.points[samples], self._field, seconds)

    def sampled(self, volumes: Tensor) -> Tensor:
        """F: (coil, z, y, x) -> (coil, sample)."""
        fourier, flat = self._nufft(len(volumes)), (len(volumes), *self._modes)
        if self._terms is None:
            return fourier(volumes.reshape(flat))
        in_space, in_time = (each.beside(volumes) for each in self._terms)
        return sum(
            (b * fourier((c * volumes).reshape(flat)) for c, b in zip(in_space, in_time, strict=True)), torch.tensor(0)
        )

    def spread(self, samples: Tensor) -> Tensor:
        """Fᴴ."""
        back, shape = self._nufft(len(samples)).H, (len(samples), *self.shape)
        if self._terms is None:
            return back(samples).view(shape)
        in_space, in_time = (each.beside(samples).conj() for each in self._terms)
        return sum((c * back(b * samples).view(shape) for c, b in zip(in_space, in_time, strict=True)), torch.tensor(0))

    def gram(self, volumes: Tensor) -> Tensor:
        """FᴴWF."""
        if self._toeplitz is None:
            return self.spread(self.roots.beside(volumes).square() * self.sampled(volumes))
        return self._toeplitz(volumes).mul_(self._gain)

    @cached_property
    def sampled_fraction(self) -> float:
        return float(self.weights.sum()) / math.prod(self.shape)

    def gridded(self, samples: Tensor) -> Tensor:
        """Each coil's direct image."""
        return self.spread(samples * self.areas)

    @property
    def acceleration(self) -> float:
        return math.prod(self.shape) / float(self.areas.sum())

    @cached_property
    def noise_share(self) -> float:
        """What W leaves of a sample's noise at a typical frequency, since samples that overlap are averaged."""
        return math.sqrt(self.weights.square().sum() / self.weights.sum())

    def _nufft(self, count: int) -> Nufft:
        if count not in self._nuffts:
            self._nuffts[count] = Nufft((count, *self._modes), self.points, _TOLERANCE)
        return self._nuffts[count]


def _separated(field_hz: Tensor, seconds: np.ndarray) -> tuple[Resident, Resident]:
    """exp(−2πi f t) as a short sum of products: (term, z, y, x) and (term, sample)."""
    field = field_hz.numpy()
    if (turns := np.ptp(field) * np.ptp(seconds)) > _MOST_TURNS:
        raise InputError(
            f"its field map turns the phase {turns:.0f} times in a readout, and {_MOST_TURNS} can be undone; check "
            "that the map is in Hz, and that it is masked where there is no signal"
        )
    middle = (field.min() + field.max()) / 2
    hertz, times = (np.linspace(each.min(), each.max() + 1e-9, _KNOTS) for each in (field - middle, seconds))
    left, sizes, right = np.linalg.svd(np.exp(-2j * np.pi * np.outer(hertz, times)))
    count = int((sizes > _LEAST_TERM * sizes[0]).sum())
    in_space = np.stack([np.interp(field - middle, hertz, term) for term in (left * sizes).T[:count]])
    in_time = np.stack([np.interp(seconds, times, term) for term in right[:count]]) * np.exp(
        -2j * np.pi * middle * seconds
    )
    return Resident(torch.from_numpy(in_space).to(torch.complex64)), Resident(
        torch.from_numpy(in_time).to(torch.complex64)
    )


class TrajectorySense(LinearOperator):
    """Images (1, z, y, x) -> √W F of what each coil sees, (coil, sample), for `maps` (1, coil, z, y, x)."""

    def __init__(self, maps: Tensor, trajectory: Trajectory) -> None:
        super().__init__((1, *trajectory.shape), (maps.shape[1], len(trajectory.points)))
        self._maps, self._trajectory = maps[0], trajectory

    def _forward(self, x: Tensor) -> Tensor:
        return self._trajectory.sampled(self._maps * x) * self._trajectory.roots.beside(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._combined(self._trajectory.spread(y * self._trajectory.roots.beside(y)))

    def _gram(self, x: Tensor) -> Tensor:
        return self._combined(self._trajectory.gram(self._maps * x))

    def _combined(self, coil_images: Tensor) -> Tensor:
        return (self._maps.conj() * coil_images).sum(0, keepdim=True)
