"""VSR-Net: the light 3D residual U-Net that refines a volume."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybrid_recon.nn.fast_convolutions import convolve, in_kernels
from hybrid_recon.nn.layers import AlongZ, StagedDenoiser, detail


class _ResidualBlock(nn.Module):
    """A 3 × 3 × 3 convolution, factored into one in the plane and one along z."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.in_plane, self.along_z = nn.Conv2d(width, width, 3, padding=1), AlongZ(width, width)

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102  # TorchScript skips only a branch of just this form.
            if in_kernels(x, self.in_plane):
                return convolve(self.along_z.taps, convolve(self.in_plane, x, relu=True), add=x)
        return x + self.along_z(self.in_plane(x).relu_())


class VsrNet(StagedDenoiser):
    """Its third channel is a guide."""

    def __init__(self, widths: Sequence[int], stages: int) -> None:
        super().__init__(4, widths, _ResidualBlock, stages)
        nn.init.normal_(self.offsets, std=0.1)

    def details(self, volume: Tensor) -> list[Tensor]:
        return [detail(volume[0] - volume[2]), detail(volume[2])]
