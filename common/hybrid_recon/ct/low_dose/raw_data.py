"""The user's own CT scans, to train a low-dose network on."""

import math
from dataclasses import replace

from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.ct.low_dose.slabs import CtSlabs
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.engine.raw_scans import Keeper, RawScans
from hybrid_recon.operators import XrayProjector

_SLICES = 4  # enough for the filters along z to stay of use


class RawSlabs(RawScans):
    """Each part is a few slices of one energy, or all of a cone beam."""

    def _cut(self, scan: CtScan, keep: Keeper) -> None:
        slabs = CtSlabs(scan)
        for slab in (slab.whitened for part in slabs.parts for slab in slabs.bins_of(part)):
            for run in [slab] if slab.geometry.beam == "cone" else _runs(slab):
                keep(run, math.prod(run.geometry.image_shape))


def _runs(slab: Slab) -> list[Slab]:
    nx, ny, nz = slab.geometry.image_shape
    projector = XrayProjector(replace(slab.geometry, image_shape=(nx, ny, depth := min(nz, _SLICES))))
    runs = (slice(z, z + depth) for z in range(0, nz - depth + 1, depth))
    arrays = slab.sinogram, slab.variance, slab.measured
    return [Slab(projector, *(a if a is None else a[:, rows].clone() for a in arrays), slab.scale) for rows in runs]  # type: ignore[arg-type, call-arg]
