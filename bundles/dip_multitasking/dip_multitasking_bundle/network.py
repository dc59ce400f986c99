"""The network that takes one spatial factor to a better one. Factors are complex (rank, z, y, x)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dip_multitasking_bundle.layers import Residual, UNet
from hybrid_recon import InputError
from hybrid_recon.bundle import as_count
from hybrid_recon.mri import FEWEST_PARTITIONS, FactorProblem

_PIXELS_AT_ONCE = 2**16


def is_thin(factor: Tensor) -> bool:
    """Whether the phase-encoding planes are too narrow to convolve, so that the slices are the samples."""
    return factor.shape[1] < FEWEST_PARTITIONS


def component_sizes(factor: Tensor) -> Tensor:
    """The root mean square of each, as (rank, 1, 1, 1)."""
    return factor.abs().square().mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-4)


class FactorNet(nn.Module):
    """A 2D residual UNet. Ranks are its channels, and phase-encoding planes its samples."""

    def __init__(self, rank: int = 15, widths: Sequence[int] = (32, 48)) -> None:
        super().__init__()
        self.rank, self.multiple = as_count("rank", rank), 2 ** (len(widths) - 1)
        self.stem, self.head = (
            nn.Conv2d(2 * rank, widths[0], 3, padding=1),
            nn.Conv2d(widths[0], 2 * rank, 3, padding=1),
        )
        self.unet = UNet(widths, Residual)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, planes: Tensor) -> Tensor:
        """(plane, 2 · rank, row, column), with real and imaginary parts in turn -> their change."""
        rows, columns = planes.shape[2], planes.shape[3]
        padded = pad(planes, [0, -columns % self.multiple, 0, -rows % self.multiple], "replicate")
        features = self.stem(padded.contiguous(memory_format=torch.channels_last))
        return self.head(self.unet(features))[:, :, :rows, :columns].float()

    @torch.jit.unused
    def refine(self, factor: Tensor, sizes: Tensor) -> Tensor:
        """`sizes` bring the weak components nearer to the first; see `component_sizes`."""
        if len(factor) > self.rank:
            raise InputError(f"has a rank of {len(factor)}, and the trained network takes up to {self.rank}")
        axis = 1 if is_thin(factor) else 3
        scaled = (factor / (0.5 * (sizes * sizes.max()).sqrt())).movedim(axis, 0)
        planes = torch.view_as_real(scaled.movedim(1, -1).contiguous()).flatten(3).movedim(3, 1)
        if len(factor) < self.rank:
            planes = pad(planes, (0, 0, 0, 0, 0, 2 * (self.rank - len(factor))))
        parts = planes.split(max(_PIXELS_AT_ONCE // planes[0, 0].numel(), 1))
        pairs = torch.cat([self(part)[:, : 2 * len(factor)].movedim(1, 3) for part in parts]).unflatten(3, (-1, 2))
        change = torch.view_as_complex(pairs.contiguous()).movedim(3, 1).movedim(0, axis)
        return factor + change * sizes.clamp(0.005, 0.03)

    @torch.jit.unused
    def reconstruct(self, problem: FactorProblem) -> Tensor:
        """U_sup."""
        return self.refine(problem.zero_filled, component_sizes(problem.zero_filled))
