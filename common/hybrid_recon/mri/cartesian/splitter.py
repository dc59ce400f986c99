"""A Cartesian MRI scan, plane by plane."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.method import note
from hybrid_recon.core.residual import Fit, Place, Residual, inner
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.splitter import Group, Images, Outcome, Parts, Splitter, overlapping, runs
from hybrid_recon.evaluation.fidelity import ghost_energy
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.line_order import has_misplaced_lines
from hybrid_recon.mri.cartesian.phase import PlanePhases
from hybrid_recon.mri.cartesian.problem import Plane, SenseProblem
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.cartesian.steadying import steadied
from hybrid_recon.mri.undersampling import Undersampling
from hybrid_recon.operators.coils import plain_image
from hybrid_recon.settings import as_flag

_MOST_FRAMES, _MOST_PLANES = 6, 12  # that a group owns


class _Part(NamedTuple):
    plane: Plane
    place: Place | None


@dataclass(frozen=True)
class _Solved(Outcome):
    """`kspace` is that of the image, if its phase is wanted. The rest is on the scanner's scale."""

    kspace: Tensor | None
    energy: float
    ghost: float
    noise: float | None


class Planes(Splitter[CartesianScan, _Part]):
    """Each problem is a `SenseProblem`. The image is the root-sum-of-squares of the coil images that x implies.

    Args:
        calibration: makes each plane's problem.
        keep_measured: fill only the gaps of k-space from x. What the coil maps miss then still shows, and a fully
            sampled scan gives exactly its plain image. Without it, the measured samples are denoised too.
        complex: also finds the image's phase; see `PlanePhases`.
        correct_motion: first undoes one movement in each 2D slice; see `steadied`.
        undersampling: leaves samples out before all else.
        together: offers a `joint` method the frames of a plane, if they measure different samples; or else the
            neighbouring planes of a 3D scan.
    """

    kind = "mri"

    def __init__(
        self,
        calibration: Calibration | None = None,
        keep_measured: bool | str = True,
        complex: bool | str = False,
        correct_motion: bool | str = False,
        undersampling: Undersampling | None = None,
        together: bool | str = True,
    ) -> None:
        self._together = as_flag("together", together)
        self._undersampling = undersampling or Undersampling()
        self.calibration, self._complex = calibration or Calibration(), as_flag("complex", complex)
        self._keep_measured = as_flag("keep_measured", keep_measured)
        self._correct_motion = as_flag("correct_motion", correct_motion)

    def settings(self) -> dict[str, Any]:
        own = {"keep_measured": self._keep_measured, **vars(self.calibration), **self._undersampling.settings()}
        own |= {"correct_motion": True} if self._correct_motion else {}
        own |= {} if self._together else {"together": False}
        return own | ({"complex": True} if self._complex else {})

    def other_inputs(self) -> list[Path]:
        return self._undersampling.files()

    def prepare(self, scan: CartesianScan) -> CartesianScan:
        if self._undersampling:
            scan = scan.undersampled(self._undersampling.of_grid)
            note(acceleration=round(scan.acceleration, 2))
        return steadied(scan) if self._correct_motion else scan

    def split(self, scan: CartesianScan) -> Parts[_Part]:
        parts = (_Part(plane, scan.place_of(plane)) for plane in scan.planes())
        return Parts(parts, scan.plane_count, scan.plane_voxels)

    def groups(self, scan: CartesianScan) -> Parts[Group[_Part]] | None:
        frames, parts = len(scan.mask), iter(self.split(scan).items)
        depth, measured = scan.plane_count // frames, [mask for mask in scan.mask if mask.any()]
        if self._together and not all(torch.equal(mask, measured[0]) for mask in measured):
            owned = runs(frames, _MOST_FRAMES)
            volumes = overlapping((list(itertools.islice(parts, depth)) for _ in range(frames)), owned)
            groups = (_turned_alike(each, own) for run, own in volumes for each in zip(*run, strict=True))
            return Parts(groups, len(owned) * depth, scan.plane_voxels * (len(owned[-1]) + 2))
        if self._together and scan.volumetric and depth > 1:
            owned = runs(depth, _MOST_PLANES)
            groups = (group for _ in range(frames) for group in overlapping(itertools.islice(parts, depth), owned))
            return Parts(groups, len(owned) * frames, scan.plane_voxels * (len(owned[-1]) + 2))
        return None

    def has_data(self, part: _Part) -> bool:
        return bool(part.plane.kspace.any())

    def pose(self, part: _Part) -> SenseProblem:
        return self.calibration(part.plane)

    def image_of(self, plane: Plane, estimate: Tensor) -> Tensor:
        """(row, column), from a method's estimate of all of its k-space."""
        return plane.completed_image(estimate) if self._keep_measured else plain_image(estimate)

    def direct(self, part: _Part, draws: torch.Generator) -> _Solved:
        """The zero-filled image needs no calibration."""
        return self._solved(part, part.plane.kspace, torch.zeros(2, *part.plane.mask.shape), 0.0, None)

    def assess(self, part: _Part, problem: SenseProblem, x: Tensor, draws: torch.Generator) -> _Solved:
        note(*problem.warnings, virtual_coils=len(problem.kspace), map_sets=len(problem.maps))
        written = x + problem.descent(x) if self._keep_measured else x
        pulls, ghost = problem.pulls(written, draws).cpu() / problem.gain, ghost_energy(x[1:]) * problem.scale**2
        return self._solved(part, problem.predict(x), pulls, ghost, problem.noise.deviation * problem.scale)

    def _solved(self, part: _Part, estimate: Tensor, pulls: Tensor, ghost: float, noise: float | None) -> _Solved:
        plane, image = part.plane, self.image_of(part.plane, estimate)
        misfit, energy = (plane.kspace - estimate) * plane.mask, inner(image, image)
        residual = Residual.of(misfit, plane.kspace, (noise or 0) ** 2 * len(misfit) * int(plane.mask.sum()))
        signs = {"ghost_share": (ghost / (energy or 1)) ** 0.5, "misplaced_lines": has_misplaced_lines(plane)}
        kspace = (plane.completed(estimate) if self._keep_measured else estimate) if self._complex else None
        images = Images(image, plain_image(plane.kspace), plain_image(misfit), *pulls)
        return _Solved(images, [Fit(part.place, residual, signs)], kspace, energy, ghost, noise)

    def join(self, scan: CartesianScan, solved: Iterator[tuple[_Part, _Solved]]) -> Reconstruction:
        volumes = Images(*torch.empty(len(Images._fields), *scan.mask.shape))
        phases, phase = (PlanePhases(scan), torch.empty(scan.mask.shape)) if self._complex else (None, None)
        noises, energy, ghost, misplaced = [], 0.0, 0.0, 0.0
        for (plane, _), outcome in solved:
            for image, volume in zip(outcome.images, volumes, strict=True):
                scan.paste(plane, image, volume)
            if phases is not None and phase is not None and outcome.kspace is not None:
                scan.paste(plane, phases(plane, outcome.kspace), phase)
            noises += [] if outcome.noise is None else [outcome.noise]
            energy, ghost, (fit,) = energy + outcome.energy, ghost + outcome.ghost, outcome.fits
            misplaced += fit.residual.data * (1 if fit.diagnostics["misplaced_lines"] else -1)
        image, plain, residual, *pulls = map(scan.on_grid, volumes)
        result = Reconstruction(image, scan.grid, plain, residual, {"misplaced_lines": True} if misplaced > 0 else {})
        result.phase = None if phase is None else scan.on_grid(phase)
        if noises:
            result.evidence = Evidence(image, *pulls)
            result.diagnostics["noise_deviation"] = float(np.median(noises))
            result.diagnostics["ghost_share"] = (ghost / (energy or 1)) ** 0.5
        return result


def _turned_alike(parts: Sequence[_Part], own: range) -> Group[_Part]:
    """All as the sparsest is, which has most need of its skipped lines as columns."""
    sparsest = min((part.plane for part in parts), key=lambda plane: int(plane.mask.sum()) or plane.mask.numel())
    planes = (part.plane if part.plane.transposed == sparsest.transposed else part.plane.turned() for part in parts)
    return Group([_Part(plane, part.place) for plane, part in zip(planes, parts, strict=True)], own)
