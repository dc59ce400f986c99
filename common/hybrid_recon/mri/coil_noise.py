"""Noise that neighbouring coils share."""

import torch
from torch import Tensor

from hybrid_recon.core.noise import Noise, white_like


class CoilNoise(Noise):
    """Of the scanner's own k-space. A bundle's problems are on whitened coils, and so have `WhiteNoise`.

    Args:
        samples: noise alone, (coil, sample).
        axis: of the coils in the data.
    """

    def __init__(self, samples: Tensor, axis: int = -3) -> None:
        samples, self._axis = samples.to(torch.complex128), axis
        variances, modes = torch.linalg.eigh(samples @ samples.mH / samples.shape[1])
        self._root = modes * variances.clamp_min(0).sqrt()
        self._inverse = torch.linalg.pinv(self._root @ self._root.mH, rtol=1e-10, hermitian=True)  # A coil may be dead.

    def weigh(self, residual: Tensor) -> Tensor:
        return self._mixed(self._inverse, residual)

    def draw(self, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self._mixed(self._root, white_like(like, generator))

    def _mixed(self, matrix: Tensor, values: Tensor) -> Tensor:
        return (values.movedim(self._axis, -1) @ matrix.T.to(values)).movedim(-1, self._axis)
