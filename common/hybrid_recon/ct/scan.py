"""CT: line integrals with their geometry."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from hybrid_recon.core.crosstalk import Crosstalk
from hybrid_recon.core.figures import Figure, Picture
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.projections import ProjectionScan
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.scratch import piecewise
from hybrid_recon.ct.calibration.crosstalk import estimate_crosstalk
from hybrid_recon.ct.calibration.hardening import hardened
from hybrid_recon.ct.calibration.noise import RayNoise
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.ct.coverage import missing_views
from hybrid_recon.ct.geometry_figure import geometry_figure
from hybrid_recon.ct.parts import Part
from hybrid_recon.errors import InputError, SettingError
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

    Attributes:
        corrections: those that were applied as it was read, and those that the data did not bear out.
        added_columns: how many before the detector's first and after its last are extrapolated.
        doubtful_geometry: whether the geometry was found from the data, or is at odds with it.
    """

    kind = "ct"
    tolerance, roughest = 0.035, 1.4
    suspects = "the axis, the range and direction of the angles, and whether the object moved"
    _slicewise = "hybrid_recon.ct.sparse_view.splitter:CtSlices"
    corrections: Sequence[Correction] = ()
    added_columns = (0, 0)
    doubtful_geometry = False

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

    @cached_property
    def crosstalk(self) -> Crosstalk | None:
        """How the detector spreads its noise; None if it does not, or if the scan cannot tell. It may be set."""
        return estimate_crosstalk(self.line_integrals, self.geometry.angles_deg, self.measured)

    @property
    def sparsity(self) -> float:
        return self.geometry.sparsity

    def summary(self) -> dict[str, Any]:
        energies, views, rows, columns = self.line_integrals.shape
        geometry, (before, after) = self.geometry, self.added_columns
        real = None if self.measured is None else self.measured[..., before : columns - after]
        counts, shown = Counter[str](), self.region or self.grid
        for correction in self.corrections:
            counts[correction.name] += correction.count
        return {
            "kind": self.kind,
            "beam": "helical cone" if geometry.is_helical else geometry.beam,
            "views": views,
            "detector": [columns - before - after, rows],
            "energies": energies,
            "sparsity": round(self.sparsity, 2),
            "column_offset_mm": float(f"{self._column_offset_mm:.5g}"),
            "unusable_values": 0 if real is None else real.numel() - int(np.count_nonzero(real.numpy())),
            **({"corrections": dict(+counts)} if counts.total() else {}),
            **(
                {"crosstalk": [shared.columns.neighbours, shared.rows.neighbours]} if (shared := self.crosstalk) else {}
            ),
            "image_shape": list(shown.shape),
            "voxel_mm": [float(f"{size:.5g}") for size in shown.voxel_mm],
        }

    @property
    def cautions(self) -> list[str]:
        return missing_views(self.geometry)

    def moved(self, height_mm: float) -> CtScan:
        """Itself, with its image so much further along z."""
        self.grid, self.region = (
            self.grid.moved((0, 0, height_mm)),
            self.region and self.region.moved((0, 0, height_mm)),
        )
        return self

    def figures(self, result: Reconstruction) -> list[Figure]:
        figures = [correction.figure() for correction in self.corrections]
        if self.covered is not None:
            _, y, _ = self.covered.shape
            cuts = {"The middle slice": self.covered[len(self.covered) // 2], "Along z": self.covered[:, y // 2]}
            pictures = [Picture(name, cut.float().numpy(), (0, 1)) for name, cut in cuts.items()]
            figures.append(Figure("What the rays cover", "Black voxels are not seen from every direction.", pictures))
        if self.geometry.source_scale is None and (
            self.doubtful_geometry or "residual" in result.fidelity.get("findings", ())
        ):
            with suppress(SettingError):  # A shifted axis may take an arc detector behind the source.
                figures.append(geometry_figure(self.line_integrals[0], self.geometry, self._column_offset_mm))
        return figures

    @property
    def _column_offset_mm(self) -> float:
        """That of the real detector."""
        before, after = self.added_columns
        return round(self.geometry.column_offset_mm - (after - before) * self.geometry.column_mm / 2, 12)

    def every(self, step: int) -> CtScan:
        kept = slice(None, None, step)
        measured = None if self.measured is None else self.measured[:, kept]
        noise = self.noise and [each.part(kept) for each in self.noise]
        scan = self.with_data(self.line_integrals[:, kept], measured, noise, self.geometry.subset(kept))
        scan.crosstalk = self.crosstalk
        return scan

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
        scan.grid, scan.covered, scan.corrections = self.grid, self.covered, self.corrections
        scan.region = self.region
        scan.added_columns, scan.doubtful_geometry = self.added_columns, self.doubtful_geometry
        return scan

    def with_added(self, change: Tensor) -> CtScan:
        attenuation = change.squeeze(0) * (self.water_per_mm / 1000 if self.water_per_mm else 1)
        added = self.operator(attenuation).view_as(self.line_integrals)
        added = added if self.spectra is None else hardened(added, self.line_integrals, self.spectra)
        added = self.crosstalk.spread(added) if self.crosstalk else added
        scan = self.with_data(self.line_integrals + added, self.measured, self.noise)
        scan.crosstalk = self.crosstalk
        return scan

    def to_output(self, image: Tensor, difference: bool = False) -> Tensor:
        if (water := self.water_per_mm) is None:
            return image
        return piecewise(lambda slices: (slices * (1000 / water)).sub_(0 if difference else 1000), image)

    def rays_of(self, part: Part, energy: int) -> tuple[Tensor, Tensor | None]:
        """The part's line integrals, and which were measured; None if all were."""
        measured = None if self.measured is None else self.measured[energy, :, part.rows][part.views]
        measured = None if measured is None or measured.all() else measured
        return self.line_integrals[energy, :, part.rows][part.views], measured
