"""The block of the 3D DenseUNet. Its convolutions are factored into those in the plane and those along z."""

import torch
from torch import Tensor, nn

from deep_ir_bundle.layers import AlongZ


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
        features = x
        for layer in self.layers:
            features = torch.cat([features, layer(features).relu_()], 1)
        return x + self.transition(features)
