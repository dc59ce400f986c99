"""The user's own CT or radial scans, to train a sparse-view network on."""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.core.projections import ProjectionScan
from hybrid_recon.core.slices import Slice, SliceProblem
from hybrid_recon.engine.raw_scans import Keeper, RawScans, Withheld


class RawSlices(RawScans):
    """Each part is one slice, or all of a cone beam."""

    def _cut(self, scan: ProjectionScan, keep: Keeper) -> None:
        splitter = scan.by_slices()
        for problem in map(splitter.pose, splitter.split(scan).items):
            keep(problem, math.prod(problem.operator.domain_shape))

    def _split(self, problem: Slice, views: np.ndarray, withheld: np.ndarray) -> tuple[SliceProblem, Withheld]:
        seen, target = super()._split(problem, views, withheld)
        seen = seen.normalised()
        return seen, Withheld(replace(target.views, sinogram=target.views.sinogram / seen.scale))
