"""The centred, orthonormal FFT and Cartesian sampling. Index n // 2 is the origin in both domains."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hybrid_recon.errors import ShapeError
from hybrid_recon.operators.linear import LinearOperator


def fftc(image: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    """Image to k-space along `dims`."""
    return torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(image, dims), dim=dims, norm="ortho"), dims)


def ifftc(kspace: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    """K-space to image along `dims`."""
    return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(kspace, dims), dim=dims, norm="ortho"), dims)


def centre_slice(size: int, length: int) -> slice:
    """The `length` indices about the origin of an axis of `size`."""
    start = size // 2 - length // 2
    return slice(start, start + length)


def resize_centred(array: Tensor, shape: Sequence[int]) -> Tensor:
    """Crops or zero-pads the last axes to `shape`, keeping the origin."""
    old = array.shape[-len(shape) :]
    kept = [min(pair) for pair in zip(old, shape, strict=True)]
    resized = array.new_zeros(*array.shape[: -len(shape)], *shape)
    source, target = array, resized
    for axis, count in enumerate(kept, -len(shape)):
        source, target = (part.narrow(axis, part.shape[axis] // 2 - count // 2, count) for part in (source, target))
    target.copy_(source)
    return resized


def check_mask(mask: Tensor, shape: Sequence[int]) -> None:
    """Refuses a mask that does not broadcast to `shape`."""
    if mask.ndim > len(shape) or any(m not in (1, n) for m, n in zip(mask.shape[::-1], shape[::-1], strict=False)):
        raise ShapeError(f"a mask of shape {tuple(mask.shape)} does not fit k-space of shape {tuple(shape)}")


class Fourier(LinearOperator):
    """`fftc` along `dims` of a tensor of `shape`."""

    def __init__(self, shape: Sequence[int], dims: Sequence[int] = (-2, -1)) -> None:
        super().__init__(shape, shape)
        self._dims = tuple(dims)

    def _forward(self, x: Tensor) -> Tensor:
        return fftc(x, self._dims)

    def _adjoint(self, y: Tensor) -> Tensor:
        return ifftc(y, self._dims)

    def _gram(self, x: Tensor) -> Tensor:
        return x


class Sampling(LinearOperator):
    """Zeroes a tensor of `shape` where the boolean `mask`, which broadcasts to it, is false."""

    def __init__(self, shape: Sequence[int], mask: Tensor) -> None:
        check_mask(mask, shape)
        super().__init__(shape, shape)
        self._mask = mask.bool()

    def _forward(self, x: Tensor) -> Tensor:
        return x * self._mask

    _adjoint = _gram = _forward  # type: ignore[assignment]
