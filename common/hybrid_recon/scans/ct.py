"""CT: line integrals with their geometry."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.operators import LinearOperator, XrayGeometry, XrayProjector
from hybrid_recon.operators.linear import Stacked
from hybrid_recon.scans.ct_grid import covering
from hybrid_recon.scans.grid import ImageGrid
from hybrid_recon.scans.projections import ProjectionScan
from hybrid_recon.scans.slices import Slice, turn_order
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
        return len(self.line_integrals) * (1 if self.geometry.beam == "cone" else self.line_integrals.shape[2])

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
        """Each is solved on a grid that holds all that the rays cross, and then cut to `grid`."""
        geometry, order = self._sorted(covering(self.geometry, self.line_integrals))
        kept = [
            slice((larger - size) // 2, (larger + size) // 2)
            for size, larger in zip(self.grid.shape[::-1], geometry.image_shape[::-1], strict=True)
        ]
        rows = [slice(None)]
        if geometry.beam != "cone":
            rows = [slice(row, row + 1) for row in range(geometry.image_shape[2])]
            geometry, kept[0] = replace(geometry, image_shape=(*geometry.image_shape[:2], 1)), slice(None)
        views, volume = XrayViews(geometry), None
        for energy, row in np.ndindex(len(self.line_integrals), len(rows)):
            measured = None if self.measured is None else self.measured[energy, :, rows[row]][order]
            sinogram = self.line_integrals[energy, :, rows[row]][order]
            measured = None if measured is None or measured.all() else measured
            images = solve(Slice(views, sinogram, measured, water=self.water_per_mm))[:, *kept]
            if volume is None:
                volume = images.new_empty(len(images), len(self.line_integrals), *self.grid.shape[::-1])
            volume[:, energy, rows[row]] = images
        assert volume is not None
        return volume.squeeze(1)

    @staticmethod
    def _sorted(geometry: XrayGeometry) -> tuple[XrayGeometry, np.ndarray]:
        if geometry.is_helical:
            order = np.argsort(geometry.angles_deg)
            return geometry.subset(order), order
        order, angles = turn_order(geometry.angles_deg)
        return replace(geometry.subset(order), angles_deg=angles), order
