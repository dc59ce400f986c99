"""A SENSE problem whose samples lie anywhere."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.evidence import along_phase
from hybrid_recon.core.noise import white_like
from hybrid_recon.core.problem import Problem, spread
from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.coils import mix_coils
from hybrid_recon.mri.cartesian.problem import MODEL_ERROR, SenseProblem
from hybrid_recon.operators.coils import root_sum_of_squares
from hybrid_recon.operators.trajectory import Trajectory, TrajectorySense

_FEWEST_READOUTS, _PIECES = 20, 200  # Fewer readouts are withheld in pieces.
_KEPT_CENTRE = 8  # in cycles over the field of view


def volume_rss(coil_volumes: Tensor) -> Tensor:
    """(coil, z, y, x) -> (z, y, x)."""
    return root_sum_of_squares(coil_volumes.transpose(0, 1))


@dataclass(frozen=True)
class TrajectoryProblem(SenseProblem):
    """x is (1, z, y, x), `maps` (1, coil, z, y, x) and `kspace` (coil, sample).

    `data` and `operator` carry the root of each sample's density weight. So EᴴE passes each frequency about once where
    k-space is dense, as that of a Cartesian mask does, and the same network and the same weights serve both.
    `noise` is that of the weighted data.

    Attributes:
        readouts: the number of each sample's.
    """

    trajectory: Trajectory = field(kw_only=True)
    readouts: np.ndarray = field(kw_only=True)

    @cached_property
    def data(self) -> Tensor:
        return self.kspace * self.trajectory.roots.beside(self.kspace)

    @cached_property
    def operator(self) -> TrajectorySense:
        return TrajectorySense(self.maps, self.trajectory)

    @cached_property
    def sampled_fraction(self) -> float:
        return self.trajectory.sampled_fraction

    @cached_property
    def has_centre(self) -> bool:
        return True

    @property
    def sample_deviation(self) -> float:
        """The noise of `kspace`."""
        return self.noise.deviation / self.trajectory.noise_share

    @cached_property
    def scanner_maps(self) -> Tensor:
        """(coil, z, y, x) on the CPU: what the scanner's own coils see of x, over `scale`."""
        return mix_coils(self.unmixing / self.scale, self.maps[0].cpu())

    @cached_property
    def gain(self) -> Tensor:
        return torch.where((gain := volume_rss(self.scanner_maps)) > 0, gain, 1.0) * self.scale

    def require_grid(self, method: str) -> None:
        raise InputError(f"is not one slice of Cartesian k-space, which {method} needs")

    def predict(self, x: Tensor) -> Tensor:
        """The scanner's samples (coil, sample)."""
        return mix_coils(self.unmixing, self.trajectory.sampled(self.maps[0] * x).cpu())

    def pulls(self, x: Tensor, draws: torch.Generator) -> Tensor:
        deviation = self.sample_deviation + MODEL_ERROR
        pulls = torch.stack([self.descent(x)[0] / deviation, self.operator.H(white_like(self.kspace, draws))[0]])
        return along_phase(x[0], pulls / deviation)

    def withhold(self, share: float) -> tuple[TrajectoryProblem, TrajectoryProblem] | None:
        """Whole readouts, or pieces of a few long ones. The centre stays, since the coil maps were found from it."""
        groups = np.unique(self.readouts, return_inverse=True)[1]
        if groups.max() < _FEWEST_READOUTS:
            groups = np.arange(len(groups)) * _PIECES // len(groups)
        chosen = np.isin(groups, spread(groups.max() + 1, share))
        chosen &= np.abs(self.trajectory.points[:, :2]).max(1) > _KEPT_CENTRE
        return (self.only(~chosen), self.only(chosen)) if chosen.any() else None

    def only(self, samples: np.ndarray) -> TrajectoryProblem:
        kspace = self.kspace[:, torch.from_numpy(np.flatnonzero(samples))]
        return replace(self, kspace=kspace, trajectory=self.trajectory.subset(samples), readouts=self.readouts[samples])

    def errors(self, *images: Tensor) -> Iterator[list[Tensor]]:
        return Problem.errors(self, *images)
