"""Deep IR's denoiser, and Equation 4 around it."""

from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from deep_ir_bundle.dense_block import DenseBlock
from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.nn.layers import StagedDenoiser, Stiffness
from hybrid_recon.nn.patchwise import Patchwise, whole
from hybrid_recon.settings import as_count
from hybrid_recon.solvers import half_quadratic


class DeepIr(StagedDenoiser):
    """One 3D DenseUNet for the FBP and for every iteration after it.

    Args:
        iterations, data_steps: of Equation 4, and of conjugate gradients in each.
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64), iterations: int = 3, data_steps: int = 3) -> None:
        super().__init__(3, widths, DenseBlock, as_count("iterations", iterations) + 1)
        self.iterations, self.data_steps = iterations, as_count("data_steps", data_steps)
        self.stiffness = Stiffness(iterations)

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
