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


def _qualifies(layer: Any) -> bool:
    plain = (layer.stride, layer.dilation, layer.groups, layer.padding_mode) == ((1, 1), (1, 1), 1, "zeros")
    if layer.kernel_size == (1, 1):
        return plain and layer.padding == (0, 0) and not layer.transposed
    return plain and layer.kernel_size == (3, 3) and set(layer.padding) <= {0, 1}


def on_plain_cpu(x: Tensor, layer: Any) -> bool:
    """Whether `layer` would run on a CPU in float32. A wrong shape is left for torch to refuse."""
    if torch.is_autocast_enabled("cpu") or torch.jit.is_tracing():
        return False
    on_cpu = all(part.device.type == "cpu" and part.dtype == torch.float32 for part in (x, layer.weight))
    return on_cpu and x.ndim == 4 and x.shape[1] == layer.in_channels


def in_kernels(x: Tensor, layer: Any) -> bool:
    """Whether `convolve` may stand in for `layer`. Channels must be last in memory, as they are in the result."""
    if torch.is_grad_enabled() or not on_plain_cpu(x, layer):
        return False
    return x.stride(1) == 1 and min(x.shape[1:]) >= 8 and layer.out_channels >= _FEWEST_CHANNELS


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


_FAST: dict[type[nn.Module], type[nn.Module]] = {nn.Conv2d: _Conv2d, nn.ConvTranspose2d: _ConvTranspose2d}
