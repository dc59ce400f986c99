"""DIR-PCCT's two networks, and the steps of the method that use them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dir_pcct_bundle.layers import Stiffness
from dir_pcct_bundle.rfcan import Rfcan
from dir_pcct_bundle.vsr import VsrNet
from hybrid_recon.bundle import Patchwise, as_count, as_number, early, whole
from hybrid_recon.ct import Bins, Slab
from hybrid_recon.solvers import plug_and_play_admm

_TRAINED_VOXELS = 17_000  # A step of training refines as many bins as fit in this, and at least two.
_TEXTURE_STIFFNESS = 1.5
_SPARSEST = 3.5  # of training. VSR-Net would take the streaks of fewer views for anatomy.


class DirPcct(nn.Module):
    """Images are (z, y, x), each on its slab's scale.

    Args:
        prior_iterations, iterations: of ADMM, for the structural prior and for each bin.
        data_steps: of conjugate gradients, in each iteration.
        relaxation: γ, the network's share of each update.
    """

    def __init__(
        self,
        widths: Sequence[int] = (32, 48, 64),
        prior_iterations: int = 2,
        iterations: int = 3,
        data_steps: int = 3,
        relaxation: float = 0.95,
        texture_width: int = 24,
        texture_blocks: int = 2,
    ) -> None:
        super().__init__()
        self.prior_iterations = as_count("prior_iterations", prior_iterations)
        self.iterations, self.data_steps = as_count("iterations", iterations), as_count("data_steps", data_steps)
        self.relaxation = as_number("relaxation", relaxation, 0, 1)
        stages = 1 + prior_iterations + iterations
        self.vsr, self.stiffness = VsrNet(widths, stages), Stiffness(stages)
        self.rfcan = Rfcan(texture_width, texture_blocks)

    def forward(self, inputs: Tensor) -> Tensor:
        """VSR-Net, as it is first used."""
        return self.vsr(inputs)

    @torch.jit.unused
    def structural_prior(self, summed: Slab, patchwise: Patchwise = whole) -> Tensor:
        """The iterative reconstruction of all bins' counts together."""
        streaked = summed.geometry.sparsity > _SPARSEST and not self.training
        start = summed.start_without_streaks() if streaked else summed.start
        inputs = torch.stack([start, summed.start_deviation, torch.zeros_like(start)])
        return self._admm(
            summed, early(patchwise, 0)(inputs[None], self.vsr)[0, 0], 1, self.prior_iterations, patchwise
        )

    @torch.jit.unused
    def refine(self, slab: Slab, prior: Tensor, summed: Slab, patchwise: Patchwise = whole) -> Tensor:
        """One bin, from the prior scaled to its data."""
        factor = (slab.sinogram * summed.sinogram).sum() / summed.sinogram.square().sum().clamp_min(1e-30)
        return self._admm(slab, factor * prior, 1 + self.prior_iterations, self.iterations, patchwise)

    @torch.jit.unused
    def _admm(self, slab: Slab, guide: Tensor, first_stage: int, iterations: int, patchwise: Patchwise) -> Tensor:
        """From x = z = `guide`. The network is shown the guide throughout."""
        fit = slab.least_squares

        def data_step(anchor: Tensor, k: int) -> Tensor:
            return fit.solve(anchor, self.data_steps, self.stiffness(fit.curvature, first_stage + k))

        def denoise(x: Tensor, k: int) -> Tensor:
            deviation = fit.deviation(self.stiffness(fit.curvature, first_stage + k))
            own = early(patchwise, first_stage + k) if k < iterations - 1 else patchwise
            return own(torch.stack([x, deviation, guide])[None], partial(self.vsr, stage=first_stage + k))[0, 0]

        *_, z = plug_and_play_admm(data_step, denoise, guide, iterations=iterations, relaxation=self.relaxation)
        return z

    @torch.jit.unused
    def tune_texture(self, bins: Sequence[Slab], images: Tensor, patchwise: Patchwise = whole) -> Tensor:
        """Images (energy, z, y, x), with the fine detail that RFCAN draws from the data that they leave unexplained."""
        fits = [slab.least_squares for slab in bins]
        rests = [fit.solve(x, 1, _TEXTURE_STIFFNESS) - x for fit, x in zip(fits, images, strict=True)]
        deviations = [fit.deviation(_TEXTURE_STIFFNESS) for fit in fits]
        return patchwise(torch.stack([*images, *rests, *deviations])[None], self.rfcan)[0]

    @torch.jit.unused
    def reconstruct(self, bins: Bins) -> Any:
        """The refined bins (energy, z, y, x). In training: the prior, the bins' shares of it, and the first few bins
        before and after RFCAN."""
        summed, shares = bins.summed()
        prior = self.structural_prior(summed)
        kept = bins[: max(_TRAINED_VOXELS // prior.numel(), 2)] if self.training else bins
        refined = torch.stack([self.refine(slab, prior, summed) for slab in kept])
        return (prior, shares, refined, self.tune_texture(kept, refined.detach())) if self.training else refined
