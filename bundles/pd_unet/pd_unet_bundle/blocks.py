"""The convolutional parts of all the networks. Each takes and returns (batch, channel, row, column)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle


def to_channels(x: Tensor) -> Tensor:
    """Real or complex (batch, row, column) -> (batch, 1 or 2, row, column)."""
    return torch.view_as_real(x).movedim(-1, 1) if x.is_complex() else x[:, None]


def from_channels(x: Tensor) -> Tensor:
    """The inverse of `to_channels`."""
    return torch.complex(x[:, 0], x[:, 1]) if x.shape[1] == 2 else x[:, 0]


class Gain(nn.Module):
    """A learned factor for each channel. The result is float32 under mixed precision too."""

    def __init__(self, channels: int, start: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.full((channels,), start))

    def forward(self, x: Tensor) -> Tensor:
        return x.float() * self.weight[:, None, None]


class ConvBlock(nn.Module):
    """Three 3×3 convolutions with PReLU between them.

    Args:
        wrap: the rows are angles, and are padded circularly.
        fold: packs this many neighbouring columns into channels first.
    """

    def __init__(self, inputs: int, outputs: int, width: int, gain: float, wrap: bool = False, fold: int = 1) -> None:
        super().__init__()
        self.wrap, self.fold = wrap, fold
        padding = (0, 1) if wrap else (1, 1)
        self.layers = nn.Sequential(
            nn.Conv2d(inputs * fold, width, 3, padding=padding),
            nn.PReLU(width),
            nn.Conv2d(width, width, 3, padding=padding),
            nn.PReLU(width),
            nn.Conv2d(width, outputs * fold, 3, padding=padding),
            Gain(outputs * fold, gain),
        )

    def forward(self, x: Tensor) -> Tensor:
        batch, _, rows, columns = x.shape
        x = pad(x, [0, -columns % self.fold]).permute(0, 2, 3, 1)
        if self.wrap:
            x = x[:, torch.arange(-3, rows + 3, device=x.device) % rows]
        # With channels last in memory, folding is only a change of shape.
        y = self.layers(x.contiguous().view(batch, x.shape[1], x.shape[2] // self.fold, -1).permute(0, 3, 1, 2))
        return y.permute(0, 2, 3, 1).reshape(batch, rows, x.shape[2], -1).permute(0, 3, 1, 2)[..., :columns]


def _units(inputs: int, outputs: int, batch_norm: bool) -> nn.Sequential:
    layers: list[nn.Module] = []
    for channels in (inputs, outputs):
        convolution = nn.Conv2d(channels, outputs, 3, padding=1)
        nn.init.kaiming_normal_(convolution.weight)
        layers += [convolution, nn.ReLU(inplace=True)]
        if batch_norm:
            # A batch is one slice, so running statistics would be far from those that training used.
            layers.append(nn.BatchNorm2d(outputs, track_running_stats=False))
    return nn.Sequential(*layers)


class _Rise(nn.Module):
    def __init__(self, inputs: int, outputs: int, batch_norm: bool) -> None:
        super().__init__()
        self.narrow, self.units = nn.Conv2d(inputs, outputs, 1), _units(2 * outputs, outputs, batch_norm)

    def forward(self, x: Tensor, skipped: Tensor) -> Tensor:
        # The 1×1 convolution commutes with the interpolation, and is cheaper before it.
        return self.units(torch.cat([interpolate(self.narrow(x), scale_factor=2.0, mode="bilinear"), skipped], 1))


class UNet(nn.Module):
    """Two convolutions a level, average pooling down and bilinear up, for any image size. It starts as zero.

    Args:
        fold: packs squares of this many pixels a side into channels first, which a CPU convolves much faster.
    """

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], batch_norm: bool = True, fold: int = 1
    ) -> None:
        super().__init__()
        self.fold, self.multiple = fold, fold * 2 ** (len(widths) - 1)
        steps = list(zip([inputs * fold**2, *widths], widths, strict=False))
        self.down = nn.ModuleList(_units(before, after, batch_norm) for before, after in steps)
        self.up = nn.ModuleList(_Rise(after, before, batch_norm) for before, after in reversed(steps[1:]))
        self.head, self.gain = nn.Conv2d(widths[0], outputs * fold**2, 1), Gain(outputs, 0.0)

    def forward(self, x: Tensor) -> Tensor:
        rows, columns = x.shape[2], x.shape[3]
        x = pixel_unshuffle(pad(x, [0, -columns % self.multiple, 0, -rows % self.multiple]), self.fold)
        x = x.contiguous(memory_format=torch.channels_last)
        levels: list[Tensor] = []
        for units in self.down:
            x = units(avg_pool2d(x, 2) if len(levels) > 0 else x)
            levels.append(x)
        for index, rise in enumerate(self.up):
            x = rise(x, levels[-2 - index])
        return self.gain(pixel_shuffle(self.head(x).contiguous(), self.fold)[:, :, :rows, :columns])
