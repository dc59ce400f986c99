"""CT: line integrals with their geometry."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.projections import ProjectionScan
from hybrid_recon.core.slices import Slice
from hybrid_recon.ct.calibration.noise import RayNoise
from hybrid_recon.ct.grid import covering
from hybrid_recon.ct.parts import Part, assemble, cut_into_parts
from hybrid_recon.ct.sparse_view.problem import XrayViews
from hybrid_recon.errors import InputError
from hybrid_recon.operators import LinearOperator, XrayGeometry, XrayProjector
from hybrid_recon.operators.linear import Stacked


class CtScan(ProjectionScan):
    """Line integrals of attenuation, for one or more energies.

    Args:
        line_integrals: float32 (energy, view, row, column), finite everywhere.
        measured: boolean, of the same shape; false where a value was filled in. None if none was.
        water_per_mm: makes the output of a single energy HU.
        noise: for each energy; None where the scan does not say how many photons it had.
        energies_kev: each energy's effective one, if known.
        spectra: (energy, keV), the share of each energy's counts that photons of 1, 2, 3... keV give, if known.
    """

    kind = "ct"

    def __init__(
        self,
        line_integrals: Tensor,
        geometry: XrayGeometry,
        measured: Tensor | None = None,
        water_per_mm: float | None = None,
        warnings: Sequence[str] = (),
        noise: Sequence[RayNoise] | None = None,
        energies_kev: Sequence[float] | None = None,
        spectra: np.ndarray | None = None,
    ) -> None:
        if line_integrals.shape[1:] != geometry.sinogram_shape:
            raise InputError(f"has views of {tuple(line_integrals.shape[1:])}, not {geometry.sinogram_shape}")
        self.line_integrals, self.geometry, self.measured = line_integrals, geometry, measured
        self.noise, self.energies_kev, self.spectra = noise, energies_kev, spectra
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
        noise = self.noise and [each.part(kept) for each in self.noise]
        return self.with_data(self.line_integrals[:, kept], measured, noise, self.geometry.subset(kept))

    def with_data(
        self,
        line_integrals: Tensor,
        measured: Tensor | None,
        noise: Sequence[RayNoise] | None,
        geometry: XrayGeometry | None = None,
    ) -> CtScan:
        """Another measurement of the same object, on the same grid."""
        known = self.water_per_mm, self.warnings, noise, self.energies_kev, self.spectra
        scan = CtScan(line_integrals, geometry or self.geometry, measured, *known)
        scan.grid = self.grid
        return scan

    def to_output(self, image: Tensor, difference: bool = False) -> Tensor:
        if self.water_per_mm is None:
            return image
        return image * (1000 / self.water_per_mm) - (0 if difference else 1000)

    def map_slices(self, solve: Callable[[Slice], Tensor]) -> Tensor:
        """Each part is solved on a grid that holds all that its rays cross, and then cut to `grid`."""
        views_of = lru_cache(1)(XrayViews)

        def images_of(part: Part) -> Tensor:
            rays = (self.rays_of(part, energy) for energy in range(len(self.line_integrals)))
            return torch.stack(
                [solve(Slice(views_of(part.geometry), *each, water=self.water_per_mm)) for each in rays], 1
            )

        return assemble(self._parts, images_of, self.grid.shape).squeeze(1)

    def rays_of(self, part: Part, energy: int) -> tuple[Tensor, Tensor | None]:
        """The part's line integrals, and which were measured; None if all were."""
        measured = None if self.measured is None else self.measured[energy, :, part.rows][part.views]
        measured = None if measured is None or measured.all() else measured
        return self.line_integrals[energy, :, part.rows][part.views], measured

    @cached_property
    def _parts(self) -> list[Part]:
        return list(cut_into_parts(covering(self.geometry, self.line_integrals)))
