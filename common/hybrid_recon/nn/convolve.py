"""A layer's convolution in our CPU kernels, without gradients."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

FEWEST_OUTPUTS = 16  # The kernels make so many channels at a time.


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
    return x.stride(1) == 1 and min(x.shape[1:]) >= 8 and layer.out_channels >= FEWEST_OUTPUTS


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
    _winograd.convolve(
        x, filters_of(layer, weight.transpose(0, 1).flip(2, 3) if layer.transposed else weight), bias, out, relu
    )
    return out


def filters_of(layer: Any, weight: Tensor, backward: bool = False) -> np.ndarray:
    """Winograd's, of `weight` (output, input, 3, 3). They are kept while the layer's weights have the same values.

    Torch's count of a tensor's changes would not do, since fused optimisers and edits of `weight.data` bypass it.
    """
    from hybrid_recon.nn._winograd import transformed

    values, (made_of, filters) = layer.weight.detach().numpy(), vars(layer).get("_filters", (None, {}))
    if not np.array_equal(made_of, values):
        layer._filters = _, filters = values.copy("K"), {}
    if (key := (len(weight), backward)) not in filters:
        filters[key] = transformed(weight.transpose(0, 1).flip(2, 3) if backward else weight)
    return filters[key]
