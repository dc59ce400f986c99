"""The block of the 3D DenseUNet. Its convolutions are factored into those in the plane and those along z."""

import torch
from torch import Tensor, nn

from hybrid_recon.nn.fast_convolutions import convolve, in_kernels, widened
from hybrid_recon.nn.layers import AlongZ


class DenseBlock(nn.Module):
    """Each layer sees the input and all layers before it. Features are (slice, channel, y, x)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        growth = width // 2
        self.layers = nn.ModuleList(
            [
                nn.Conv2d(width, growth, 3, padding=1),
                AlongZ(width + growth, growth),
                nn.Conv2d(width + 2 * growth, growth, 3, padding=1),
            ]
        )
        self.transition = nn.Conv2d(width + 3 * growth, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102  # TorchScript skips only a branch of just this form.
            if in_kernels(x, self.layers[0]):
                return self._in_place(x)
        features = x
        for layer in self.layers:
            features = torch.cat([features, layer(features).relu_()], 1)
        return x + self.transition(features)

    def _in_place(self, x: Tensor) -> Tensor:
        """The same, with each layer writing beside those before it. Joining them would take longer than they do."""
        features = widened(x, self.transition.in_channels)
        for layer in self.layers.modules():
            if isinstance(layer, nn.Conv2d):
                seen, new = features.split([layer.in_channels, features.shape[1] - layer.in_channels], 1)
                convolve(layer, seen, new[:, : layer.out_channels], relu=True)
        return convolve(self.transition, features, add=x)
