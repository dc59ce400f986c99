"""Dynamic scans of several 2D slices. Each is measured at its own moments, so each has its own temporal basis."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hybrid_recon.core.accounts import total_of
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.dynamic.scan import DynamicScan, readouts_of
from hybrid_recon.operators import LinearOperator


class DynamicStack(Scan):
    """`slices` are in the order of `grid`, and have the same frames."""

    kind, tolerance, suspects = DynamicScan.kind, DynamicScan.tolerance, DynamicScan.suspects

    def __init__(self, slices: Sequence[DynamicScan], grid: ImageGrid) -> None:
        if len(counts := {each.frames for each in slices}) > 1:
            raise InputError(f"has slices of {min(counts)} and of {max(counts)} frames; all must have the same")
        self.slices, self.grid = list(slices), grid
        self.warnings = list(dict.fromkeys(warning for each in slices for warning in each.warnings))
        self.acquisition, self.frame_times = slices[0].acquisition, slices[0].frame_times
        self.accounts = (total_of([each.accounts[0] for each in slices]),)

    @property
    def data(self) -> Tensor:
        """The readouts (readout, coil, kx), slice after slice."""
        return torch.cat([each.data for each in self.slices])

    @cached_property
    def operator(self) -> LinearOperator:
        """The spatial factors (rank, z, y, x) -> `data`. A slice of lower rank passes over the last ones."""
        return _BySlice([each.operator for each in self.slices])

    def with_added(self, change: Tensor) -> DynamicStack:
        pairs = zip(self.slices, change.split(1, 1), strict=True)
        return DynamicStack([each.with_added(part) for each, part in pairs], self.grid)

    def summary(self) -> dict[str, Any]:
        each = [part.summary() for part in self.slices]
        return each[0] | {
            **{key: sum(facts[key] for facts in each) for key in ("readouts", "navigators")},
            **{key: max(facts[key] for facts in each) for key in ("rank", "acceleration")},
            "slices": len(each),
            "image_shape": list(self.grid.shape),
        }


class _BySlice(LinearOperator):
    def __init__(self, parts: Sequence[LinearOperator]) -> None:
        self._parts, self._counts = parts, [part.range_shape[0] for part in parts]
        domain = (max(part.domain_shape[0] for part in parts), len(parts), *parts[0].domain_shape[2:])
        super().__init__(domain, (sum(self._counts), *parts[0].range_shape[1:]))

    def _forward(self, x: Tensor) -> Tensor:
        return torch.cat([part(x[: part.domain_shape[0], z : z + 1]) for z, part in enumerate(self._parts)])

    def _adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(self.domain_shape)
        for z, (part, readouts) in enumerate(zip(self._parts, y.split(self._counts), strict=True)):
            x[: part.domain_shape[0], z : z + 1] = part.H(readouts)
        return x


def split_slices(
    readouts: Tensor, lines: Tensor, matrix: tuple[int, int], grid: ImageGrid, **fields: Any
) -> DynamicScan | DynamicStack:
    """Takes the arguments of `DynamicScan`. With no partitions and several slices in `grid`, kz numbers the slices."""
    if matrix[1] > 1 or grid.shape[2] == 1:
        return DynamicScan(readouts, lines, matrix, grid, **fields)
    slices = []
    for z in range(grid.shape[2]):
        if not (own := lines[:, 2] == z).any():
            raise InputError(f"has no readouts of slice {z}")
        shares = {
            name: fields[name][z : z + 1] for name in ("sensitivities", "reference") if fields.get(name) is not None
        }
        shares["warnings"] = list(fields.get("warnings", ()))
        plane = ImageGrid((*grid.shape[:2], 1), grid.affine).moved((z * grid.affine[:3, 2]).tolist())
        try:
            slices.append(
                DynamicScan(readouts[own], lines[own] * torch.tensor([1, 1, 0]), matrix, plane, **fields | shares)
            )
        except InputError as error:
            raise InputError(f"slice {z} {error.cause}") from error
    return DynamicStack(slices, grid)


def as_dynamic(scan: CartesianScan) -> DynamicScan | DynamicStack:
    """Of a Cartesian scan in several frames."""
    series = split_slices(**readouts_of(scan))
    series.accounts, series.doubts = scan.accounts, scan.doubts
    return series
