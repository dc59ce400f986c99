"""CT: line integrals with their geometry."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.operators import LinearOperator, XrayGeometry, XrayProjector
from hybrid_recon.operators.linear import Stacked
from hybrid_recon.scans.ct_grid import covering
from hybrid_recon.scans.ct_parts import Part, cut_into_parts
from hybrid_recon.scans.grid import ImageGrid
from hybrid_recon.scans.projections import ProjectionScan
from hybrid_recon.scans.slices import Slice
from hybrid_recon.scans.xray_views import XrayViews


class CtScan(ProjectionScan):
    """Line integrals of attenuation, for one or more energies.

    Args:
        line_integrals: float32 (energy, view, row, column), finite everywhere.
        measured: boolean, of the same shape; false where a value was filled in. None if none was.
        water_per_mm: makes the output of a single energy HU.
    """

    kind = "ct"

    def __init__(
        self,
        line_integrals: Tensor,
        geometry: XrayGeometry,
        measured: Tensor | None = None,
        water_per_mm: float | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        if line_integrals.shape[1:] != geometry.sinogram_shape:
            raise InputError(f"has views of {tuple(line_integrals.shape[1:])}, not {geometry.sinogram_shape}")
        self.line_integrals, self.geometry, self.measured = line_integrals, geometry, measured
        self.water_per_mm = water_per_mm if len(line_integrals) == 1 else None
        self.units = "HU" if self.water_per_mm else "1/mm"
        self.grid, self.warnings = ImageGrid.centred(geometry.image_shape, geometry.voxel_mm), list(warnings)

    @property
    def data(self) -> Tensor:
        """Line integrals ([energy,] view, row, column); the energy axis is there only if there are several."""
        return self.line_integrals.squeeze(0)

    @cached_property
    def operator(self) -> LinearOperator:
        """Attenuation in 1/mm, ([energy,] z, y, x) -> `data`."""
        projector, energies = XrayProjector(self.geometry), len(self.line_integrals)
        return projector if energies == 1 else Stacked([projector] * energies)

    @property
    def slice_count(self) -> int:
        return len(self.line_integrals) * len(self._parts)

    @property
    def sparsity(self) -> float:
        """A full scan has a view for each degree at 256 pixels: 180 parallel ones, or 360 from a source."""
        geometry = self.geometry
        turns = max(np.ptp(geometry.angles_deg) / 360, 1) if geometry.is_helical else 1
        full = (180 if geometry.beam == "parallel" else 360) * max(geometry.image_shape[:2]) / 256
        return float(full * turns / len(geometry.angles_deg))

    def summary(self) -> dict[str, Any]:
        energies, views, rows, columns = self.line_integrals.shape
        geometry = self.geometry
        return {
            "kind": self.kind,
            "beam": "helical cone" if geometry.is_helical else geometry.beam,
            "views": views,
            "detector": [columns, rows],
            "energies": energies,
            "sparsity": round(self.sparsity, 2),
            "column_offset_mm": float(f"{geometry.column_offset_mm:.5g}"),
            "unusable_values": 0 if self.measured is None else int((~self.measured).count_nonzero()),
            "image_shape": list(self.grid.shape),
            "voxel_mm": [float(f"{size:.5g}") for size in self.grid.voxel_mm],
        }

    def every(self, step: int) -> CtScan:
        kept = slice(None, None, step)
        measured = None if self.measured is None else self.measured[:, kept]
        geometry = self.geometry.subset(kept)
        scan = CtScan(self.line_integrals[:, kept], geometry, measured, self.water_per_mm, self.warnings)
        scan.grid = self.grid
        return scan

    def to_output(self, image: Tensor, difference: bool = False) -> Tensor:
        if self.water_per_mm is None:
            return image
        return image * (1000 / self.water_per_mm) - (0 if difference else 1000)

    def map_slices(self, solve: Callable[[Slice], Tensor]) -> Tensor:
        """Each part is solved on a grid that holds all that its rays cross, and then cut to `grid`."""
        volume, views = None, None
        for part in self._parts:
            views = views if views is not None and views.geometry is part.geometry else XrayViews(part.geometry)
            y, x = (
                slice((larger - size) // 2, (larger + size) // 2)
                for size, larger in zip(self.grid.shape[1::-1], part.geometry.image_shape[1::-1], strict=True)
            )
            for energy, line_integrals in enumerate(self.line_integrals):
                measured = None if self.measured is None else self.measured[energy, :, part.rows][part.views]
                measured = None if measured is None or measured.all() else measured
                images = solve(
                    Slice(views, line_integrals[:, part.rows][part.views], measured, water=self.water_per_mm)
                )
                if volume is None:
                    volume = images.new_zeros(len(images), len(self.line_integrals), *self.grid.shape[::-1])
                weights = torch.from_numpy(part.weights).float()[:, None, None]
                volume[:, energy, part.target] += images[:, part.kept, y, x] * weights
        if volume is None:
            raise InputError("has no view that reaches the image; check the geometry")
        return volume.squeeze(1)

    @cached_property
    def _parts(self) -> list[Part]:
        return list(cut_into_parts(covering(self.geometry, self.line_integrals)))
