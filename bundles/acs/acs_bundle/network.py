"""The AI module of ACS: a de-aliasing CNN and its data-consistency layer, applied in turns with shared weights."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from acs_bundle.layers import Residual, to_channels, to_complex
from hybrid_recon.bundle import as_count
from hybrid_recon.mri import SenseProblem
from hybrid_recon.solvers import conjugate_gradient

_SETS = 2  # the CNN sees both sets of ESPIRiT maps at once; the second is often empty
_MEMORY = 3  # channels that one pass leaves for the next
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
        # Untrained, the network leaves the image as it is.
        for parameter in head.parameters():
            nn.init.zeros_(parameter)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, features: Tensor) -> Tensor:
        """(batch, 16, row, column) -> (batch, 9, row, column).

        In, for each set: the image (2), the last data-consistency correction (2) and the maps' eigenvalue; then the
        noise level, the sampled fraction, the pass, and memory (3). Out, for each set: the artefact (2) and the log
        of the trust in the cleaned image; then memory (3).
        """
        rows, columns = features.shape[-2], features.shape[-1]
        padded = pad(features, (0, -columns % 8, 0, -rows % 8)).contiguous(memory_format=torch.channels_last)
        half = self.down_to_half(padded)
        quarter = self.down_to_quarter(half)
        quarter = quarter + self.up_to_quarter(self.down_to_eighth(quarter))
        half = half + self.up_to_half(quarter)
        return self.up_to_full(half)[:, :, :rows, :columns]

    @torch.jit.unused
    def _on_planes(self, features: Tensor, index: int) -> Tensor:
        """The CNN of (channel, [z,] row, column). Each pass cuts a thick volume along another axis."""
        if features.ndim == 3:
            return self(features[None])[0]
        axis = 1 + index % 3 * (features.shape[1] >= _THICK)
        planes = features.movedim(axis, 0)
        runs = planes.split(max(_PIXELS_AT_ONCE // planes[0, 0].numel(), 1))
        return torch.cat([self(run) for run in runs]).movedim(0, axis)

    def reconstruct(self, problem: SenseProblem, start: Tensor | None = None) -> Tensor:
        """x_AI, complex (set, [z,] row, column). `start` replaces the first estimate."""
        base_trust = 0.02 + (problem.noise.deviation / 0.03) ** 2
        prior = problem.adjoint_data
        x = data_consistency(problem, prior, base_trust / 4, iterations=8) if start is None else start
        sets, *space = x.shape
        support = (problem.maps != 0).any(1)
        confidence = (problem.eigenvalues**3 * support)[:, None]
        noise_level = math.log10(max(problem.noise.deviation, 1e-3)) + 2
        # A plane of a thick volume is about as hard as a lone one that has the root of its sampled fraction.
        sparsity = math.log2(problem.sampled_fraction) / (4 if len(space) > 2 and space[0] >= _THICK else 2) + 1
        steps = self.cg_iterations * (len(space) - 1)  # Off the Cartesian grid they converge more slowly.
        unused_sets = confidence.new_zeros(5 * (_SETS - sets), *space)
        memory = confidence.new_zeros(_MEMORY, *space)
        for index in range(self.passes):
            state = torch.cat([2 * to_channels(x), 8 * to_channels(x - prior), confidence], dim=1).flatten(0, 1)
            conditions = [
                state.new_full((1, *space), each) for each in (noise_level, sparsity, 2 * index / self.passes - 1)
            ]
            features = torch.cat([state, unused_sets, *conditions, memory])
            output = self._on_planes(features, index).float().contiguous()
            for_sets = output[: 3 * sets].view(sets, 3, *space)
            prior = (x - 0.1 * to_complex(for_sets)) * support
            trust = base_trust * torch.exp(5 * torch.tanh(for_sets[:, 2] / 5))
            x = data_consistency(problem, prior, trust, steps)
            memory = torch.tanh(output[-_MEMORY:])
        return x
