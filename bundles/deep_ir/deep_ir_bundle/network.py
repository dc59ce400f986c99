"""Deep IR's denoiser, and Equation 4 around it."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call

from deep_ir_bundle.dense_block import DenseBlock
from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.nn.layers import StagedDenoiser, Stiffness
from hybrid_recon.nn.patchwise import Patchwise, early, whole
from hybrid_recon.nn.weights import complete_state
from hybrid_recon.settings import as_count
from hybrid_recon.solvers import half_quadratic

# A slice's thickness in pixels. Beyond those of training, the nearest serves best.
_THINNEST, _TYPICAL_THICKNESS, _THICKEST = 0.5, 2.0, 10.0


class DeepIr(StagedDenoiser):
    """One 3D DenseUNet for the FBP and for every iteration after it.

    Args:
        iterations, data_steps: of Equation 4, and of conjugate gradients in each.
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64), iterations: int = 3, data_steps: int = 3) -> None:
        super().__init__(3, widths, DenseBlock, as_count("iterations", iterations) + 1)
        self.iterations, self.data_steps = iterations, as_count("data_steps", data_steps)
        self.stiffness = Stiffness(iterations)
        self.by_thickness = nn.ParameterDict(
            {
                name.replace(".", "-"): torch.zeros_like(parameter)
                for name, parameter in self.named_parameters()
                if ".taps." in name or name == "offsets"
            }
        )
        self.register_load_state_dict_pre_hook(complete_state)

    @torch.jit.unused
    def added_weights(self) -> list[str]:
        """Weights that lack these give their own image with zeros in their place."""
        return [f"by_thickness.{name}" for name in self.by_thickness]

    @torch.jit.unused
    def _weights_for(self, slab: Slab) -> dict[str, Tensor]:
        """The filters along z, and each stage's offset, as linear functions of the log of the slices' thickness."""
        thickness = math.log(min(max(slab.slice_pixels, _THINNEST), _THICKEST) / _TYPICAL_THICKNESS)
        slopes = {name.replace("-", "."): slope for name, slope in self.by_thickness.items()}
        return {name: self.get_parameter(name) + thickness * slope for name, slope in slopes.items()}

    @torch.jit.unused
    def estimates(self, slab: Slab, patchwise: Patchwise = whole, only_last: bool = False) -> Iterator[Tensor]:
        """X₀, the denoised FBP, and then each X of Equation 4, as (z, y, x).

        If `only_last` is wanted, those before it are made with the `early` ensemble.
        """
        fit, weights = slab.least_squares, self._weights_for(slab)

        def denoise(u: Tensor, deviation: Tensor, stage: int) -> Tensor:
            denoiser = partial(functional_call, self, weights, kwargs={"stage": stage})
            own = early(patchwise, stage) if only_last and stage < self.iterations else patchwise
            return own(torch.stack([u, deviation])[None], denoiser)[0, 0]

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
