"""A scan along any trajectory, block by block."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.method import note
from hybrid_recon.core.residual import Fit, Place, Residual
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.core.splitter import Images, Outcome, Parts, Splitter
from hybrid_recon.mri.calibration.coils import mix_coils
from hybrid_recon.mri.calibration.phase import reference_coil
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.trajectory.block import Block
from hybrid_recon.mri.trajectory.conversions import of_spokes
from hybrid_recon.mri.trajectory.problem import TrajectoryProblem, volume_rss
from hybrid_recon.mri.trajectory.scan import TrajectoryScan, voxels_of
from hybrid_recon.mri.undersampling import Undersampling
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.settings import as_count, as_flag


class _Part(NamedTuple):
    scan: TrajectoryScan
    block: Block


@dataclass(frozen=True)
class _Solved(Outcome):
    phase: Tensor | None


class Trajectories(Splitter[TrajectoryScan, _Part]):
    """Each problem is a `SenseProblem` with images (1, z, y, x). It takes radial scans too.

    Args:
        virtual_coils: the most channels that coil compression keeps.
        complex: also gives the phase that one virtual coil sees.
        undersampling: leaves readouts out first.
    """

    kind = "mri_trajectory"

    def __init__(
        self, virtual_coils: int = 20, complex: bool | str = False, undersampling: Undersampling | None = None
    ) -> None:
        self._undersampling = undersampling or Undersampling()
        self._coils, self._complex = as_count("virtual_coils", virtual_coils), as_flag("complex", complex)

    def settings(self) -> dict[str, Any]:
        return {"virtual_coils": self._coils}

    def adopt(self, scan: Scan) -> Scan:
        return of_spokes(scan) if isinstance(scan, RadialScan) else scan

    def prepare(self, scan: TrajectoryScan) -> TrajectoryScan:
        return scan.undersampled(self._undersampling.of_readouts) if self._undersampling else scan

    def split(self, scan: TrajectoryScan) -> Parts[_Part]:
        return Parts((_Part(scan, block) for block in scan.blocks), len(scan.blocks), voxels_of(scan))

    def pose(self, part: _Part) -> TrajectoryProblem:
        return part.scan.problem_of(part.block, self._coils)

    def direct(self, part: _Part, draws: torch.Generator) -> _Solved:
        """The gridded image, which has no verdict of its own to earn."""
        plain = self._gridded(part.block.kspace, problem := self.pose(part))
        images = Images(plain, plain, *torch.zeros(3, *plain.shape))
        return _Solved(images, [], self._phase(part, problem, problem.start))

    def assess(self, part: _Part, problem: TrajectoryProblem, x: Tensor, draws: torch.Generator) -> _Solved:
        (scan, block), path = part, problem.trajectory
        note(*problem.warnings, virtual_coils=len(problem.kspace), acceleration=round(path.acceleration, 2))
        misfit = problem.misfit(x).cpu()
        variance = problem.sample_deviation**2 * len(misfit) * float(path.weights.sum())
        residual = Residual.of(misfit, problem.data.cpu(), variance).times(problem.scale)
        frame, first, last = block.frame if scan.frames > 1 else None, min(block.slices), max(block.slices)
        name = "" if last - first < len(block.slices) else f"slices {' and '.join(map(str, block.slices))}"
        left = volume_rss(path.gridded(mix_coils(problem.unmixing, misfit) / path.weights.sqrt()))
        pulls = problem.pulls(x, draws).cpu() / problem.gain / block.unit**2
        images = Images(x[0].abs().cpu() * problem.gain, self._gridded(block.kspace, problem), left, *pulls)
        return _Solved(images, [Fit(Place.of(first, last, frame, name=name), residual)], self._phase(part, problem, x))

    def _gridded(self, kspace: Tensor, problem: TrajectoryProblem) -> Tensor:
        return volume_rss(problem.trajectory.gridded(kspace))

    def _phase(self, part: _Part, problem: TrajectoryProblem, x: Tensor) -> Tensor | None:
        if not self._complex:
            return None
        coil = reference_coil(part.scan.blocks[0].kspace)
        return (mix_coils(coil[None], problem.scanner_maps) * x.cpu())[0].angle()

    def join(self, scan: TrajectoryScan, solved: Iterator[tuple[_Part, _Solved]]) -> Reconstruction:
        volumes, judged = torch.zeros(len(Images._fields) + self._complex, scan.frames, *scan.grid.shape[::-1]), False
        for (_, block), outcome in solved:
            own = [each * block.unit for each in outcome.images] + [outcome.phase] * self._complex
            volumes[:, block.frame, list(block.slices)] = resize_centred(torch.stack(own), volumes.shape[-2:])  # type: ignore[arg-type]
            judged |= bool(outcome.fits)
        image, plain, residual, pull, draw, *phase = volumes.squeeze(1)
        result = Reconstruction(image, scan.grid, plain, residual, phase=phase[0] if phase else None)
        result.evidence = Evidence(image, pull, draw) if judged else None
        return result
