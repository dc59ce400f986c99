"""The stage after the cascade. It has the layers of ACS, so that it can start from what ACS knows without a guide."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle

from dcnwpdc_bundle.layers import Residual, to_channels, to_complex
from dcnwpdc_bundle.proposals import CHANNELS, PROPOSALS, Proposals
from hybrid_recon.mri import SenseProblem
from hybrid_recon.solvers import conjugate_gradient

_HALF, _QUARTER, _EIGHTH = 48, 80, 128  # channels at each size
_MEMORY = 3  # channels that one pass leaves for the next
_INPUTS, _OUTPUTS = 8 + _MEMORY, 3 + _MEMORY
_ARTEFACT_UNIT, _SHARE_UNIT = 0.1, 0.4
# ACS has channels for a second set of coil maps among these, and packs 2 × 2 pixels into its outputs.
_ACS_INPUTS, _ACS_OUTPUTS = [*range(5), *range(10, 16)], [*range(12), *range(24, 36)]


def _consistent(problem: SenseProblem, prior: Tensor, trust: Tensor | float, iterations: int) -> Tensor:
    """argmin ‖Ex − y‖² + Σ trust · |x − prior|²."""
    step = conjugate_gradient(
        lambda x: problem.operator.gram(x) + trust * x,
        problem.descent(prior),
        iterations=iterations,
        preconditioner=lambda residual: residual * (1 / (problem.sampled_fraction + trust)),
    )
    return prior + step


class Refiner(nn.Module):
    """One U-Net, which takes turns with data consistency `passes` times."""

    def __init__(self, passes: int) -> None:
        super().__init__()
        self.passes = passes
        self.down_to_half = nn.Sequential(nn.Conv2d(_INPUTS + CHANNELS, _HALF, 4, 2, 1), Residual(_HALF))
        self.down_to_quarter = nn.Sequential(nn.Conv2d(_HALF, _QUARTER, 2, 2), Residual(_QUARTER))
        self.down_to_eighth = nn.Sequential(nn.Conv2d(_QUARTER, _EIGHTH, 2, 2), Residual(_EIGHTH), Residual(_EIGHTH))
        self.up_to_quarter = nn.Sequential(nn.Conv2d(_EIGHTH, 4 * _QUARTER, 1), nn.PixelShuffle(2))
        self.up_to_half = nn.Sequential(Residual(_QUARTER), nn.Conv2d(_QUARTER, 4 * _HALF, 1), nn.PixelShuffle(2))
        self.up_to_full = nn.Sequential(Residual(_HALF), nn.Conv2d(_HALF, 4 * (_OUTPUTS + PROPOSALS), 3, padding=1))
        for parameter in self.up_to_full[1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        """(batch, 21, row, column) -> (batch, 10, row, column).

        In: the estimate (2), the data's last correction (2), the maps' eigenvalue, the noise level, the sampled
        fraction, the pass, memory (3), and the `Proposals`. Out: the artefact (2), the log of the trust in the cleaned
        image, memory (3), and the share to take of each proposal.
        """
        rows, columns = features.shape[2], features.shape[3]
        padded = pad(features, (0, -columns % 8, 0, -rows % 8)).contiguous(memory_format=torch.channels_last)
        half = self.down_to_half(padded)
        quarter = self.down_to_quarter(half)
        half = half + self.up_to_half(quarter + self.up_to_quarter(self.down_to_eighth(quarter)))
        return pixel_shuffle(self.up_to_full(half).float().contiguous(), 2)[:, :, :rows, :columns]

    @torch.jit.unused
    def is_blank(self) -> bool:
        """As it is in weights that were trained without it."""
        return not next(self.parameters()).any()

    @torch.jit.unused
    def refine(self, problem: SenseProblem, image: Tensor) -> Tensor:
        """Both images are complex (1, row, column)."""
        proposals, deviation, support = Proposals(problem, image), problem.noise.deviation, (problem.maps != 0).any(1)
        trust, confidence = 0.02 + (deviation / 0.03) ** 2, (problem.eigenvalues**3 * support)[:, None]
        levels = math.log10(max(deviation, 1e-3)) + 2, math.log2(problem.sampled_fraction) / 2 + 1
        prior, x, memory = image, _consistent(problem, image, trust, 2), 0 * confidence.expand(-1, _MEMORY, -1, -1)
        for index in range(self.passes):
            # These stand for the second half of ACS's passes, which it counts from −1 to 1.
            conditions = [torch.full_like(confidence, each) for each in (*levels, index / self.passes)]
            own, offered = [2 * to_channels(x), 8 * to_channels(x - prior), confidence], proposals.features(x)
            output = self(torch.cat([*own, *conditions, memory, offered], 1))
            taken = (output[:, _OUTPUTS:, None] * offered[:, : 2 * PROPOSALS].unflatten(1, (-1, 2))).sum(1)
            prior = (x - _ARTEFACT_UNIT * to_complex(output[:, :2] - _SHARE_UNIT * taken)) * support
            x = _consistent(problem, prior, trust * torch.exp(5 * torch.tanh(output[:, 2] / 5)), 3)
            memory = torch.tanh(output[:, 3:_OUTPUTS])
        return x

    @torch.jit.unused
    def state_from_acs(self, acs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Weights with which it does what ACS does, and ignores the guide."""
        state = {name: acs[name] for name in self.state_dict()}
        first = state["down_to_half.0.weight"][:, _ACS_INPUTS]
        state["down_to_half.0.weight"] = pad(first, (0, 0, 0, 0, 0, CHANNELS))
        for name in ("up_to_full.1.weight", "up_to_full.1.bias"):
            kept = state[name][_ACS_OUTPUTS]
            state[name] = torch.cat([kept, kept.new_zeros(4 * PROPOSALS, *kept.shape[1:])])
        return state
