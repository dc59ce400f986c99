"""The one pass that puts our CPU kernels into a plain torch network. Its weights and results stay as they were."""

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from hybrid_recon.nn.convolve import FEWEST_OUTPUTS, convolve, in_kernels, widened
from hybrid_recon.nn.convolve_with_gradients import convolve_with_gradients, trains_in_kernels

_Network = TypeVar("_Network", bound=nn.Module)
_Fused = Callable[[Sequence[Any], Tensor], Tensor]
_KEEPS_SIZE = {(3, 3): (1, 1), (1, 1): (0, 0), (3, 1): (1, 0)}  # each kernel's padding
_recognised: dict[tuple[Any, ...], bool] = {}


def accelerate(network: _Network) -> _Network:
    """In place, for the layers on the CPU. In another precision or on another device they run as before.

    3 × 3 convolutions become Winograd's, with or without gradients. Without gradients, a residual or a dense block also
    does its ReLUs, sums and joins within the convolutions' passes over memory.
    """
    for module in reversed(list(network.modules())):
        if "forward" in vars(module) or any(each.device.type != "cpu" for each in module.parameters()):
            continue
        if type(module) in (nn.Conv2d, nn.ConvTranspose2d):
            _replace_forward(module, partial(_layer, module))
        elif (fused := _fused_form(module)) is not None:
            _replace_forward(module, partial(_block, module, fused, _convolutions(module)))
    return network


def _replace_forward(module: nn.Module, forward: Callable[..., Tensor]) -> None:
    vars(module).update(forward=forward, __prepare_scriptable__=partial(_plain, module))


def _plain(module: nn.Module) -> nn.Module:
    """For TorchScript, which asks each module for what to compile in its place."""
    plain = copy(module)
    for name in ("forward", "__prepare_scriptable__", "_filters"):
        vars(plain).pop(name, None)
    return plain


def _layer(layer: Any, x: Tensor, *more: Any, **named: Any) -> Tensor:
    if not (more or named) and (layer.stride, layer.groups, layer.padding_mode) == ((1, 1), 1, "zeros"):
        if layer.dilation == (1, 1) and _has_kernel(layer) and in_kernels(x, layer):
            return convolve(layer, x)
        if trains_in_kernels(x, layer):
            return convolve_with_gradients(layer, x)
    return type(layer).forward(layer, x, *more, **named)


def _has_kernel(layer: Any) -> bool:
    if layer.kernel_size == (1, 1):
        return layer.padding == (0, 0) and not layer.transposed
    return layer.kernel_size == (3, 3) and set(layer.padding) <= {0, 1}


def _block(block: nn.Module, fused: _Fused, layers: list[nn.Conv2d], x: Tensor) -> Tensor:
    return fused(layers, x) if in_kernels(x, layers[0]) else type(block).forward(block, x)


def _residual(layers: Sequence[Any], x: Tensor) -> Tensor:
    """x + second(relu(first(x))). A 3 × 1 layer runs across the slices, here and in `_dense`."""
    hidden = convolve(layers[0], x, relu=True)
    return (
        convolve(layers[1], hidden).add_(x) if layers[1].kernel_size == (3, 3) else convolve(layers[1], hidden, add=x)
    )


def _dense(layers: Sequence[Any], x: Tensor) -> Tensor:
    """x + last(features), where each earlier layer writes its ReLU beside the features before it."""
    features = widened(x, layers[-1].in_channels)
    for layer in layers[:-1]:
        seen = layer.in_channels
        convolve(layer, features[:, :seen], features[:, seen : seen + layer.out_channels], relu=True)
    return convolve(layers[-1], features, add=x)


def _convolutions(block: nn.Module) -> list[nn.Conv2d]:
    return [each for each in block.modules() if type(each) is nn.Conv2d]


def _fused_form(block: nn.Module) -> _Fused | None:
    """A block is known by its layers' shapes and by what it computes, so that a network need say nothing of this."""
    layers, leaves = _convolutions(block), [each for each in block.modules() if not any(each.children())]
    if len(layers) < 2 or any(type(each) not in (nn.Conv2d, nn.ReLU) for each in leaves):
        return None
    for each in layers:
        plain = (each.stride, each.dilation, each.groups, each.padding_mode) == ((1, 1), (1, 1), 1, "zeros")
        if not plain or _KEEPS_SIZE.get(each.kernel_size) != each.padding or each.out_channels < FEWEST_OUTPUTS:  # type: ignore[arg-type]
            return None
    inputs, (*hidden, outputs) = [each.in_channels for each in layers], [each.out_channels for each in layers]
    grows = inputs == [*accumulate(hidden, initial=outputs)] and layers[-1].kernel_size != (3, 3)
    fused = _residual if inputs == [outputs, hidden[0]] else _dense if grows else None
    options = {name: value for name, value in vars(block).items() if not name.startswith("_") and name != "training"}
    if (
        fused
        and (key := (type(block), fused, repr(options), *(each.kernel_size for each in layers))) not in _recognised
    ):
        _recognised[key] = _computes(deepcopy(block).float(), fused)
    return fused if fused and _recognised[key] else None


@torch.no_grad()
def _computes(block: nn.Module, fused: _Fused) -> bool:
    """With random weights, in training and out of it, and on values large enough to meet any bound."""
    generator, layers = torch.Generator().manual_seed(0), _convolutions(block)
    for parameter in block.parameters():
        parameter.normal_(0, 0.1, generator=generator)
    x = 10 * torch.randn(3, 8, 9, layers[0].in_channels, generator=generator, dtype=torch.float32).movedim(3, 1)
    try:
        with torch.autocast("cpu", enabled=False):
            wanted = fused(layers, x)
            return all(
                torch.dist(block.train(mode)(x.clone()), wanted) < 1e-4 * wanted.norm() for mode in (True, False)
            )
    except (TypeError, RuntimeError):  # It takes more arguments, or gives something else.
        return False
