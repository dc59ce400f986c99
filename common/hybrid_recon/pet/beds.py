"""A PET scan in several bed positions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.accounts import total_of
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.operators import LinearOperator
from hybrid_recon.pet.scan import PetScan

_SAME_PLACE = 0.01  # of a voxel
_IMAGES_HELD = 16
_SUMMED = ("prompts", "delayeds", "missing_bins", "duration_s")


@dataclass(eq=False)
class BedScan(Scan):
    """Scans by one scanner, at several places along its axis and with one time zero. `data` has an axis of beds."""

    kind = "pet"
    tolerance, roughest, suspects = PetScan.tolerance, PetScan.roughest, PetScan.suspects
    beds: list[PetScan]
    grid: ImageGrid
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, beds: list[PetScan], warnings: list[str]) -> BedScan:
        """Its slices are the first bed's, continued over all."""
        first, (nx, ny, nz) = beds[0], beds[0].grid.shape
        for number, bed in enumerate(beds, 1):
            to_first = np.linalg.solve(first.grid.affine, bed.grid.affine)
            if bed.counts.shape != first.counts.shape or bed.grid.shape != first.grid.shape:
                raise InputError(f"bed {number} has another sinogram or image than the first")
            if not np.allclose(to_first[:3, :3], np.eye(3), atol=1e-4) or abs(to_first[:2, 3]).max() > _SAME_PLACE:
                raise InputError(f"bed {number} must differ from the first only along the axis; check its `centre_mm`")
        offsets = np.rint([first_slice(first.grid, bed.grid) for bed in beds])
        check_size(shape := (nx, ny, int(nz + np.ptp(offsets))), 4 * _IMAGES_HELD)
        steps, origin = first.grid.affine[:3, :3], first.grid.affine[:3, 3]
        grid = ImageGrid.placed(shape, steps, np.array([0, 0, -offsets.min()]), origin)
        if lacking := int((np.diff(np.sort(offsets)) - nz).clip(0).sum()):
            warnings = [*warnings, f"{lacking} slices lie between the beds, and are empty."]
        scan, accounts = cls(beds, grid, warnings), [account for bed in beds for account in bed.accounts]
        kinds = dict.fromkeys(account.what for account in accounts)
        scan.accounts = tuple(total_of([each for each in accounts if each.what == what]) for what in kinds)
        return scan

    @property
    def data(self) -> Tensor:
        return torch.stack([bed.counts for bed in self.beds])

    @cached_property
    def operator(self) -> LinearOperator:
        return _EachBed(self.grid, self.beds)

    def summary(self) -> dict[str, Any]:
        each = [bed.summary() for bed in self.beds]
        sums = {name: sum(facts.get(name, 0) for facts in each) for name in _SUMMED if name in each[0]}
        shared = {name: value for name, value in each[0].items() if all(facts.get(name) == value for facts in each)}
        return shared | sums | {"beds": len(each), "image_shape": list(self.grid.shape)}

    def with_added(self, change: Tensor) -> BedScan:
        parts = [bed.with_added(in_bed(change.mean(0), self.grid, bed.grid)[None]) for bed in self.beds]
        return replace(self, beds=parts)

    def first(self, seconds: float) -> BedScan:
        """Of each bed."""
        return replace(self, beds=[bed.first(seconds) for bed in self.beds])


def first_slice(whole: ImageGrid, bed: ImageGrid) -> float:
    """Where that of `bed` lies among the slices of `whole`."""
    return float(np.linalg.solve(whole.affine, bed.affine)[2, 3].round(3))


def in_bed(x: Tensor, whole: ImageGrid, bed: ImageGrid) -> Tensor:
    """An image (z, y, x) on `whole`, interpolated to the slices of `bed`."""
    return torch.tensordot(_shares(whole, bed).to(x), x, 1)


def from_bed(x: Tensor, whole: ImageGrid, bed: ImageGrid) -> Tensor:
    """The adjoint of that."""
    return torch.tensordot(_shares(whole, bed).T.to(x), x, 1)


def _shares(whole: ImageGrid, bed: ImageGrid) -> Tensor:
    places = (first_slice(whole, bed) + torch.arange(bed.shape[2])).clamp(0, whole.shape[2] - 1)
    return (1 - (places[:, None] - torch.arange(whole.shape[2])).abs()).clamp_min(0)


class _EachBed(LinearOperator):
    def __init__(self, grid: ImageGrid, beds: Sequence[PetScan]) -> None:
        super().__init__(grid.shape[::-1], (len(beds), *beds[0].counts.shape))
        self._grid, self._grids, self._systems = grid, [bed.grid for bed in beds], [bed.operator for bed in beds]

    def _forward(self, x: Tensor) -> Tensor:
        return torch.stack([a(in_bed(x, self._grid, grid)) for a, grid in zip(self._systems, self._grids, strict=True)])

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = zip(self._systems, self._grids, y, strict=True)
        return sum((from_bed(a.H(counts), self._grid, grid) for a, grid, counts in parts), y.new_zeros(()))
