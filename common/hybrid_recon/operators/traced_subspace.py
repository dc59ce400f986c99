"""A low-rank series seen along a 2D trajectory. Its gram is one convolution, with a matrix at each frequency."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.operators.linear import LinearOperator, Map
from hybrid_recon.operators.nufft import Nufft
from hybrid_recon.operators.toeplitz import lags_of

_TOLERANCE = 2e-4


class TracedSubspace(LinearOperator):
    """U (rank, 1, y, x) -> samples (sample, coil, 1).

    Args:
        maps: (coil, 1, y, x).
        weights: (sample, rank), each component's share in each sample.
        points: (sample, 2), as for `Nufft`.
    """

    def __init__(self, maps: Tensor, weights: Tensor, points: np.ndarray) -> None:
        super().__init__((weights.shape[1], *maps.shape[1:]), (len(points), len(maps), 1))
        self._maps, self._weights, self._points = maps[:, 0], weights, points
        self._fourier = Nufft(self._maps.shape, points, _TOLERANCE)

    def _forward(self, x: Tensor) -> Tensor:
        parts = [share * self._fourier(self._maps * u) for u, share in zip(x, self._weights.T, strict=True)]
        return torch.stack(parts).sum(0).T[:, :, None]

    def _adjoint(self, y: Tensor) -> Tensor:
        images = (self._fourier.H(share.conj() * y[:, :, 0].T) for share in self._weights.T)
        return torch.stack([(self._maps.conj() * each).sum(0, keepdim=True) for each in images])

    def _gram(self, x: Tensor) -> Tensor:
        return self._convolved(x, self._kernel)

    def near_inverse(self, damping: Tensor) -> Map:
        """About (AᴴA + diag(damping))⁻¹, by the gram of one even coil."""
        values, vectors = torch.linalg.eigh(self._kernel)
        # The kernel rings, and twice its size keeps a step that is made with its inverse from overshooting.
        inverse = torch.linalg.inv((vectors * 2 * values.abs()[..., None, :]) @ vectors.mH + torch.diag(damping))
        return lambda u: self._convolved(u, inverse)

    @cached_property
    def _kernel(self) -> Tensor:
        """(y, x, rank, rank), on the grid of all differences between two pixels."""
        shape, weights = self._maps.shape[1:], self._weights.T.cpu()
        lags, points = lags_of(shape, self._points)
        spread, gain = Nufft((len(weights), *lags), points, _TOLERANCE).H, math.sqrt(math.prod(lags)) / math.prod(shape)
        rows = [torch.fft.fft2(torch.fft.ifftshift(spread(each.conj() * weights), (1, 2))) for each in weights]
        kernel = gain * torch.stack(rows).permute(2, 3, 0, 1)
        return ((kernel + kernel.mH) / 2).contiguous().to(self._maps.device)

    def _convolved(self, u: Tensor, kernel: Tensor) -> Tensor:
        (ny, nx), (tall, wide) = self._maps.shape[1:], kernel.shape[:2]
        spectra = torch.fft.fft(torch.fft.fft(self._maps * u, wide), tall, 2).permute(2, 3, 0, 1)
        images = torch.fft.ifft(torch.fft.ifft((kernel @ spectra).permute(2, 3, 0, 1), dim=2)[:, :, :ny])[..., :nx]
        return (self._maps.conj() * images).sum(1, keepdim=True)
