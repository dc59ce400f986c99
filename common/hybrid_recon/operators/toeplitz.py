"""FᴴWF of a non-uniform Fourier transform, as one convolution in plain torch (Wajer and Pruessmann 2001)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.operators.linear import Resident
from hybrid_recon.operators.nufft import Nufft

_TOLERANCE = 1e-4
_ON_GRID = 1e-3  # in cycles over the field of view
_VALUES_AT_ONCE = 2**24


def lags_of(shape: Sequence[int], trajectory: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """The grid of all differences between two pixels, and the trajectory over its field of view.

    It is twice as long as the image, except along an axis where all points lie on the Cartesian grid.
    """
    points = trajectory.reshape(-1, trajectory.shape[-1])
    factors = np.where(np.abs(points - points.round()).max(0) < _ON_GRID, 1, 2)
    return tuple((factors[::-1] * shape).tolist()), trajectory * factors


class Toeplitz:
    """Maps images (..., [z,] y, x) on any device. Only making it takes a NUFFT.

    Args:
        shape: of one image.
        trajectory: as for `Nufft`.
        weights: W, one for each point.
    """

    def __init__(self, shape: Sequence[int], trajectory: np.ndarray, weights: Tensor) -> None:
        self._shape, (self._lags, points) = tuple(shape), lags_of(shape, trajectory)
        spread = Nufft(self._lags, points, _TOLERANCE).H(weights.cpu().to(torch.complex64))
        gain = math.sqrt(math.prod(self._lags)) / math.prod(shape)
        self._response = Resident(torch.fft.fftn(torch.fft.ifftshift(spread)).real * gain)

    def __call__(self, images: Tensor) -> Tensor:
        count = max(_VALUES_AT_ONCE // math.prod(self._lags), 1)
        parts = [self._convolved(part) for part in images.reshape(-1, *self._shape).split(count)]
        return torch.cat(parts).view(images.shape)

    def _convolved(self, x: Tensor) -> Tensor:
        # Axis by axis, since the padding needs no transform of its own.
        for axis, size in enumerate(self._lags, 1):
            x = torch.fft.fft(x, size, axis)
        x = x * self._response.beside(x)
        for axis, size in reversed(list(enumerate(self._shape, 1))):
            x = torch.fft.ifft(x, dim=axis).narrow(axis, 0, size)
        return x
