"""Faster 3 × 3 convolutions for inference on a CPU, with the same weights and, but for rounding, the same result."""

from typing import Any

import torch
from torch import Tensor, nn

_FEWEST_CHANNELS = 16  # With fewer, Winograd's transforms cost more than they save.


def use_fast_convolutions(network: nn.Module) -> nn.Module:
    """Changes, in place, the layers that can gain. With gradients, or on another device, they run as before."""
    for layer in network.modules():
        if type(layer) in _FAST and _qualifies(layer):
            layer.__class__ = _FAST[type(layer)]
    return network


def _qualifies(layer: Any) -> bool:
    plain = (layer.kernel_size, layer.stride, layer.dilation, layer.groups) == ((3, 3), (1, 1), (1, 1), 1)
    padded = layer.padding_mode == "zeros" and set(layer.padding) <= {0, 1}
    return plain and padded and min(layer.in_channels, layer.out_channels) >= _FEWEST_CHANNELS


def _serves(layer: Any, x: Tensor) -> bool:
    """Channels must be last in memory, as they are in the result. A wrong shape is left for torch to refuse."""
    if torch.is_grad_enabled() or torch.is_autocast_enabled("cpu") or torch.jit.is_tracing():
        return False
    on_cpu = all(part.device.type == "cpu" and part.dtype == torch.float32 for part in (x, layer.weight))
    return on_cpu and x.ndim == 4 and x.shape[1] == layer.in_channels and x.stride(1) == 1 and min(x.shape[2:]) >= 8


def _convolve(layer: Any, x: Tensor) -> Tensor:
    from hybrid_recon.nn import _winograd  # Numba is slow to import, and a baseline runs no network.

    weight, (above, before) = layer.weight, layer.padding
    if layer.transposed:
        above, before = 2 - above, 2 - before
    # Torch counts a tensor's changes, so the filters follow a fit or new weights.
    version = weight.data_ptr(), 0 if weight.is_inference() else weight._version
    if vars(layer).get("_filters_of") != version:
        layer._filters = _winograd.transformed(weight.transpose(0, 1).flip(2, 3) if layer.transposed else weight)
        layer._filters_of = version
    bias = x.new_zeros(layer.out_channels) if layer.bias is None else layer.bias
    return _winograd.convolve(x, layer._filters, bias, (above, before))


class _Conv2d(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102  # TorchScript skips only a branch of just this form.
            if _serves(self, input):
                return _convolve(self, input)
        return self._conv_forward(input, self.weight, self.bias)


class _ConvTranspose2d(nn.ConvTranspose2d):
    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if _serves(self, input):
                return _convolve(self, input)
        return torch.conv_transpose2d(input, self.weight, self.bias, 1, self.padding)  # type: ignore[arg-type]


_FAST: dict[type[nn.Module], type[nn.Module]] = {nn.Conv2d: _Conv2d, nn.ConvTranspose2d: _ConvTranspose2d}
