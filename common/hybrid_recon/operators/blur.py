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
_ROWS_AT_ONCE = 32


@lru_cache(32)
def _bands(size: int, fwhm: float) -> list[tuple[slice, Tensor]]:
    """The filter's matrix, some rows at a time: the columns in which those are not zero, and their values there."""
    fwhm = min(fwhm, 10 * size)  # Wider ones give the mean all the same, from a kernel of any length.
    matrix = ndimage.gaussian_filter1d(np.eye(size), fwhm / FWHM_PER_SIGMA, mode="reflect")
    bands = []
    for rows in np.array_split(np.where(matrix > 1e-9, matrix, 0), max(size // _ROWS_AT_ONCE, 1)):
        used = np.flatnonzero(rows.any(0))
        bands.append((span := slice(used[0], used[-1] + 1), torch.from_numpy(rows[:, span]).float()))
    return bands


def blur(volume: Tensor, fwhm: float | Sequence[float]) -> Tensor:
    """Smooths (z, y, x) by a Gaussian whose FWHM, in voxels, is one number or (z, y, x). Sums are kept."""
    shape = volume.shape
    along_z, along_y, along_x = (
        [(span, band.to(volume)) for span, band in _bands(size, float(width))] if width > 0 else None
        for size, width in zip(shape, np.broadcast_to(fwhm, 3), strict=True)
    )
    if along_x:
        volume = torch.cat([volume.flatten(0, 1)[:, span] @ band.T for span, band in along_x], 1).view(shape)
    if along_y:
        volume = torch.cat([band @ volume[:, span] for span, band in along_y], 1)
    if along_z:
        volume = torch.cat([band @ volume.flatten(1)[span] for span, band in along_z]).view(shape)
    return volume


class GaussianBlur(LinearOperator):
    """`blur` of a volume of `shape`. Its faces act as mirrors, which makes it its own adjoint."""

    def __init__(self, shape: Sequence[int], fwhm: float | Sequence[float]) -> None:
        super().__init__(shape, shape)
        self._fwhm = fwhm

    def _forward(self, x: Tensor) -> Tensor:
        return blur(x, self._fwhm)

    _adjoint = _forward  # type: ignore[assignment]
