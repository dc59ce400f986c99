"""What sparse-view CT and radial MRI share: each problem is a `Slice`."""

from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from hybrid_recon.core.evidence import Evidence, along_phase
from hybrid_recon.core.projections import ProjectionScan
from hybrid_recon.core.residual import Fit, Residual, excused
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.slices import Slice
from hybrid_recon.core.splitter import Images, Outcome, Splitter
from hybrid_recon.settings import as_count, as_flag

_Scan = TypeVar("_Scan", bound=ProjectionScan)
_Part = TypeVar("_Part")


class Slicewise(Splitter[_Scan, _Part]):
    """Each part has a `place`.

    Args:
        keep_every: uses only every nth view, to try a sparser scan than the one that was made.
        complex: also keeps the phase, where there is one.
    """

    def __init__(self, keep_every: int = 1, complex: bool | str = False) -> None:
        self._keep_every, self._complex = as_count("keep_every", keep_every), as_flag("complex", complex)

    def settings(self) -> dict[str, Any]:
        return {"keep_every": self._keep_every} | ({"complex": True} if self._complex else {})

    def prepare(self, scan: Any) -> Any:
        return scan.every(self._keep_every) if self._keep_every > 1 else scan

    def assess(self, part: Any, problem: Slice, x: Tensor, draws: torch.Generator) -> Outcome:
        plain, problem = problem.start, problem.whitened
        misfit, variance = problem.misfit(x), problem.noise.deviation**2 * problem.data.numel()

        def lenient() -> Iterator[list[Residual]]:
            for excuse in problem.views.excuses(problem.data):
                excuse = excuse if problem.measured is None else excuse * problem.measured
                yield [Residual.of(misfit - excuse, problem.data, variance)]

        (residual,) = excused([Residual.of(misfit, problem.data, variance)], lenient())
        images = (
            x,
            plain,
            problem.views.fbp(misfit),
            *along_phase(x, problem.views.pulls(problem, misfit, draws)),
        )
        return Outcome(Images(*(each.cpu() for each in images)), [Fit(part.place, residual)])


def reconstruction_of(scan: ProjectionScan, volumes: Images, evidence: Evidence | None = None) -> Reconstruction:
    """From real `volumes` (frame, z, y, x), before they are in the units of the output."""
    image, plain, residual, *pulls = (each.squeeze(0) for each in volumes)
    images = scan.to_output(image), scan.grid, scan.to_output(plain), scan.to_output(residual, difference=True).abs_()
    diagnostics = {"sparsity": round(scan.sparsity, 2)}
    return Reconstruction(*images, diagnostics, units=scan.units, evidence=evidence or Evidence(image, *pulls))
