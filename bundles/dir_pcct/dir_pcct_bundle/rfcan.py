"""RFCAN: the residual Fourier channel attention network that tunes the texture of all bins together."""

import torch
from torch import Tensor, nn

from dir_pcct_bundle.layers import detail, fold, noise_features, unfold


class _FourierAttentionBlock(nn.Module):
    """Features are (bin · slice, channel, y, x). Each bin also sees the mean of all, so there may be any number."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(width, width, 3, padding=1), nn.Conv2d(width, width, 3, padding=1)
        self.across = nn.Conv2d(width, width, 1)
        self.gate = nn.Sequential(nn.Linear(width, width // 2), nn.ReLU(), nn.Linear(width // 2, width), nn.Sigmoid())

    def forward(self, x: Tensor, bins: int) -> Tensor:
        shared = self.across(x.unflatten(0, (bins, -1)).mean(0)).repeat(bins, 1, 1, 1)
        y = self.second((self.first(x) + shared).relu_())
        spectrum = torch.fft.rfft2(y.float(), norm="ortho")
        magnitude = (spectrum.real.square() + spectrum.imag.square() + 1e-6).sqrt().mean((2, 3))
        return x + y * self.gate(magnitude)[:, :, None, None]


class Rfcan(nn.Module):
    """It changes only fine detail, so the mean of any region stays as it was."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.stem, self.head = nn.Conv2d(12, width, 3, padding=1), nn.Conv2d(width, 4, 3, padding=1)
        self.blocks = nn.ModuleList(_FourierAttentionBlock(width) for _ in range(blocks))
        nn.init.zeros_(self.head.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        """(1, 3 · bin, z, y, x) -> (1, bin, z, y, x). The inputs are all images, then what the data would add to each,
        then the noise deviation of that."""
        bins = inputs.shape[1] // 3
        image, rest, deviation = inputs[0].reshape(3, -1, 1, inputs.shape[3], inputs.shape[4]).unbind(0)
        unit, level = noise_features(deviation)
        x = self.stem(fold(torch.cat([detail(image) / (2 * unit), rest / unit, level], 1), 2))
        for block in self.blocks:
            x = block(x, bins)
        return (image + detail(unit * unfold(self.head(x), image))).view_as(inputs[:, :bins])
