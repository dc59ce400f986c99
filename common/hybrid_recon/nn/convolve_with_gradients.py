"""A 3 × 3 convolution for training on a CPU in float32: its output and both gradients are Winograd's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon.nn.convolve import filters_of, on_plain_cpu

_LANES = 8  # The kernels take no fewer channels.


def trains_in_kernels(x: Tensor, layer: Any) -> bool:
    """Whether gradients are wanted, and `convolve_with_gradients` may stand in for a `layer` of stride 1."""
    if not torch.is_grad_enabled() or layer.kernel_size != (3, 3) or not on_plain_cpu(x, layer):
        return False
    keeps_size = layer.padding == layer.dilation == layer.dilation[::-1]
    fits = keeps_size or (not layer.transposed and layer.dilation == (1, 1) and set(layer.padding) <= {0, 1})
    return fits and layer.in_channels >= _LANES and min(x.shape[2:]) >= 4 * layer.dilation[0]


def convolve_with_gradients(layer: Any, x: Tensor) -> Tensor:
    weight = layer.weight.transpose(0, 1).flip(2, 3) if layer.transposed else layer.weight
    bias = weight.new_zeros(len(weight)) if layer.bias is None else layer.bias
    if (missing := _LANES - len(weight)) > 0:
        weight, bias = pad(weight, [0] * 7 + [missing]), pad(bias, [0, missing])
    filters, step = (filters_of(layer, weight), filters_of(layer, weight, backward=True)), layer.dilation[0]
    if step == 1:
        y = _Convolution.apply(x, weight, bias, filters, layer.padding)
    else:
        y = _interleaved(_Convolution.apply(_parted(x, step), weight, bias, filters, (1, 1)), step)
        y = y[:, :, : x.shape[2], : x.shape[3]]
    return y[:, : layer.out_channels] if missing > 0 else y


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
