"""Faster 3 × 3 convolutions for training on a CPU in float32: the output and both gradients are Winograd's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hybrid_recon.nn.fast_convolutions import _Conv2d, _ConvTranspose2d, on_plain_cpu, use_fast_convolutions

_LANES = 8  # The kernels take no fewer channels.


def train_with_fast_convolutions(network: nn.Module) -> nn.Module:
    """Changes, in place, the layers that can gain. On another device, or in bfloat16, they run as before."""
    for layer in use_fast_convolutions(network).modules():
        if type(layer) in _TRAINED and _qualifies(layer):
            layer.__class__ = _TRAINED[type(layer)]
    return network


def _qualifies(layer: Any) -> bool:
    plain = (layer.kernel_size, layer.stride, layer.groups, layer.padding_mode) == ((3, 3), (1, 1), 1, "zeros")
    keeps_size = layer.padding == layer.dilation == layer.dilation[::-1]
    fits = keeps_size or (not layer.transposed and layer.dilation == (1, 1) and set(layer.padding) <= {0, 1})
    return plain and fits and layer.in_channels >= _LANES


class _TrainedConv2d(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        return _convolve(self, input) if _in_kernels(input, self) else super().forward(input)


class _TrainedConvTranspose2d(nn.ConvTranspose2d):
    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Tensor:
        return _convolve(self, input) if _in_kernels(input, self) else super().forward(input, output_size)


def _in_kernels(x: Tensor, layer: Any) -> bool:
    return on_plain_cpu(x, layer) and min(x.shape[2:]) >= 4 * layer.dilation[0]


def _convolve(layer: Any, x: Tensor) -> Tensor:
    weight = layer.weight.transpose(0, 1).flip(2, 3) if layer.transposed else layer.weight
    bias = weight.new_zeros(len(weight)) if layer.bias is None else layer.bias
    if (missing := _LANES - len(weight)) > 0:
        weight, bias = pad(weight, [0] * 7 + [missing]), pad(bias, [0, missing])
    filters, step = _filters(layer, weight), layer.dilation[0]
    if step == 1:
        y = _Convolution.apply(x, weight, bias, filters, layer.padding)
    else:
        y = _interleaved(_Convolution.apply(_parted(x, step), weight, bias, filters, (1, 1)), step)
        y = y[:, :, : x.shape[2], : x.shape[3]]
    return y[:, : layer.out_channels] if missing > 0 else y


def _filters(layer: Any, weight: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Forward and back. An unrolled network uses each layer many times between two changes of its weights."""
    from hybrid_recon.nn._winograd import transformed

    version = layer.weight.data_ptr(), layer.weight._version
    if vars(layer).get("_both_filters_of") != version:
        layer._both_filters = transformed(weight), transformed(weight.transpose(0, 1).flip(2, 3))
        layer._both_filters_of = version
    return layer._both_filters


def _parted(x: Tensor, step: int) -> Tensor:
    """As step² times the images, each of every `step`th pixel. On those a dilated filter is a plain one."""
    x = pad(x.permute(0, 2, 3, 1), [0, 0, 0, -x.shape[3] % step, 0, -x.shape[2] % step])
    return x.unflatten(2, (-1, step)).unflatten(1, (-1, step)).movedim((2, 4), (1, 2)).flatten(0, 2).permute(0, 3, 1, 2)


def _interleaved(y: Tensor, step: int) -> Tensor:
    """The inverse of `_parted`, with its padding."""
    y = y.permute(0, 2, 3, 1).unflatten(0, (-1, step, step)).movedim((1, 2), (2, 4)).contiguous()
    return y.flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, filters: tuple[np.ndarray, ...], padding: tuple[int, int]
    ) -> Tensor:
        from hybrid_recon.nn._winograd import convolve

        x, ctx.back = x.contiguous(memory_format=torch.channels_last), filters[1]
        ctx.save_for_backward(x)
        sides = (side + 2 * extra - 2 for side, extra in zip(x.shape[2:], padding, strict=True))
        y = torch.empty(len(x), len(weight), *sides, memory_format=torch.channels_last)
        convolve(x, filters[0], bias, y, False)
        return y

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        from hybrid_recon.nn._winograd import convolve
        from hybrid_recon.nn._winograd_gradient import weight_gradient

        (x,), gradient, of_input = ctx.saved_tensors, gradients[0].contiguous(memory_format=torch.channels_last), None
        if ctx.needs_input_grad[0]:
            convolve(gradient, ctx.back, x.new_zeros(x.shape[1]), of_input := torch.empty_like(x), False)
        return of_input, weight_gradient(x, gradient), gradient.sum((0, 2, 3)), None, None


_TRAINED: dict[type[nn.Module], type[nn.Module]] = {
    nn.Conv2d: _TrainedConv2d,
    _Conv2d: _TrainedConv2d,
    _ConvTranspose2d: _TrainedConvTranspose2d,
}
