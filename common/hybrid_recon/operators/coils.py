"""Receive coils, alone and as part of the SENSE model."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from hybrid_recon.errors import ShapeError
from hybrid_recon.operators.fourier import check_mask, fftc, ifftc
from hybrid_recon.operators.linear import LinearOperator


def root_sum_of_squares(coil_images: Tensor) -> Tensor:
    """Complex (..., coil, y, x) -> magnitude (..., y, x)."""
    # Squares of raw scanner values can leave float32's range.
    parts = torch.view_as_real(coil_images.resolve_conj())
    low, high = parts.detach().aminmax()
    peak = torch.maximum(-low, high).clamp_min(torch.finfo(torch.float32).tiny)
    power = torch.zeros_like(parts.select(-4, 0))
    for coil in parts.unbind(-4):  # One at a time stays in the cache.
        power = power.addcmul(scaled := coil / peak, scaled)
    return (power[..., 0] + power[..., 1]).sqrt() * peak


def plain_image(kspace: Tensor) -> Tensor:
    """Centred k-space (..., coil, ky, kx) -> the root-sum-of-squares of its coil images, (..., y, x)."""
    # Where k-space has its origin changes only the phase.
    return torch.fft.fftshift(root_sum_of_squares(torch.fft.ifft2(kspace, norm="ortho")), (-2, -1))


class CoilMaps(LinearOperator):
    """An image (..., y, x) -> coil images (..., coil, y, x), for `maps` of the latter shape."""

    def __init__(self, maps: Tensor) -> None:
        if maps.ndim < 3:
            raise ShapeError(f"coil maps are (..., coil, y, x), not {tuple(maps.shape)}")
        super().__init__((*maps.shape[:-3], *maps.shape[-2:]), maps.shape)
        self._maps = maps

    def _forward(self, x: Tensor) -> Tensor:
        return self._maps * x.unsqueeze(-3)

    def _adjoint(self, y: Tensor) -> Tensor:
        return (self._maps.conj() * y).sum(-3)


class Sense(LinearOperator):
    """Images (set, row, column) -> sampled, centred k-space (coil, row, column) of one plane.

    `maps` is (set, coil, row, column); a second set models anatomy that folds into the field of view. `mask` is
    boolean, (row, column) or (1, column). The latter, for whole lines, makes `gram` a 1D transform.
    """

    def __init__(self, maps: Tensor, mask: Tensor) -> None:
        if maps.ndim != 4:
            raise ShapeError(f"SENSE maps are (set, coil, row, column), not {tuple(maps.shape)}")
        check_mask(mask, maps.shape[-2:])
        super().__init__((maps.shape[0], *maps.shape[2:]), maps.shape[1:])
        self._maps = maps.contiguous()
        self._conjugate_maps = self._maps.conj().resolve_conj()
        self._mask = torch.atleast_2d(mask.bool())
        # FᴴMF is a circular convolution, which commutes with the shifts that centre the image.
        self._filter = torch.fft.ifftshift(self._mask).to(maps.dtype)
        self._filter_dims = (-1,) if self._mask.shape[0] == 1 else (-2, -1)

    def _expand(self, x: Tensor) -> Tensor:
        coil_images = self._maps[0] * x[0]
        for maps, image in zip(self._maps[1:], x[1:], strict=True):
            coil_images.addcmul_(maps, image)
        return coil_images

    def _combine(self, coil_images: Tensor) -> Tensor:
        images = self._conjugate_maps[:, 0] * coil_images[0]
        for coil in range(1, len(coil_images)):
            images.addcmul_(self._conjugate_maps[:, coil], coil_images[coil])
        return images

    def _forward(self, x: Tensor) -> Tensor:
        return fftc(self._expand(x)) * self._mask

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._combine(ifftc(y * self._mask))

    @cached_property
    def _line_gram(self) -> Callable[[Tensor], Tensor] | None:
        from hybrid_recon.operators import _line_sense  # Reading a scan needs no Numba.

        if self._mask.shape != (1, self.range_shape[-1]) or not _line_sense.serves(self.range_shape[-1]):
            return None
        return _line_sense.LineGram(self._maps, self._filter[0].real)

    def _gram(self, x: Tensor) -> Tensor:
        plain = all(part.device.type == "cpu" and part.dtype == torch.complex64 for part in (x, self._maps))
        if plain and self._line_gram is not None:
            return self._line_gram(x)
        kspace = torch.fft.fftn(self._expand(x), dim=self._filter_dims)
        return self._combine(torch.fft.ifftn(kspace.mul_(self._filter), dim=self._filter_dims))
