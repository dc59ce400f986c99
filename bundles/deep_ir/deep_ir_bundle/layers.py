"""The network's layers. Features are (slice, channel, y, x): a CPU convolves slices much faster than volumes."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle


class AlongZ(nn.Module):
    """A 3 × 1 × 1 convolution, with zeros beyond the first and last slice."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.taps = nn.Conv2d(inputs, outputs, (3, 1), padding=(1, 0))

    def forward(self, x: Tensor) -> Tensor:
        slices, _, rows, columns = x.shape
        # With channels last in memory, both changes of shape are free.
        y = self.taps(x.permute(0, 2, 3, 1).reshape(1, slices, rows * columns, -1).permute(0, 3, 1, 2))
        return y.permute(0, 2, 3, 1).reshape(slices, rows, columns, -1).permute(0, 3, 1, 2)


class _Rise(nn.Module):
    def __init__(self, inputs: int, outputs: int, block: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.narrow, self.block = nn.Conv2d(inputs, outputs, 1), block(outputs)

    def forward(self, x: Tensor, skipped: Tensor) -> Tensor:
        return self.block(skipped + interpolate(self.narrow(x), scale_factor=2.0, mode="bilinear"))


class UNet(nn.Module):
    """A block at each level on the way down and up. The sides must be a multiple of 2 ** (levels − 1).

    Levels halve y and x, and keep z, since slices are often thick and few.
    """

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


def detail(image: Tensor) -> Tensor:
    """An image less its mean over 5 × 5 pixels."""
    x = pad(image, [2, 2, 2, 2], "replicate")
    # Sums of shifted views take a fraction of the time of `avg_pool2d`.
    x = x[:, :, :-4] + x[:, :, 1:-3] + x[:, :, 2:-2] + x[:, :, 3:-1] + x[:, :, 4:]
    return image - (x[..., :-4] + x[..., 1:-3] + x[..., 2:-2] + x[..., 3:-1] + x[..., 4:]) / 25


def noise_features(deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The unit in which one set of filters serves every dose, and the noise's level on a scale of about −1 to 1."""
    return (deviation.square() + 0.015**2).sqrt(), (deviation + 0.003).log() / 2 + 1.5


def fold(features: Tensor, multiple: int) -> Tensor:
    """Pads the sides to a `multiple`, and packs each 2 × 2 pixels into channels."""
    padded = pad(features, [0, -features.shape[3] % multiple, 0, -features.shape[2] % multiple], "replicate")
    return pixel_unshuffle(padded, 2).contiguous(memory_format=torch.channels_last)


def unfold(features: Tensor, like: Tensor) -> Tensor:
    """The inverse of `fold`, in float32."""
    return pixel_shuffle(features.float().contiguous(), 2)[:, :, : like.shape[2], : like.shape[3]]


class Stiffness(nn.Module):
    """How firmly each iteration's data step holds on to its seed: a learned power of each voxel's noise."""

    def __init__(self, iterations: int, start: float = 1.5) -> None:
        super().__init__()
        self.logarithms = nn.Parameter(torch.full((iterations,), math.log(start)))
        self.power = nn.Parameter(torch.tensor([0.6]))

    def forward(self, curvature: Tensor, iteration: int) -> Tensor:
        noise = (10 * curvature.rsqrt()).clamp(0.02, 10)
        return (self.logarithms[iteration] + self.power * noise.log()).exp()
