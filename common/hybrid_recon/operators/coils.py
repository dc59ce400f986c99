"""Receive coils, alone and as part of the SENSE model."""

import torch
from torch import Tensor

from hybrid_recon.errors import ShapeError
from hybrid_recon.operators.fourier import check_mask, fftc, ifftc
from hybrid_recon.operators.linear import LinearOperator


def root_sum_of_squares(coil_images: Tensor) -> Tensor:
    """Complex (..., coil, y, x) -> magnitude (..., y, x)."""
    # Squares of raw scanner values can leave float32's range.
    peak = coil_images.abs().max().clamp_min(torch.finfo(torch.float32).tiny)
    scaled = coil_images / peak
    return (scaled.real.square() + scaled.imag.square()).sum(-3).sqrt() * peak


def plain_image(kspace: Tensor) -> Tensor:
    """Centred k-space (..., coil, ky, kx) -> the root-sum-of-squares of its coil images, (..., y, x)."""
    return root_sum_of_squares(ifftc(kspace))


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

    def _gram(self, x: Tensor) -> Tensor:
        kspace = torch.fft.fftn(self._expand(x), dim=self._filter_dims)
        return self._combine(torch.fft.ifftn(kspace.mul_(self._filter), dim=self._filter_dims))
