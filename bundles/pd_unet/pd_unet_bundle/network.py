"""The PD-UNet that ships: the paper's loop, changed so that one set of weights serves any scanner and sparsity."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybrid_recon.bundle import SliceProblem, as_count, as_number, complete_state
from pd_unet_bundle.blocks import ConvBlock, UNet, from_channels, to_channels
from pd_unet_bundle.paper import ZScore

_PRIMAL_MEMORY, _DUAL_MEMORY = 3, 4
# These bring a typical misfit, correction of the image and noise level to about 1.
_MISFIT_GAIN, _CORRECTION_GAIN, _NOISE_GAIN = 30.0, 8.0, 30.0
_PIXELS_AT_ONCE = 2**19


def _in_batches(block: nn.Module, features: Tensor) -> Tensor:
    """Bounds the memory that a cone beam's volume takes."""
    count = max(_PIXELS_AT_ONCE // features[0, 0].numel(), 1)
    return block(features) if len(features) <= count else torch.cat([block(part) for part in features.split(count)])


def _keep_given_margin(network: "PdUnet", _: object) -> None:
    if network.given_margin is not None:
        network.noise_margin.fill_(network.given_margin)


class PdUnet(nn.Module):
    """Alternates a dual block on the sinogram with a primal UNet on the image. All iterations share their weights.

    The dual block is shown the misfit, and corrects it. The way back to the image is an FBP whose ramp levels off
    with the sparsity, refined by conjugate gradients, so the UNet always starts from an image that fits the data.

    Args:
        parts: 1 for CT, and 2 for the complex data of MRI.
        iterations: 6 for CT and 5 for MRI by default.
        inversion_steps: of conjugate gradients, in each iteration.
        noise_margin: by what share it is told more noise than there is, outside training. That costs faint lesions a
            little contrast, and false spots more. Weights store their own, which None keeps.
    """

    takes_batches = True
    noise_margin: Tensor

    def __init__(
        self,
        parts: int = 1,
        iterations: int | None = None,
        inversion_steps: int = 2,
        widths: Sequence[int] = (32, 48, 80, 128),
        dual_width: int = 16,
        noise_margin: float | None = None,
    ) -> None:
        super().__init__()
        self.parts, self.iterations = parts, as_count("iterations", iterations or (6 if parts == 1 else 5))
        self.inversion_steps = as_count("inversion_steps", inversion_steps)
        fold = 1 if parts == 1 else 4  # MRI has a sinogram for each coil.
        self.dual = ConvBlock(2 * parts + _DUAL_MEMORY, parts + _DUAL_MEMORY, dual_width, 0.0, wrap=True, fold=fold)
        self.primal = UNet(2 * parts + _PRIMAL_MEMORY + 1, parts + _PRIMAL_MEMORY, widths, batch_norm=False, fold=2)
        nn.init.constant_(self.primal.gain.weight, 0.1)
        self.given_margin = None if noise_margin is None else as_number("noise_margin", noise_margin)
        self.register_buffer("noise_margin", torch.tensor(self.given_margin or 0.0))
        self.register_load_state_dict_pre_hook(complete_state)
        self.register_load_state_dict_post_hook(_keep_given_margin)

    def forward(self, features: Tensor) -> Tensor:
        """The UNet: image, correction, memory and progress -> update and memory, as (batch, channel, y, x)."""
        return self.primal(features)

    @torch.jit.unused
    def added_weights(self) -> list[str]:
        return ["noise_margin"]

    @torch.jit.unused
    def reconstruct(self, problem: SliceProblem) -> Tensor:
        """The image (z, y, x), on the problem's scale."""
        z_score = ZScore(problem.sinogram)
        g, unit = z_score.normalise(problem.sinogram), z_score.deviation / _MISFIT_GAIN
        x, correction = problem.start, torch.zeros_like(problem.start)
        h, memory = g.new_zeros(len(g), _DUAL_MEMORY, *g.shape[2:]), g.new_zeros(len(x), _PRIMAL_MEMORY, *x.shape[1:])
        # Both memories start out knowing how noisy the scan is.
        noise = problem.noise.in_image * (1 if self.training else 1 + float(self.noise_margin))
        h[:, 0] = memory[:, 0] = math.asinh(_NOISE_GAIN * noise) / 2
        for iteration in range(self.iterations):
            if iteration:
                misfit = to_channels((problem.misfit(x) / unit).transpose(0, 1))
                change, h = _in_batches(self.dual, torch.cat([misfit, g, h], 1)).split([self.parts, _DUAL_MEMORY], 1)
                correction = problem.invert(from_channels(misfit + change).transpose(0, 1) * unit, self.inversion_steps)
                x = x + correction
            progress = torch.full_like(memory[:, :1], 0.6**iteration)
            features = torch.cat([to_channels(x), to_channels(correction * _CORRECTION_GAIN), memory, progress], 1)
            update, remembered = _in_batches(self, features).split([self.parts, _PRIMAL_MEMORY], 1)
            x, memory = x + from_channels(update), memory + remembered
        return x
