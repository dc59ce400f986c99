"""The network's residual block, and complex images as channels."""

import torch
from torch import Tensor, nn


class Residual(nn.Module):
    """Two 3 × 3 convolutions, added to their input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(torch.relu_(self.first(x)))


def to_channels(images: Tensor) -> Tensor:
    """Complex (image, row, column) -> real (image, 2, row, column)."""
    return torch.view_as_real(images).movedim(-1, 1)


def to_complex(channels: Tensor) -> Tensor:
    """The first two of (image, channel, row, column) -> complex64 (image, row, column)."""
    return torch.complex(channels[:, 0].float(), channels[:, 1].float())
