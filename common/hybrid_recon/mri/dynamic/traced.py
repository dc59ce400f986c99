"""A series along any 2D trajectory, such as golden-angle spokes or spirals, as a low-rank problem for each slice."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.evidence import smooth
from hybrid_recon.core.noise import ROUNDING, WhiteNoise
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.coils import mix_coils
from hybrid_recon.mri.calibration.espirit import enlarged, unit_vectors
from hybrid_recon.mri.calibration.first_series import first_series, time_courses
from hybrid_recon.mri.calibration.temporal_basis import temporal_basis
from hybrid_recon.mri.dynamic.problem import WEAKEST, FactorProblem
from hybrid_recon.mri.dynamic.scan import check_series_size, frame_spacing
from hybrid_recon.mri.trajectory.block import Block, pooled
from hybrid_recon.mri.trajectory.calibration import central
from hybrid_recon.mri.trajectory.problem import TrajectoryProblem
from hybrid_recon.mri.trajectory.scan import TrajectoryScan
from hybrid_recon.operators import LinearOperator, Nufft
from hybrid_recon.operators.toeplitz import Toeplitz
from hybrid_recon.operators.traced_subspace import TracedSubspace
from hybrid_recon.operators.trajectory import density_weights
from hybrid_recon.solvers import conjugate_gradient

_START_STEPS = 12


@dataclass(frozen=True)
class TracedFactors(FactorProblem):
    """`data` is (sample, coil, 1), and it and `weights` carry the root of each sample's density within its frame.

    Attributes:
        lines: (sample, 2), the points of the trajectory.
        readouts: the number of each sample's.
    """

    readouts: np.ndarray = field(kw_only=True)

    @cached_property
    def operator(self) -> TracedSubspace:  # type: ignore[override]
        return TracedSubspace(self.maps, self.weights, self.lines.cpu().numpy())

    @property
    def compensated(self) -> TracedSubspace:  # type: ignore[override]
        return self.operator

    @cached_property
    def zero_filled(self) -> Tensor:
        damping = self.damping[:, None, None, None]
        inverse = self.operator.near_inverse(self.damping + 0.3)
        return conjugate_gradient(
            lambda u: self.operator.gram(u) + damping * u,
            self.adjoint_data,
            iterations=_START_STEPS,
            preconditioner=inverse,
        )

    def data_step(self, stiffness: float) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        inverse = self.operator.near_inverse(torch.full_like(self.strengths, stiffness))
        return lambda u, _: ((gram := self.operator.gram(u)), u + inverse(self.adjoint_data - gram))

    def withhold(self, share: float) -> tuple[TracedFactors, TracedFactors]:
        numbers = np.random.default_rng(0).permutation(np.unique(self.readouts))
        withheld = np.isin(self.readouts, numbers[: math.ceil(share * len(numbers))])
        first, second = (
            replace(
                self,
                data=self.data[rows],
                weights=self.weights[rows],
                lines=self.lines[rows],
                readouts=self.readouts[rows],
            )
            for rows in map(np.flatnonzero, (~withheld, withheld))
        )
        return first, second

    def planes(self, chosen: Tensor | slice) -> TracedFactors:
        """A slice is never cut into planes."""
        return self


@dataclass(eq=False)
class TracedSlice:
    """One slice's frames, with those attributes of a `DynamicScan` that its splitter reads."""

    source: TrajectoryScan
    blocks: list[Block]
    rank: int | None = None
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.frames, self.frame_seconds = self.source.frames, frame_spacing(self.source.frame_times)
        self.grid = replace(self.source.grid, shape=(*self.source.grid.shape[:2], 1))
        self.lines = torch.cat([torch.full((len(block.points), 1), block.frame) for block in self.blocks])
        self.brightness = torch.ones(self.frames)
        self.readouts = pooled(self.blocks).kspace.T[:, :, None]

    @cached_property
    def basis(self) -> Tensor:
        return temporal_basis(*self._first_series, self.rank)

    @cached_property
    def mean(self) -> TrajectoryProblem:
        """Of all frames at once, on eight virtual coils."""
        return self.source.problem_of(pooled(self.blocks), 8)

    @cached_property
    def _first_series(self) -> tuple[Tensor, float]:
        shape, grams = central(self.blocks[0])[1], {}
        maps = unit_vectors(enlarged(self.mean.maps[0, :, 0], shape))
        data = torch.zeros(self.frames, *shape, dtype=maps.dtype)
        for near, _ in map(central, self.blocks):
            grams[near.frame] = Toeplitz(shape, near.points, weights := density_weights(shape, near.points))
            images = Nufft(maps.shape, near.points, 1e-4).H(weights * mix_coils(self.mean.mixing, near.kspace))
            data[near.frame] = (maps.conj() * images).sum(0)

        def gram(series: Tensor) -> Tensor:
            return torch.stack(
                [(maps.conj() * grams[t](maps * x)).sum(0) if t in grams else 0 * x for t, x in enumerate(series)]
            )

        return first_series(gram, data, time_courses(self.source.acquisition))

    def problem(self, coil: Tensor | None) -> TracedFactors:
        mean, first = self.mean, self.blocks[0]
        roots = torch.cat([density_weights(first.plane, block.points) for block in self.blocks]).sqrt()[:, None]
        strengths = (self.basis.conj() @ self._first_series[0]).norm(dim=1)
        numbers = np.concatenate([block.readouts * self.frames + block.frame for block in self.blocks])
        return TracedFactors(
            (mean.kspace.T * roots)[:, :, None],
            mean.maps[0],
            math.sqrt(self.frames) * self.basis.T[self.lines[:, 0]] * roots,
            torch.from_numpy(mean.trajectory.points),
            (strengths / strengths.max()).clamp_min(WEAKEST),
            WhiteNoise(max(mean.sample_deviation, ROUNDING)),
            mean.gain * first.unit * math.sqrt(self.frames),
            torch.zeros_like(mean.gain),
            mean.warnings,
            None if coil is None else mix_coils(coil[None], mean.scanner_maps)[0].angle(),
            math.sqrt(self.frames) * self.basis.T.unflatten(0, (time_courses(self.source.acquisition), -1)),
            readouts=numbers,
        )


class TracedSeries(Scan):
    """A scan along a trajectory, seen as a series.

    Args:
        readouts_per_frame: cuts a scan of one frame, in the order of its readouts. The rest join the last frame.
    """

    kind = "mri_dynamic"
    tolerance = 0.12

    def __init__(self, source: TrajectoryScan, readouts_per_frame: int | None = None) -> None:
        if source.blocks[0].points.shape[1] != 2 or source.field_hz is not None:
            raise InputError("has a 3D trajectory, bands or a field map, which a dynamic scan cannot have; use acs")
        if readouts_per_frame is not None and source.frames == 1:
            source = source.in_frames(readouts_per_frame)
        if source.frames < 2:
            raise InputError("has one frame; give `readouts_per_frame` to cut it into a series, or use acs")
        check_series_size(source.grid.shape, source.frames, 8)
        self.source, self.grid, self.accounts, self.doubts = source, source.grid, source.accounts, source.doubts
        self.frame_times, self.acquisition = source.frame_times, source.acquisition
        untimed = "The scan gives no times, so its frames were taken to be 1 s apart."
        self.warnings = source.warnings + [untimed] * (source.frame_times is None)
        groups = [[block for block in source.blocks if block.slices == (z,)] for z in range(source.grid.shape[2])]
        if not all(groups):
            raise InputError("has a slice with no data in any frame")
        self.slices = [TracedSlice(source, blocks) for blocks in groups]

    @property
    def data(self) -> Tensor:
        return self.source.data

    @property
    def operator(self) -> LinearOperator:
        return self.source.operator

    def with_added(self, change: Tensor) -> TracedSeries:
        blocks = []
        for own in self.slices:
            phase = smooth(own.mean.start, 2).sgn() / own.mean.gain
            for block in own.blocks:
                images = (
                    own.mean.scanner_maps * own.mean.scale * self.source.part_of(change, block).nan_to_num() * phase
                )
                blocks.append(
                    replace(block, kspace=block.kspace + Nufft(images[:, 0].shape, block.points, 1e-4)(images[:, 0]))
                )
        return TracedSeries(self.source.with_blocks(blocks))

    def summary(self) -> dict[str, Any]:
        return self.source.summary() | {"kind": self.kind}
