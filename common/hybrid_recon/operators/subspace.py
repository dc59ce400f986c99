"""Dynamic Cartesian MRI of a series X = UΦ, after the inverse transform along the readout."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from functools import lru_cache

import torch
from torch import Tensor

from hybrid_recon.errors import ShapeError
from hybrid_recon.operators.linear import LinearOperator

_VALUES_AT_ONCE = 2**21
_FEWEST_COILS = 3  # The kernel takes as long for one coil as for eight.


@lru_cache(16)
def _dft(size: int, sign: int, device: torch.device) -> Tensor:
    index = torch.arange(size, dtype=torch.float64) - size // 2
    return (torch.exp(sign * 2j * math.pi / size * index.outer(index)) / math.sqrt(size)).to(device, torch.complex64)


def _transform(volume: Tensor, sign: int) -> Tensor:
    """The centred, orthonormal DFT of (z, y, ...) along z and y. Matrices are as fast for a prime side as for any."""
    nz, ny = volume.shape[:2]
    along_y = _dft(ny, sign, volume.device) @ volume.reshape(nz, ny, -1)
    return (along_y if nz == 1 else _dft(nz, sign, volume.device) @ along_y.flatten(1)).view(volume.shape)


def plane_by_plane(values: Tensor) -> Tensor:
    """The same (..., x), with each x in one piece of memory, so that `planes_of` need not read the others."""
    return values.movedim(-1, 0).contiguous().movedim(0, -1)


def planes_of(values: Tensor, chosen: Tensor | slice) -> Tensor:
    """`values[..., chosen]`, which keeps the layout of `plane_by_plane`."""
    return values.movedim(-1, 0)[chosen].movedim(0, -1)


class Subspace(LinearOperator):
    """The spatial factor U (rank, z, y, x) -> readouts (readout, coil, x). Each x is a problem of its own.

    `gram` multiplies each point of k-space by the matrix Σ conj(φ) φᵀ of its readouts, so its cost does not depend on
    how many frames or readouts there are.

    Args:
        maps: (coil, z, y, x).
        weights: φ of each readout's frame, (readout, rank).
        lines: each readout's (ky, kz), from 0, with the centre at n // 2.
    """

    def __init__(self, maps: Tensor, weights: Tensor, lines: Tensor) -> None:
        if maps.ndim != 4 or weights.ndim != 2 or lines.shape != (len(weights), 2):
            raise ShapeError("Subspace takes maps (coil, z, y, x), weights (readout, rank) and lines (readout, 2)")
        coils, nz, ny, nx = maps.shape
        super().__init__((weights.shape[1], nz, ny, nx), (len(weights), coils, nx))
        self._maps, self._weights = plane_by_plane(maps.permute(1, 2, 0, 3))[:, :, None], weights.to(maps.dtype)
        self.points = lines[:, 1] * ny + lines[:, 0]
        products = self._weights.conj()[:, :, None] * self._weights[:, None]
        self.kernel = products.new_zeros(nz * ny, *products.shape[1:]).index_add_(0, self.points, products)

    def planes(self, chosen: Tensor | slice) -> Subspace:
        """For only those values of x."""
        part = copy(self)
        part._maps = planes_of(self._maps, chosen)
        count = part._maps.shape[-1]
        part.domain_shape, part.range_shape = (*self.domain_shape[:-1], count), (*self.range_shape[:-1], count)
        return part

    def grams(self, x: Tensor, kernel: Tensor) -> Tensor:
        """`gram`, stacked on the same with another `kernel`. They share the way to k-space."""
        return self.stacked_grams(x, torch.stack([self.kernel, kernel]))

    def _has_kernels(self, values: Tensor) -> bool:
        on_cpu = values.device.type == "cpu"
        return on_cpu and self._maps.dtype == torch.complex64 and self.range_shape[1] >= _FEWEST_COILS

    def stacked_grams(self, x: Tensor, kernels: Tensor) -> Tensor:
        """`gram` with each of `kernels` (kernel, point, rank, rank) in place of its own."""
        if self._has_kernels(x):
            from hybrid_recon.operators import _subspace_gram  # Reading a scan needs no Numba.

            return _subspace_gram.grams(x.to(torch.complex64), self._maps[:, :, 0], kernels)

        def apply(u: Tensor, maps: Tensor) -> Tensor:
            kspace = self._to_kspace(u, maps)
            return torch.stack([self._from_kspace(each @ kspace, maps) for each in kernels])

        return self._in_parts(apply, x)

    def _in_parts(self, apply: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        step = max(_VALUES_AT_ONCE // (math.prod(self.domain_shape[:3]) * self.range_shape[1]), 1)
        parts = zip(x.to(self._maps.dtype).split(step, -1), self._maps.split(step, -1), strict=True)
        return torch.cat([apply(part, maps.contiguous()) for part, maps in parts], -1)

    def _to_kspace(self, u: Tensor, maps: Tensor) -> Tensor:
        """(point, rank, coil · x)."""
        return _transform(u.permute(1, 2, 0, 3).contiguous()[:, :, :, None] * maps, -1).flatten(3).flatten(0, 1)

    def _from_kspace(self, kspace: Tensor, maps: Tensor) -> Tensor:
        images = _transform(kspace.view(*maps.shape[:2], -1, *maps.shape[3:]), 1)
        return images.mul_(maps.conj()).sum(3).permute(2, 0, 1, 3)

    def _forward(self, x: Tensor) -> Tensor:
        def apply(u: Tensor, maps: Tensor) -> Tensor:
            ranks = zip(self._to_kspace(u, maps).unbind(1), self._weights.T, strict=True)
            return sum(kspace[self.points] * weight[:, None] for kspace, weight in ranks).unflatten(1, maps.shape[3:])  # type: ignore[union-attr]

        return self._in_parts(apply, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        if self._has_kernels(y):
            from hybrid_recon.operators import _subspace_gram

            return _subspace_gram.adjoint(y.to(torch.complex64), self._maps[:, :, 0], self._weights, self.points)
        rank = self.domain_shape[0]

        def apply(values: Tensor, maps: Tensor) -> Tensor:
            kspace = values.new_zeros(rank, len(self.kernel), values[0].numel())
            for of_rank, weight in zip(kspace, self._weights.conj().T, strict=True):
                torch.view_as_real(of_rank).index_add_(
                    0, self.points, torch.view_as_real(values.flatten(1) * weight[:, None])
                )
            return self._from_kspace(kspace.transpose(0, 1).contiguous(), maps)

        return self._in_parts(apply, y)

    def _gram(self, x: Tensor) -> Tensor:
        return self.stacked_grams(x, self.kernel[None])[0]
