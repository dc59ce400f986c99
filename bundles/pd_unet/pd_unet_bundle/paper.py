"""The four networks of Ernst et al., at the paper's sizes. `parts` is 1 for CT, and 2 for the complex data of MRI.

`white` and `ZScore` are its normalisations, of images and of sinograms.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from hybrid_recon.bundle import SliceProblem
from pd_unet_bundle.blocks import ConvBlock, UNet, from_channels, to_channels

WIDTHS = (32, 64, 128, 256)
DUAL_CHANNELS = 5


def white(problem: SliceProblem) -> float:
    """What images are divided by: the paper's 270 HU where water is known, else the slice's own 99th percentile."""
    return 1.27 * problem.water if problem.water else 1.0


class ZScore:
    """Equations 6 and 7, between a sinogram (view, coil, column) and a network's (coil, part, view, column)."""

    def __init__(self, sinogram: Tensor) -> None:
        self.mean, self.deviation = sinogram.mean(), sinogram.std().clamp_min(1e-30)

    def normalise(self, sinogram: Tensor) -> Tensor:
        return to_channels(((sinogram - self.mean) / self.deviation).transpose(0, 1))

    def restore(self, channels: Tensor) -> Tensor:
        return from_channels(channels).transpose(0, 1) * self.deviation + self.mean


def channel_mean(state: Tensor, parts: int) -> Tensor:
    """(batch, channel · part, row, column) -> (batch, part, row, column)."""
    return state.unflatten(1, (-1, parts)).mean(1)


class _PrimalDual(nn.Module):
    def __init__(self, primal: Iterable[nn.Module], channels: int, parts: int, from_fbp: bool) -> None:
        super().__init__()
        self.channels, self.parts, self.from_fbp = channels, parts, from_fbp
        self.primal = nn.ModuleList(primal)
        inputs, outputs = (DUAL_CHANNELS + 2) * parts, DUAL_CHANNELS * parts
        self.dual = nn.ModuleList(ConvBlock(inputs, outputs, 32, gain=1.0, wrap=True) for _ in self.primal)

    def reconstruct(self, problem: SliceProblem) -> Tensor:
        views, z_score, unit = problem.views, ZScore(problem.sinogram), white(problem)
        g = z_score.normalise(problem.sinogram)
        start = views.fbp(problem.sinogram) if self.from_fbp else torch.zeros_like(problem.start)
        f, h = to_channels(start).repeat(1, self.channels, 1, 1), torch.zeros_like(g).repeat(1, DUAL_CHANNELS, 1, 1)
        for dual, primal in zip(self.dual, self.primal, strict=True):
            projected = z_score.normalise(views.operator(from_channels(channel_mean(f, self.parts))))
            # The dual blocks must find small differences of large values, which bfloat16 would round away.
            with torch.autocast(g.device.type, enabled=False):
                h = h + dual(torch.cat([h, projected, g], 1))
            reconstructed = to_channels(views.fbp(z_score.restore(channel_mean(h, self.parts))))
            f = f + unit * primal(torch.cat([f, reconstructed], 1) / unit)
        return from_channels(channel_mean(f, self.parts))


class PaperPdUnet(_PrimalDual):
    """Figure 1: two iterations from the FBP, with a UNet as the primal block. 3,625,764 parameters for CT."""

    def __init__(self, parts: int = 1, iterations: int = 2, widths: Sequence[int] = WIDTHS) -> None:
        super().__init__((UNet(5 * parts, 4 * parts, widths) for _ in range(iterations)), 4, parts, from_fbp=True)


class PrimalDualNetwork(_PrimalDual):
    """Adler and Öktem 2018: ten iterations of small blocks, from zero. 253,320 parameters for CT."""

    def __init__(self, parts: int = 1, iterations: int = 10) -> None:
        blocks = (ConvBlock(6 * parts, 5 * parts, 32, gain=0.0) for _ in range(iterations))
        super().__init__(blocks, 5, parts, from_fbp=False)


class ReconstructionUnet(nn.Module):
    """Jin et al. 2017: a UNet removes the streaks of the FBP."""

    def __init__(self, parts: int = 1, widths: Sequence[int] = WIDTHS) -> None:
        super().__init__()
        self.unet = UNet(parts, parts, widths)

    def reconstruct(self, problem: SliceProblem) -> Tensor:
        image = to_channels(problem.views.fbp(problem.sinogram))
        return from_channels(image + white(problem) * self.unet(image / white(problem)))


class SinogramUnet(nn.Module):
    """Lee et al. 2018: a UNet corrects the bilinearly upsampled sinogram, and FBP follows."""

    def __init__(self, parts: int = 1, widths: Sequence[int] = WIDTHS) -> None:
        super().__init__()
        self.unet = UNet(parts, parts, widths)

    def reconstruct(self, problem: SliceProblem) -> Tensor:
        dense, z_score = problem.upsampled(), ZScore(problem.sinogram)
        sinogram = z_score.normalise(dense.sinogram)
        return dense.views.fbp(z_score.restore(sinogram + self.unet(sinogram)))
