"""The orthogonal 2D wavelet transform, for any image size."""

from collections.abc import Sequence
from functools import lru_cache

import pywt
import torch
from torch import Tensor

from hybrid_recon.errors import SettingError
from hybrid_recon.operators.linear import LinearOperator


@lru_cache(maxsize=64)
def _analysis_matrix(name: str, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """One periodic level along an axis of even `size`: the low band's rows, then the high band's."""
    bands = pywt.dwt(torch.eye(size, dtype=torch.float64).numpy(), name, mode="periodization", axis=0)
    return torch.cat([torch.from_numpy(band) for band in bands]).to(device, dtype)


class Wavelet(LinearOperator):
    """Images (..., y, x) -> coefficients of the same shape, with the coarsest band first on each axis.

    Boundaries are periodic. Where a band's size is odd its last sample passes through, which keeps the transform
    orthogonal. `shift` rolls the image by (y, x) pixels first, for cycle spinning.
    """

    def __init__(
        self, shape: Sequence[int], name: str = "db2", levels: int = 4, shift: tuple[int, int] = (0, 0)
    ) -> None:
        if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
            raise SettingError(f"'{name}' is not an orthogonal wavelet of PyWavelets, such as haar, db2 or sym4")
        super().__init__(shape, shape)
        self._name, self._shift = name, shift
        halves = [(shape[-2] >> level, shape[-1] >> level) for level in range(1, levels + 1)]
        self._blocks = [(2 * rows, 2 * columns) for rows, columns in halves if rows and columns]

    @property
    def coarse_shape(self) -> tuple[int, int]:
        """The size (y, x) of the coarsest band."""
        rows, columns = self._blocks[-1] if self._blocks else (0, 0)
        return rows // 2, columns // 2

    def _forward(self, x: Tensor) -> Tensor:
        return self._transform(x.roll(self._shift, (-2, -1)), inverse=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, inverse=True).roll((-self._shift[0], -self._shift[1]), (-2, -1))

    def _gram(self, x: Tensor) -> Tensor:
        return x

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        parts = torch.stack([x.real, x.imag]) if x.is_complex() else x.clone()
        for rows, columns in reversed(self._blocks) if inverse else self._blocks:
            down, across = (_analysis_matrix(self._name, n, parts.dtype, parts.device) for n in (rows, columns))
            block = parts[..., :rows, :columns]
            block.copy_(down.T @ block @ across if inverse else down @ block @ across.T)
        return torch.complex(parts[0], parts[1]) if x.is_complex() else parts
