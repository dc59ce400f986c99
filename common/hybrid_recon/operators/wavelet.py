"""The orthogonal 2D wavelet transform, for any image size."""

from collections.abc import Sequence
from functools import lru_cache

import pywt
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from hybrid_recon.errors import SettingError
from hybrid_recon.operators.linear import LinearOperator


@lru_cache(maxsize=256)
def _level(name: str, size: int, inverse: bool, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """One periodic level along an axis of even `size`, low band first, as each output's inputs and their weights."""
    bands = pywt.dwt(torch.eye(size, dtype=torch.float64).numpy(), name, mode="periodization", axis=0)
    matrix = torch.cat([torch.from_numpy(band) for band in bands])
    matrix = matrix.T if inverse else matrix
    inputs = matrix.abs().topk(min(size, pywt.Wavelet(name).dec_len)).indices
    return inputs.to(device), matrix.gather(1, inputs).to(device, dtype)


def _filter_rows(image: Tensor, name: str, inverse: bool) -> Tensor:
    """Transforms (y, x) along y. `embedding_bag` is a fast weighted sum of whole rows on every device."""
    image = image.contiguous()
    rows = torch.view_as_real(image).flatten(1) if image.is_complex() else image
    inputs, weights = _level(name, len(rows), inverse, rows.dtype, rows.device)
    return embedding_bag(inputs, rows, per_sample_weights=weights, mode="sum").view(image.dtype)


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
        return self._transform(y.clone(), inverse=True).roll((-self._shift[0], -self._shift[1]), (-2, -1))

    def _gram(self, x: Tensor) -> Tensor:
        return x

    def _transform(self, images: Tensor, inverse: bool) -> Tensor:
        """Overwrites `images`."""
        images = images.resolve_conj().contiguous()
        for image in images.view(-1, *images.shape[-2:]):
            for rows, columns in reversed(self._blocks) if inverse else self._blocks:
                down = _filter_rows(image[:rows, :columns], self._name, inverse)
                image[:rows, :columns] = _filter_rows(down.T, self._name, inverse).T
        return images
