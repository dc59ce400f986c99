"""The AI module of ACS: a de-aliasing CNN and its data-consistency layer, applied in turns with shared weights."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle

from acs_bundle.context import CHANNELS, GAIN, PROPOSALS, context
from acs_bundle.layers import Residual, to_channels, to_complex
from hybrid_recon.bundle import as_count, complete_state
from hybrid_recon.mri import SenseProblem
from hybrid_recon.solvers import conjugate_gradient

_SETS = 2  # the CNN sees both sets of ESPIRiT maps at once; the second is often empty
_MEMORY = 3  # channels that one pass leaves for the next
_ARTEFACT_UNIT = 0.1
_THICK, _PIXELS_AT_ONCE = 24, 2**18


def data_consistency(problem: SenseProblem, prior: Tensor, trust: Tensor | float, iterations: int) -> Tensor:
    """argmin ‖Ex − y‖² + Σ trust · |x − prior|², where `trust` may differ from pixel to pixel."""
    inverse_diagonal = 1 / (problem.sampled_fraction + trust)
    return conjugate_gradient(
        lambda x: problem.operator.gram(x) + trust * x,
        problem.adjoint_data + trust * prior,
        prior,
        iterations=iterations,
        preconditioner=lambda residual: inverse_diagonal * residual,
    )


class AcsNetwork(nn.Module):
    """`forward` is the CNN alone; `reconstruct` alternates it with data consistency.

    Args:
        widths: channels after each of the three stride-2 steps.
        passes: how often the CNN and the data-consistency layer run.
        cg_iterations: conjugate-gradient steps in each data-consistency layer.
    """

    takes_batches = True
    has_idle_weights = True  # Those that relate the problems of a group get no gradient from a lone one.

    def __init__(self, widths: Sequence[int] = (48, 80, 128), passes: int = 8, cg_iterations: int = 3) -> None:
        super().__init__()
        self.passes = as_count("passes", passes)
        self.cg_iterations = as_count("cg_iterations", cg_iterations)
        half, quarter, eighth = widths
        self.down_to_half = nn.Sequential(nn.Conv2d(5 * _SETS + 3 + _MEMORY, half, 4, 2, 1), Residual(half))
        self.down_to_quarter = nn.Sequential(nn.Conv2d(half, quarter, 2, 2), Residual(quarter))
        self.down_to_eighth = nn.Sequential(nn.Conv2d(quarter, eighth, 2, 2), Residual(eighth), Residual(eighth))
        self.up_to_quarter = nn.Sequential(nn.Conv2d(eighth, 4 * quarter, 1), nn.PixelShuffle(2))
        self.up_to_half = nn.Sequential(Residual(quarter), nn.Conv2d(quarter, 4 * half, 1), nn.PixelShuffle(2))
        head = nn.Conv2d(half, 4 * (3 * _SETS + _MEMORY), 3, padding=1)
        self.up_to_full = nn.Sequential(Residual(half), head, nn.PixelShuffle(2))
        self.from_context = nn.Conv2d(CHANNELS, half, 4, 2, 1, bias=False)
        self.shares = nn.Conv2d(half, 4 * PROPOSALS, 3, padding=1)
        self.proposal_unit = 1 / (GAIN * _ARTEFACT_UNIT)
        # Untrained, the network leaves the image as it is.
        for parameter in (*head.parameters(), self.from_context.weight, *self.shares.parameters()):
            nn.init.zeros_(parameter)
        self.register_load_state_dict_pre_hook(complete_state)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, features: Tensor) -> Tensor:
        """(batch, 16, row, column) -> (batch, 9, row, column).

        In, for each set: the image (2), the last data-consistency correction (2) and the maps' eigenvalue; then the
        noise level, the sampled fraction, the pass, and memory (3). Out, for each set: the artefact (2) and the log
        of the trust in the cleaned image; then memory (3). The channels of a `context` may follow the 16.
        """
        rows, columns = features.shape[-2], features.shape[-1]
        padded = pad(features, (0, -columns % 8, 0, -rows % 8))
        own, beside = padded[:, :16], padded[:, 16:]
        half = self.down_to_half[0](own.contiguous(memory_format=torch.channels_last))
        if beside.shape[1] > 0:
            half = half + self.from_context(beside.contiguous(memory_format=torch.channels_last))
        half = self.down_to_half[1](half)
        quarter = self.down_to_quarter(half)
        quarter = quarter + self.up_to_quarter(self.down_to_eighth(quarter))
        half = self.up_to_full[0](half + self.up_to_half(quarter))
        output = self.up_to_full[2](self.up_to_full[1](half))
        if beside.shape[1] > 0:
            shares = pixel_shuffle(self.shares(half).float().contiguous(), 2).unsqueeze(2)
            taken = (shares * beside[:, : 2 * shares.shape[1]].unflatten(1, (-1, 2))).sum(1)
            output = torch.cat([output[:, :2] - self.proposal_unit * taken, output[:, 2:].float()], 1)
        return output[:, :, :rows, :columns]

    @torch.jit.unused
    def added_weights(self) -> list[str]:
        return ["from_context.weight", "shares.weight", "shares.bias"]

    @torch.jit.unused
    def takes_groups(self) -> bool:
        """Whether these weights make anything of a plane's context. Another `reconstruct` must say so itself."""
        if type(self).reconstruct is not AcsNetwork.reconstruct:
            return False
        return bool(self.from_context.weight.any() or self.shares.bias.any())  # type: ignore[union-attr]

    @torch.jit.unused
    def _on_planes(self, planes: Tensor, frames: bool | None) -> Tensor:
        """The CNN of (plane, channel, row, column). They are shown each other unless `frames` is None."""
        if frames is not None:
            messages = torch.cat([planes[:, 2:4], planes[:, -_MEMORY:]], 1)
            planes = torch.cat([planes, context(to_complex(planes) / 2, messages, frames)], 1)
        return torch.cat([self(run) for run in planes.split(max(_PIXELS_AT_ONCE // planes[0, 0].numel(), 1))])

    @torch.jit.unused
    def _on_one(self, features: Tensor, index: int) -> Tensor:
        """The CNN of (channel, [z,] row, column). Each pass cuts a thick volume along another axis."""
        if features.ndim == 3:
            return self(features[None])[0]
        thick = features.shape[1] >= _THICK
        axis = 1 + index % 3 * thick
        return self._on_planes(features.movedim(axis, 0), False if thick else None).movedim(0, axis)

    @torch.jit.unused
    def reconstruct(self, problem: Any, start: Tensor | None = None) -> Any:
        """x_AI, complex (set, [z,] row, column). `start` replaces the first estimate.

        A list of problems are neighbouring planes, or the echoes or frames of one, and give a list of images.
        """
        if not isinstance(problem, list):
            estimate = _Estimate(problem, start)
            for index in range(self.passes):
                estimate.update(self._on_one(estimate.features(index / self.passes), index), self.cg_iterations)
            return estimate.x
        estimates = [_Estimate(each) for each in problem]
        frames = not all(torch.equal(each.mask, problem[0].mask) for each in problem)
        for index in range(self.passes):
            outputs = self._on_planes(torch.stack([each.features(index / self.passes) for each in estimates]), frames)
            for estimate, output in zip(estimates, outputs, strict=True):
                estimate.update(output, self.cg_iterations)
        return [each.x for each in estimates]


class _Estimate:
    """One problem's image on its way through the passes."""

    def __init__(self, problem: SenseProblem, start: Tensor | None = None) -> None:
        self._problem, self._prior = problem, problem.adjoint_data
        self._trust = 0.02 + (problem.noise.deviation / 0.03) ** 2
        self.x = self._first() if start is None else start
        self._support = (problem.maps != 0).any(1)
        self._confidence = (problem.eigenvalues**3 * self._support)[:, None]
        self._memory = self._confidence.new_zeros(_MEMORY, *self.x.shape[1:])

    def _first(self) -> Tensor:
        problem = self._problem
        if problem.has_centre:
            return data_consistency(problem, self._prior, self._trust / 4, iterations=8)
        self._prior = problem.unfolded()
        return self._prior

    def features(self, progress: float) -> Tensor:
        """(16, [z,] row, column); see `AcsNetwork.forward`."""
        (sets, *space), problem = self.x.shape, self._problem
        noise_level = math.log10(max(problem.noise.deviation, 1e-3)) + 2
        # A plane of a thick volume is about as hard as a lone one that has the root of its sampled fraction.
        sparsity = math.log2(problem.sampled_fraction) / (4 if len(space) > 2 and space[0] >= _THICK else 2) + 1
        state = torch.cat([2 * to_channels(self.x), 8 * to_channels(self.x - self._prior), self._confidence], dim=1)
        conditions = [state.new_full((1, *space), each) for each in (noise_level, sparsity, 2 * progress - 1)]
        return torch.cat([state.flatten(0, 1), state.new_zeros(5 * (_SETS - sets), *space), *conditions, self._memory])

    def update(self, output: Tensor, cg_iterations: int) -> None:
        (sets, *space), output = self.x.shape, output.float().contiguous()
        for_sets = output[: 3 * sets].view(sets, 3, *space)
        self._prior = (self.x - _ARTEFACT_UNIT * to_complex(for_sets)) * self._support
        trust = self._trust * torch.exp(5 * torch.tanh(for_sets[:, 2] / 5))
        steps = cg_iterations * (len(space) - 1)  # Off the Cartesian grid they converge more slowly.
        self.x = data_consistency(self._problem, self._prior, trust, steps)
        self._memory = torch.tanh(output[-_MEMORY:])
