"""Faster convolutions for inference on a CPU, with the same weights and, but for rounding, the same result."""

from typing import Any

import torch
from torch import Tensor, nn

_FEWEST_CHANNELS = 16  # of the output, which the kernels make so many at a time


def use_fast_convolutions(network: nn.Module) -> nn.Module:
    """Changes, in place, the layers that can gain. With gradients, or on another device, they run as before."""
    for layer in network.modules():
        if type(layer) in _FAST and _qualifies(layer):
            layer.__class__ = _FAST[type(layer)]
    return network


def train_with_fast_convolutions(network: nn.Module) -> nn.Module:
    """The same, and its 3 × 3 layers that keep the size also find their output and their input's gradient that way."""
    for layer in use_fast_convolutions(network).modules():
        same_size = type(layer) is _Conv2d and layer.padding == (1, 1)
        if same_size and layer.bias is not None and layer.in_channels >= _FEWEST_CHANNELS:  # type: ignore[operator]
            layer.__class__ = _TrainedConv2d
    return network


def _qualifies(layer: Any) -> bool:
    plain = (layer.stride, layer.dilation, layer.groups, layer.padding_mode) == ((1, 1), (1, 1), 1, "zeros")
    if layer.kernel_size == (1, 1):
        return plain and layer.padding == (0, 0) and not layer.transposed
    return plain and layer.kernel_size == (3, 3) and set(layer.padding) <= {0, 1}


def in_kernels(x: Tensor, layer: Any) -> bool:
    """Whether `convolve` may stand in for `layer`. Channels must be last in memory, as they are in the result."""
    if torch.is_grad_enabled() or torch.is_autocast_enabled("cpu") or torch.jit.is_tracing():
        return False
    on_cpu = all(part.device.type == "cpu" and part.dtype == torch.float32 for part in (x, layer.weight))
    # A wrong shape is left for torch to refuse.
    fits = x.ndim == 4 and x.shape[1] == layer.in_channels and x.stride(1) == 1 and min(x.shape[2:]) >= 8
    return on_cpu and fits and x.shape[1] >= 8 and layer.out_channels >= _FEWEST_CHANNELS


def widened(x: Tensor, channels: int) -> Tensor:
    """Features of that many channels, of which the first are those of `x` and the rest are yet to be filled."""
    from hybrid_recon.nn._features import empty_features

    features = empty_features(len(x), channels, *x.shape[2:])
    features[:, : x.shape[1]] = x
    return features


def convolve(layer: Any, x: Tensor, out: Tensor | None = None, relu: bool = False, add: Tensor | None = None) -> Tensor:
    """`layer(x)` for features (slice, channel, y, x), with what follows it in the same pass over memory.

    Args:
        layer: 3 × 3 or 1 × 1 in the plane; or 3 × 1, which here runs across the slices.
        out: takes the result. Like `x`, it may be some of the channels of wider features.
        add: is added before any ReLU; not with a 3 × 3 layer.
    """
    from hybrid_recon.nn import _features, _pointwise, _winograd  # Numba is slow to import, and a baseline needs none.

    weight, (rows, columns) = layer.weight, x.shape[2:]
    bias = x.new_zeros(layer.out_channels) if layer.bias is None else layer.bias
    if layer.kernel_size == (3, 3):
        growth = [(2 * side - 2) * (-1 if layer.transposed else 1) for side in layer.padding]
        rows, columns = rows + growth[0], columns + growth[1]
    out = _features.empty_features(len(x), len(bias), rows, columns) if out is None else out
    if layer.kernel_size != (3, 3):
        _pointwise.mix(x, weight, bias, out, relu, add)
        return out
    # Torch counts a tensor's changes, so the filters follow a fit or new weights.
    version = weight.data_ptr(), 0 if weight.is_inference() else weight._version
    if vars(layer).get("_filters_of") != version:
        layer._filters = _winograd.transformed(weight.transpose(0, 1).flip(2, 3) if layer.transposed else weight)
        layer._filters_of = version
    _winograd.convolve(x, layer._filters, bias, out, relu)
    return out


class _Conv2d(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102  # TorchScript skips only a branch of just this form.
            if in_kernels(input, self):
                return convolve(self, input)
        return self._conv_forward(input, self.weight, self.bias)


class _ConvTranspose2d(nn.ConvTranspose2d):
    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if in_kernels(input, self):
                return convolve(self, input)
        return torch.conv_transpose2d(input, self.weight, self.bias, 1, self.padding)  # type: ignore[arg-type]


class _TrainedConv2d(_Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        with torch.no_grad():
            fast = in_kernels(input, self)
        return _Differentiable.apply(input, self.weight, self.bias) if fast else super().forward(input)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return _same_size(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        (x, weight), ones = ctx.saved_tensors, [1, 1]
        gradient = gradients[0].contiguous(memory_format=torch.channels_last)
        _, of_weight, of_bias = torch.ops.aten.convolution_backward(
            gradient, x, weight, [len(weight)], ones, ones, ones, False, [0, 0], 1, [False, True, True]
        )
        if not ctx.needs_input_grad[0]:
            return None, of_weight, of_bias
        return _same_size(gradient, weight.transpose(0, 1).flip(2, 3), x.new_zeros(x.shape[1])), of_weight, of_bias


def _same_size(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    from hybrid_recon.nn import _winograd

    y = torch.empty(len(x), len(weight), *x.shape[2:], memory_format=torch.channels_last)
    _winograd.convolve(x, _winograd.transformed(weight), bias, y, False)
    return y


_FAST: dict[type[nn.Module], type[nn.Module]] = {nn.Conv2d: _Conv2d, nn.ConvTranspose2d: _ConvTranspose2d}
