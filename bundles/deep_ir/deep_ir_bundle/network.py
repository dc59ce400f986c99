"""Deep IR's denoiser, and Equation 4 around it."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call

from deep_ir_bundle.dense_block import DenseBlock
from deep_ir_bundle.layers import Stiffness, UNet, detail, fold, noise_features, unfold
from hybrid_recon.bundle import Patchwise, as_count, complete_state, early, whole
from hybrid_recon.ct import Slab
from hybrid_recon.solvers import half_quadratic

# A slice's thickness in pixels. Beyond those of training, the nearest serves best.
_THINNEST, _TYPICAL_THICKNESS, _THICKEST = 0.5, 2.0, 10.0
_SPARSEST = 2.2  # of training. The denoiser would take the streaks of fewer views for anatomy.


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
        nn.init.zeros_(self.head.weight)
        self.stiffness = Stiffness(iterations)
        self.by_thickness = nn.ParameterDict(
            {
                name.replace(".", "-"): torch.zeros_like(parameter)
                for name, parameter in self.named_parameters()
                if ".taps." in name or name == "offsets"
            }
        )
        self.register_load_state_dict_pre_hook(complete_state)

    def forward(self, inputs: Tensor, stage: int = 0) -> Tensor:
        """(batch, 2, z, y, x) -> the clean volume (batch, 1, z, y, x). In: the image, water at 1, and its noise."""
        offset, cleaned = self.offsets.view(self.iterations + 1, -1, 1, 1)[stage], []
        for volume in inputs.unsqueeze(3):
            image = volume[0]
            unit, level = noise_features(volume[1])
            features = torch.cat([image - 0.5, detail(image) / (2 * unit), level], 1)
            change = self.head(self.unet(self.stem(fold(features, self.multiple)) + offset))
            cleaned.append((image + unit * unfold(change, image)).transpose(0, 1))
        return torch.stack(cleaned)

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

        streaked = slab.geometry.sparsity > _SPARSEST and not self.training
        yield (x := denoise(slab.start_without_streaks() if streaked else slab.start, slab.start_deviation, 0))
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
