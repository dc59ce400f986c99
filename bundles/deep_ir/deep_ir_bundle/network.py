"""Deep IR's denoiser, and Equation 4 around it."""

from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from deep_ir_bundle.dense_block import DenseBlock
from hybrid_recon.scans.slab import Slab
from hybrid_recon.settings import as_count
from hybrid_recon.solvers import half_quadratic
from hybrid_recon.workflows.layers import Stiffness, UNet, detail, fold, noise_features, unfold
from hybrid_recon.workflows.patchwise import Patchwise, whole


class DeepIr(nn.Module):
    """One 3D DenseUNet for the FBP and for every iteration after it, which it tells apart by a learned offset.

    Args:
        iterations, data_steps: of Equation 4, and of conjugate gradients in each.
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64), iterations: int = 3, data_steps: int = 3) -> None:
        super().__init__()
        self.iterations, self.data_steps = as_count("iterations", iterations), as_count("data_steps", data_steps)
        self.multiple = 2 ** len(widths)
        self.stem, self.head = nn.Conv2d(12, widths[0], 3, padding=1), nn.Conv2d(widths[0], 4, 3, padding=1)
        self.unet, self.offsets = UNet(widths, DenseBlock), nn.Parameter(torch.zeros((iterations + 1) * widths[0]))
        self.stiffness = Stiffness(iterations)
        nn.init.zeros_(self.head.weight)

    def forward(self, inputs: Tensor, stage: int = 0) -> Tensor:
        """A volume with water at 1 and its noise deviation, (batch, 2, z, y, x) -> a clean one (batch, 1, z, y, x)."""
        offset, cleaned = self.offsets.view(self.iterations + 1, -1, 1, 1)[stage], []
        for volume in inputs:
            image, deviation = volume[0, :, None], volume[1, :, None]
            unit, level = noise_features(deviation)
            features = torch.cat([image - 0.5, detail(image) / (2 * unit), level], 1)
            change = self.head(self.unet(self.stem(fold(features, self.multiple)) + offset))
            cleaned.append((image + unit * unfold(change, image)).transpose(0, 1))
        return torch.stack(cleaned)

    @torch.jit.unused
    def estimates(self, slab: Slab, patchwise: Patchwise = whole) -> Iterator[Tensor]:
        """X₀, the denoised FBP, and then each X of Equation 4, as (z, y, x)."""
        fit = slab.least_squares

        def denoise(u: Tensor, deviation: Tensor, stage: int) -> Tensor:
            return patchwise(torch.stack([u, deviation])[None], partial(self, stage=stage))[0, 0]

        yield (x := denoise(slab.start, slab.start_deviation, 0))
        yield from half_quadratic(
            lambda x, k: fit.solve(x, self.data_steps, self.stiffness(fit.curvature, k)),
            lambda u, k: denoise(u, fit.deviation(self.stiffness(fit.curvature, k)), k + 1),
            x,
            iterations=self.iterations,
        )

    @torch.jit.unused
    def reconstruct(self, slab: Slab) -> Tensor:
        """(estimate, z, y, x): all of them in training, and otherwise the last."""
        estimates = torch.stack(list(self.estimates(slab)))
        return estimates if self.training else estimates[-1:]
