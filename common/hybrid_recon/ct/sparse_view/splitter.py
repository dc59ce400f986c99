"""A CT scan of few views, slice by slice."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from hybrid_recon.core.residual import Place
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.slices import Slice
from hybrid_recon.core.splitter import Outcome, Parts
from hybrid_recon.ct.grid import covering
from hybrid_recon.ct.parts import Part, blend, cut_into_parts, empty_volumes, with_any
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.sparse_view.problem import XrayViews
from hybrid_recon.engine.slicewise.splitter import Slicewise, reconstruction_of


class SlicePart(NamedTuple):
    """One energy of one `cut`."""

    scan: CtScan
    cut: Part
    energy: int
    views: XrayViews

    @property
    def place(self) -> Place:
        energy = self.energy if len(self.scan.line_integrals) > 1 else None
        return Place.of(self.cut.target.start, self.cut.target.stop - 1, energy, "energy")

    def gain(self) -> float:
        """From the problem's image to the scan's."""
        return 1.0


class CtSlices(Slicewise[CtScan, SlicePart]):
    """Each problem is a `Slice`, on a grid that holds all that its rays cross. Of a cone beam it is a slab."""

    kind = "ct"

    def split(self, scan: CtScan) -> Parts[SlicePart]:
        cuts, views_of = with_any(cut_into_parts(covering(scan.geometry, scan.line_integrals))), lru_cache(1)(XrayViews)
        energies = range(len(scan.line_integrals))
        parts = (SlicePart(scan, cut, energy, views_of(cut.geometry)) for cut in cuts for energy in energies)
        return Parts(parts, len(cuts) * len(energies), max(math.prod(cut.geometry.image_shape) for cut in cuts))

    def pose(self, part: SlicePart) -> Slice:
        rays = part.scan.rays_of(part.cut, part.energy)
        return Slice(part.views, *rays, water=part.scan.water_per_mm, crosstalk=part.scan.crosstalk)

    def has_data(self, part: SlicePart) -> bool:
        return bool(part.scan.rays_of(part.cut, part.energy)[0].any())

    def join(self, scan: CtScan, solved: Iterator[tuple[SlicePart, Outcome]]) -> Reconstruction:
        volumes = empty_volumes(len(scan.line_integrals), scan.grid.shape)
        for part, outcome in solved:
            blend(volumes, part.cut, part.energy, outcome.images)
        result = reconstruction_of(scan, volumes)
        result.warnings += ["The scan has no phase, so none was written."] * self._complex
        return result
