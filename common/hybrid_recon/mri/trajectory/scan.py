"""An MRI scan whose trajectory is data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.evidence import smooth
from hybrid_recon.core.given import widened
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.calibration.noise import usable_noise
from hybrid_recon.mri.sequence import sequence_summary
from hybrid_recon.mri.trajectory.block import Block, pooled
from hybrid_recon.mri.trajectory.calibration import calibrate, central
from hybrid_recon.mri.trajectory.problem import TrajectoryProblem
from hybrid_recon.operators import LinearOperator
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.operators.trajectory import Trajectory

_MIN_MATRIX = 8
_OVERSHOOT = 1.5  # in cycles over the field of view. A sample further beyond the matrix would fold back into it.


class TrajectoryScan(Scan):
    """Blocks of samples, each of which gives some slices of one frame.

    Args:
        noise: noise-only samples (coil, sample).

    Attributes:
        field_hz: the off-resonance (z, y, x) on `grid`, if it is to be undone; see `with_field`.
    """

    kind = "mri_trajectory"
    suspects = "the trajectory's angles, units and order, and for motion"
    field_hz: Tensor | None = None

    def __init__(self, blocks: Sequence[Block], grid: ImageGrid, noise: Tensor | None = None) -> None:
        self.grid, self.warnings, self.frames = grid, [], max(block.frame for block in blocks) + 1
        if min(grid.shape[:2]) < _MIN_MATRIX:
            raise InputError(f"a matrix of {grid.shape[0]} x {grid.shape[1]} is too small for an image")
        check_size((self.frames, *grid.shape), 20)
        check_size((len(blocks[0].kspace) + 8, *blocks[0].shape), 32)
        self.blocks = self._usable(blocks)
        self.noise = usable_noise(noise, len(blocks[0].kspace), self.warnings)
        self._trajectories: list[tuple[Block, Trajectory]] = []
        strongest = max(self.blocks, key=lambda block: float(block.kspace.abs().max()))
        if not all(len(central(block)[0].points) for block in self.blocks):
            raise InputError("its trajectory does not reach the centre of k-space; check its units and its origin")
        radii, power = np.linalg.norm(strongest.points[:, :2], axis=1), strongest.kspace.abs().amax(0).numpy()
        inner, outer = np.quantile(radii, [0.05, 0.5])
        if np.median(power[radii <= inner]) < np.median(power[radii >= outer]):
            self.doubts = (
                "The signal is weaker at the centre of k-space than far from it, so the trajectory is not the data's.",
            )

    def _usable(self, blocks: Sequence[Block]) -> list[Block]:
        kept, lost = [], {"NaN or infinite": 0, "blank": 0, "beyond the image's matrix": 0}
        for block in blocks:
            if not np.isfinite(block.points).all():
                raise InputError("its trajectory holds NaN or infinite values")
            reach = np.array(block.shape[: -block.points.shape[1] - 1 : -1]) / 2 + _OVERSHOOT
            tests = (
                block.kspace.isfinite().all(0).numpy(),
                block.kspace.any(0).numpy(),
                (abs(block.points) <= reach).all(1),
            )
            usable = np.ones(len(block.points), bool)
            for reason, passes in zip(lost, tests, strict=True):
                lost[reason] += int((usable & ~passes).sum())
                usable &= passes
            kept += [block.only(usable)] * bool(usable.any())
        if not kept:
            raise InputError("has no usable samples: all are zero, NaN, or beyond the image's matrix")
        account = Account("samples", sum(len(block.points) for block in blocks))
        for reason, count in lost.items():
            account = account.without(reason, count)
        self.accounts = (account := account.closed(sum(len(block.points) for block in kept)),)
        self.warnings += account.warnings()
        if empty := self.frames * self.grid.shape[2] - sum(len(block.slices) for block in kept):
            self.warnings.append(f"{empty} slices have no data and are left at zero.")
        return kept

    @property
    def data(self) -> Tensor:
        """Complex64 (coil, sample), block after block."""
        return torch.cat([block.kspace for block in self.blocks], 1)

    @cached_property
    def operator(self) -> LinearOperator:
        """Complex images ([frame,] z, y, x) on `grid` -> `data`."""
        return _AllBlocks(self)

    def summary(self) -> dict[str, Any]:
        first = self.blocks[0]
        encoding = (
            "2D" if first.points.shape[1] == 2 else "3D" if first.reference is None else f"{first.shape[0]} bands"
        )
        return {
            "kind": self.kind,
            "encoding": encoding if len(first.slices) < self.grid.shape[2] or first.shape[0] < _MIN_MATRIX else "3D",
            "readouts": len(np.unique(first.readouts)),
            "samples": len(first.points),
            "coils": len(first.kspace),
            "frames": self.frames,
            "noise_scan": self.noise is not None,
            "calibration_scan": first.reference is not None,
            "field_map": self.field_hz is not None,
            "image_shape": list(self.grid.shape),
            "voxel_mm": [round(size, 4) for size in self.grid.voxel_mm],
            **sequence_summary(self.acquisition),
        }

    def with_field(self, field_hz: Tensor) -> Self:
        """Each sample then has the phase −2π f t, with t from the sample nearest to the centre of k-space."""
        if any(block.seconds is None for block in self.blocks):
            raise InputError("has a field map, but its samples have no times; give `trajectory.dwell_us`")
        scan = self.with_blocks(self.blocks)
        scan.field_hz, scan._trajectories = field_hz, []
        return scan

    def with_added(self, change: Tensor) -> Self:
        blocks = []
        for block in self.blocks:
            problem = self.problem_of(block)
            x = self.part_of(change, block).nan_to_num() / problem.gain * smooth(problem.start, 2).sgn()
            blocks.append(replace(block, kspace=block.kspace + problem.predict(x)))
        return self.with_blocks(blocks)

    def undersampled(self, mask_of: Callable[[int], np.ndarray]) -> Self:
        """With the readouts of each block that `mask_of` their count keeps."""
        turns = (np.unique(block.readouts, return_inverse=True)[1] for block in self.blocks)
        blocks = [block.only(mask_of(own.max() + 1)[own]) for block, own in zip(self.blocks, turns, strict=True)]
        if not all(len(block.points) for block in blocks):
            raise InputError("has no readouts that the mask keeps")
        return self.with_blocks(blocks)

    def in_frames(self, readouts: int) -> Self:
        """A scan of one frame, cut into frames of so many readouts. Any that are left over join the last."""
        turns = [np.unique(block.readouts, return_inverse=True)[1] // readouts for block in self.blocks]
        count = max(min(len(np.unique(block.readouts)) for block in self.blocks) // readouts, 1)
        pairs = list(zip(self.blocks, turns, strict=True))
        scan = self.with_blocks(
            [replace(b.only(own.clip(0, count - 1) == t), frame=t) for t in range(count) for b, own in pairs]
        )
        scan.frames, scan.frame_times = count, None
        return scan

    def part_of(self, volumes: Tensor, block: Block) -> Tensor:
        """From (frame, z, y, x) on `grid` to the block's own volume and scale, with NaN beyond the grid."""
        return widened(volumes[block.frame, list(block.slices)], block.shape) / block.unit

    def problem_of(self, block: Block, virtual_coils: int = 20) -> TrajectoryProblem:
        def series() -> Block:
            frames = [central(each)[0] for each in self.blocks if each.slices == block.slices]
            return pooled(frames) if len(frames) > 1 else block

        return calibrate(block, self.trajectory_of(block), self.noise, virtual_coils, series)

    def trajectory_of(self, block: Block) -> Trajectory:
        if self.field_hz is None or block.seconds is None:
            # Slices mostly share theirs. Its plans serve one thread, so each gets a copy.
            for other, known in self._trajectories:
                if other.shape == block.shape and np.array_equal(other.points, block.points):
                    return known.twin()
            self._trajectories = [(block, made := Trajectory(block.shape, block.points))]
            return made.twin()
        rows, columns = (
            (np.arange(size) - size // 2 + own // 2).clip(0, own - 1)
            for size, own in zip(block.plane, self.field_hz.shape[1:], strict=True)
        )
        field = self.field_hz[list(block.slices)][:, rows][:, :, columns]
        seconds = block.seconds - block.seconds[np.linalg.norm(block.points[:, :2], axis=1).argmin()]
        return Trajectory(block.shape, block.points, field, seconds)

    def with_blocks(self, blocks: list[Block]) -> Self:
        (scan := copy(self)).blocks = blocks
        vars(scan).pop("operator", None)
        return scan


class _AllBlocks(LinearOperator):
    def __init__(self, scan: TrajectoryScan) -> None:
        self._volumes = (scan.frames, *scan.grid.shape[::-1])
        super().__init__(self._volumes[scan.frames == 1 :], scan.data.shape)
        problems = [scan.problem_of(block) for block in scan.blocks]
        self._parts = [
            (block, each.trajectory, each.scanner_maps * (each.scale / each.gain / block.unit))
            for block, each in zip(scan.blocks, problems, strict=True)
        ]

    def _forward(self, x: Tensor) -> Tensor:
        x = x.view(self._volumes)
        return torch.cat(
            [path.sampled(maps * resize_centred(x[b.frame, list(b.slices)], b.plane)) for b, path, maps in self._parts],
            1,
        )

    def _adjoint(self, y: Tensor) -> Tensor:
        x, counts = y.new_zeros(self._volumes), [len(block.points) for block, _, _ in self._parts]
        for (block, path, maps), samples in zip(self._parts, y.split(counts, 1), strict=True):
            x[block.frame, list(block.slices)] = resize_centred(
                (maps.conj() * path.spread(samples)).sum(0), x.shape[2:]
            )
        return x.view(self.domain_shape)


def voxels_of(scan: TrajectoryScan) -> int:
    """So many voxels of a volume need about the memory that solving one block does."""
    return max(len(block.kspace) * math.prod(block.shape) for block in scan.blocks)
