"""The paper's UNet baseline, which meets the data and the guide once, at its input."""

import torch
from torch import Tensor, nn

from dcnwpdc_bundle.layers import Residual, UNet, fold, unfold
from dcnwpdc_bundle.network import Guidance
from dcnwpdc_bundle.subnets import INPUTS, OUTPUTS
from hybrid_recon.mri import SenseProblem


class GuidedUNet(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.stem, self.head = nn.Conv2d(4 * INPUTS, width, 3, padding=1), nn.Conv2d(width, 4 * OUTPUTS, 3, padding=1)
        self.unet = UNet([width, 2 * width, 3 * width], Residual)
        nn.init.zeros_(self.head.weight)

    def forward(self, features: Tensor) -> Tensor:
        """(batch, 8, row, column) -> (batch, 3, row, column); see `Guidance`."""
        return unfold(self.head(self.unet(self.stem(fold(features, 8)))), features)

    @torch.jit.unused
    def reconstruct(self, problem: SenseProblem) -> Tensor:
        guidance, x = Guidance(problem), problem.adjoint_data
        return x + guidance.change(self(guidance.features(x, torch.zeros_like(x))))
