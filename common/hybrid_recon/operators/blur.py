"""Gaussian smoothing."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.operators.linear import LinearOperator

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@lru_cache(32)
def _matrix(size: int, fwhm: float) -> Tensor:
    fwhm = min(fwhm, 10 * size)  # Wider ones give the mean all the same, from a kernel of any length.
    matrix = ndimage.gaussian_filter1d(np.eye(size), fwhm / FWHM_PER_SIGMA, mode="reflect")
    return torch.from_numpy(np.where(matrix > 1e-9, matrix, 0)).float()


def blur(volume: Tensor, fwhm: float | Sequence[float]) -> Tensor:
    """Smooths (z, y, x) by a Gaussian whose FWHM, in voxels, is one number or (z, y, x). Sums are kept."""
    depth, rows, columns = (
        _matrix(size, float(width)).to(volume) if width > 0 else None
        for size, width in zip(volume.shape, np.broadcast_to(fwhm, 3), strict=True)
    )
    volume = volume if columns is None else volume @ columns
    volume = volume if rows is None else rows @ volume
    return volume if depth is None else (depth @ volume.flatten(1)).view(volume.shape)


class GaussianBlur(LinearOperator):
    """`blur` of a volume of `shape`. Its faces act as mirrors, which makes it its own adjoint."""

    def __init__(self, shape: Sequence[int], fwhm: float | Sequence[float]) -> None:
        super().__init__(shape, shape)
        self._fwhm = fwhm

    def _forward(self, x: Tensor) -> Tensor:
        return blur(x, self._fwhm)

    _adjoint = _forward  # type: ignore[assignment]
