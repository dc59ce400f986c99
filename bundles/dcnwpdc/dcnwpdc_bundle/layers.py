"""What the cascade and the UNet baseline are made of. Features are (batch, channel, row, column)."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle


class Residual(nn.Module):
    """Two 3 × 3 convolutions, added to their input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(torch.relu_(self.first(x)))


class _Rise(nn.Module):
    def __init__(self, inputs: int, outputs: int, block: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.narrow, self.block = nn.Conv2d(inputs, outputs, 1), block(outputs)

    def forward(self, x: Tensor, skipped: Tensor) -> Tensor:
        return self.block(skipped + interpolate(self.narrow(x), scale_factor=2.0, mode="bilinear"))


class UNet(nn.Module):
    """A block at each level on the way down and up. The sides must be a multiple of 2 ** (levels − 1)."""

    def __init__(self, widths: Sequence[int], block: Callable[[int], nn.Module]) -> None:
        super().__init__()
        steps = list(itertools.pairwise(widths))
        self.first, self.bottom = block(widths[0]), block(widths[-1])
        self.down = nn.ModuleList(nn.Sequential(nn.Conv2d(a, b, 1), block(b)) for a, b in steps)
        self.up = nn.ModuleList(_Rise(b, a, block) for a, b in reversed(steps))

    def forward(self, x: Tensor) -> Tensor:
        levels = [self.first(x)]
        for level in self.down:
            levels.append(level(avg_pool2d(levels[-1], 2)))
        x = self.bottom(levels[-1])
        for index, rise in enumerate(self.up):
            x = rise(x, levels[-2 - index])
        return x


def to_channels(images: Tensor) -> Tensor:
    """Complex (image, row, column) -> real (image, 2, row, column)."""
    return torch.view_as_real(images).movedim(-1, 1)


def to_complex(channels: Tensor) -> Tensor:
    """The first two of (image, channel, row, column) -> complex64 (image, row, column)."""
    return torch.complex(channels[:, 0].float(), channels[:, 1].float())


def fold(features: Tensor, multiple: int) -> Tensor:
    """Pads the sides to a `multiple`, and packs each 2 × 2 pixels into channels."""
    padded = pad(features, [0, -features.shape[3] % multiple, 0, -features.shape[2] % multiple], "replicate")
    return pixel_unshuffle(padded, 2).contiguous(memory_format=torch.channels_last)


def unfold(features: Tensor, like: Tensor) -> Tensor:
    """The inverse of `fold`, in float32."""
    return pixel_shuffle(features.float().contiguous(), 2)[:, :, : like.shape[2], : like.shape[3]]
