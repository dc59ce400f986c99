"""A low-dose CT scan, slab by slab."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.method import note
from hybrid_recon.core.problem import Problem
from hybrid_recon.core.residual import Fit, Place, Residual, excused
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.scratch import piecewise
from hybrid_recon.core.splitter import Images, Outcome, Parts, Splitter
from hybrid_recon.ct.evidence import ray_pulls
from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.ct.low_dose.slabs import CtSlabs
from hybrid_recon.ct.parts import Part, blend, empty_volumes
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.dose import lower_dose
from hybrid_recon.ct.softness import excuses
from hybrid_recon.ct.spectral.problem import Bins
from hybrid_recon.engine.slicewise.splitter import reconstruction_of
from hybrid_recon.settings import as_count, as_number


class SlabPart(NamedTuple):
    """Some `energies` of one `cut`, `among` the so many that `bins_of` gives."""

    cut: Part
    energies: range
    among: int
    bins_of: Callable[[Part], Bins]


@dataclass(frozen=True)
class _Solved(Outcome):
    """Its images are (energy, z, y, x), each times its scale. `deviations` are of FBP's noise, over those scales."""

    scales: list[float]
    deviations: list[float]


class Slabs(Splitter[CtScan, SlabPart]):
    """Each problem is a `Slab` of one energy.

    Args:
        slab_slices: see `CtSlabs`.
        keep_every, dose: use only every nth view, and that share of the photons, to try a lighter scan.
    """

    kind = "ct"
    _materials: Sequence[str] = ()

    def __init__(self, slab_slices: int | None = None, keep_every: int = 1, dose: float = 1.0) -> None:
        self._slab_slices = None if slab_slices is None else as_count("slab_slices", slab_slices, 16)
        self._keep_every, self._dose = as_count("keep_every", keep_every), as_number("dose", dose, 1e-4, 1)

    def settings(self) -> dict[str, Any]:
        return {"slab_slices": self._slab_slices, "keep_every": self._keep_every, "dose": self._dose}

    def prepare(self, scan: CtScan) -> CtScan:
        scan = scan.every(self._keep_every) if self._keep_every > 1 else scan
        return lower_dose(scan, CtSlabs(scan).noise, self._dose, np.random.default_rng(0)) if self._dose < 1 else scan

    def split(self, scan: CtScan) -> Parts[SlabPart]:
        slabs, count = CtSlabs(scan, self._slab_slices, self._materials), len(scan.line_integrals)
        note(*slabs.warnings, noise_estimated=slabs.estimated)
        # A slab's energies are made together. It is kept only while some are yet to come, since it may be large.
        bins_of = lru_cache(len(groups := self._groups(count)) > 1)(slabs.bins_of)
        parts = [SlabPart(cut, energies, count, bins_of) for cut in slabs.parts for energies in groups]
        return Parts(parts, len(parts), max(math.prod(cut.geometry.image_shape) for cut in slabs.parts))

    def _groups(self, energies: int) -> list[range]:
        return [range(energy, energy + 1) for energy in range(energies)]

    def pose(self, part: SlabPart) -> Problem:
        return part.bins_of(part.cut)[part.energies.start]

    def assess(self, part: SlabPart, problem: Slab | Bins, x: Tensor, draws: torch.Generator) -> _Solved:
        slabs = [problem] if isinstance(problem, Slab) else problem
        images, fits = Images(*torch.empty(len(Images._fields), len(slabs), *x.shape[-3:])), []
        for index, (given, own) in enumerate(zip(slabs, x.view_as(images.image), strict=True)):
            slab, plain = given.whitened, given.fbp(given.sinogram) if given.crosstalk else given.start
            misfit = slab.misfit(own)
            pulls = ray_pulls(slab.projector, slab.data, misfit, slab.variance, slab.measured, draws)
            for volume, image in zip(images, (own, plain, slab.fbp(misfit), *pulls), strict=True):
                volume[index].copy_(image).mul_(slab.scale)
            fits += _fits(slab, misfit, part.cut, part.energies[index] if part.among > 1 else None)
        return _Solved(images, fits, [slab.scale for slab in slabs], [slab.typical_deviation() for slab in slabs])

    def join(self, scan: CtScan, solved: Iterator[tuple[SlabPart, _Solved]]) -> Reconstruction:
        volumes = empty_volumes(count := len(scan.line_integrals), scan.grid.shape)
        scales, (sums, slabs) = np.ones(count), np.zeros((2, count))
        for part, outcome in solved:
            blend(volumes, part.cut, own := slice(part.energies.start, part.energies.stop), outcome.images)
            scales[own], sums[own], slabs[own] = outcome.scales, sums[own] + outcome.deviations, slabs[own] + 1
            del outcome  # The next slab needs its memory.
        result = reconstruction_of(scan, volumes, _evidence(volumes, torch.from_numpy(scales).float()))
        result.diagnostics["noise"] = float(f"{(sums / slabs).max():.3g}")
        self._add_maps(result, scan, (np.maximum(sums / slabs, 1e-6) * scales).tolist())
        return result

    def _add_maps(self, result: Reconstruction, scan: CtScan, deviations: list[float]) -> None:
        """`deviations` are those of each energy's noise, in 1/mm."""


def _fits(slab: Slab, misfit: Tensor, cut: Part, energy: int | None) -> list[Fit]:
    """Of each slice, where each has its own row of the detector. A cone's rays cross many, so its slab has one."""
    data, variance = slab.data, slab.variance if slab.measured is None else slab.variance * slab.measured
    slices, apart = range(cut.target.start, cut.target.stop), slab.geometry.beam != "cone"

    def residuals(misfit: Tensor) -> Sequence[Residual]:
        rows = [each.times(slab.scale) for each in Residual.by_row(misfit, data, variance, by_level=False)]
        return rows[cut.kept] if apart else [sum(rows, Residual())]

    others = excuses(slab.sinogram, slab.geometry, slab.projector, slab.fbp)
    found = excused(
        residuals(misfit), (residuals(misfit - (e if slab.measured is None else e * slab.measured)) for e in others)
    )
    spans = [(z, z) for z in slices] if apart else [(slices[0], slices[-1])]
    return [Fit(Place.of(*span, energy, "energy"), each) for span, each in zip(spans, found, strict=True)]


def _evidence(volumes: Images, scales: Tensor) -> Evidence:
    """From those of each energy, which have been multiplied by their `scales`."""
    if len(scales) == 1:  # A large scan has no memory for copies.
        return Evidence(volumes.image[0], *(each[0].div_(scales).div_(scales) for each in (volumes.pull, volumes.draw)))
    # A lesion is taken to change each energy by the same share of the object's bulk.
    shares, wanted = (1 / scales)[None], (volumes.image, volumes.pull, volumes.draw)
    x, pull, draw = (piecewise(lambda few: torch.tensordot(shares, few, 1), each)[0] for each in wanted)
    return Evidence(x.div_(len(scales)), pull, draw)
