"""A PET scan, whole or frame by frame."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.residual import Fit, Place, Residual
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.splitter import Images, Outcome, Parts, Splitter
from hybrid_recon.pet.acquisition import acquisition_of
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.series import frame_times, joined
from hybrid_recon.settings import as_list, as_number


class _Part(NamedTuple):
    """`span` is a frame's start and duration in seconds, and `frame` its number if there are several."""

    scan: PetScan
    span: tuple[float, float] | None
    frame: int | None


@dataclass(frozen=True)
class _Solved(Outcome):
    """`facts` is the frame's scan without its sinograms, which are as large as the whole scan's."""

    facts: PetScan
    diagnostics: dict[str, Any]


class Frames(Splitter[PetScan, _Part]):
    """Each problem is an `Emission`.

    Args:
        seconds, fraction: use only the start of the scan, and then only that share of its counts.
        frames: cuts list mode into frames of so many seconds, or of each of these lengths in turn.
    """

    kind = "pet"

    def __init__(
        self, seconds: float | None = None, fraction: float = 1.0, frames: float | Sequence[float] | None = None
    ) -> None:
        self._fraction = as_number("fraction", fraction, 1e-6, 1)
        self._seconds = None if seconds is None else as_number("seconds", seconds, 1e-3)
        self._frames = [] if frames is None else [as_number("frames", length, 1e-3) for length in as_list(frames)]

    def settings(self) -> dict[str, Any]:
        frames = {"frames": self._frames} if self._frames else {}
        return {"seconds": self._seconds or "all", "fraction": self._fraction, **frames}

    def prepare(self, scan: PetScan) -> PetScan:
        return scan if self._seconds is None else scan.first(self._seconds)

    def split(self, scan: PetScan) -> Parts[_Part]:
        spans: Sequence[tuple[float, float] | None] = frame_times(scan, self._frames) if self._frames else [None]
        parts = [_Part(scan, span, frame if len(spans) > 1 else None) for frame, span in enumerate(spans)]
        return Parts(parts, len(parts), math.prod(scan.grid.shape) + scan.counts.numel() // 4)

    def pose(self, part: _Part) -> Emission:
        """Scatter is estimated from the counts that are kept, as it would be in a shorter scan."""
        scan = part.scan if part.span is None else part.scan.frame(*part.span)
        return Emission(scan.thinned(self._fraction).with_scatter())

    def assess(self, part: _Part, problem: Emission, x: Tensor, draws: torch.Generator) -> _Solved:
        scan, x = problem.scan, x * problem.seen()
        found = problem.assess(x, draws)
        images = Images(*map(problem.cropped, (x, problem.first_image, found.update, found.pull, found.draw)))
        tissue = int((images.image > 0.1 * images.image.square().sum() / images.image.sum()).sum())
        diagnostics = {
            "expected_over_measured": found.expected / scan.prompts if scan.prompts else 1.0,
            "prompts": round(scan.prompts),
            "count_noise": (tissue / scan.prompts) ** 0.5 if scan.prompts else 0.0,
            "voxel_size_mm": max(scan.geometry.voxel_mm),
        }
        if scan.scatter is not None:
            diagnostics |= {"scatter_fraction": scan.scatter.fraction, "scatter_scale": scan.scatter.scale}
        diagnostics |= {name: value for name, value in scan.facts.items() if name == "activity_outside_attenuation"}
        if scan.geometry.beam == "parallel":
            fits = [Fit(Place.of(z, z, part.frame), row) for z, row in enumerate(found.rows)]
        else:  # Oblique lines cross many slices.
            fits = [Fit(Place.of(0, len(x) - 1, part.frame), sum(found.rows, Residual()))]
        dropped: dict[str, Any] = dict.fromkeys(("counts", "efficiency", "background"), torch.zeros(()))
        dropped |= dict.fromkeys(("read_first", "read_frame", "scatter_model", "added"))
        return _Solved(images, fits, replace(scan, **dropped), diagnostics)

    def join(self, scan: PetScan, solved: Iterator[tuple[_Part, _Solved]]) -> Reconstruction:
        parts, outcomes = zip(*solved, strict=True)
        spans, results = [part.span for part in parts if part.span], [*map(_reconstruction_of, outcomes)]
        result = joined(results, spans, scan.start_s) if len(spans) > 1 else results[0]
        if spans and (rest := (scan.duration_s or 0) - sum(spans[-1])) > 0.01 * spans[-1][1]:
            result.warnings.append(f"The last {rest:g} s are in no frame.")
        result.acquisition = acquisition_of([each.facts for each in outcomes])
        return result


def _reconstruction_of(frame: _Solved) -> Reconstruction:
    scan, (image, plain, residual, *pulls) = frame.facts, frame.images
    return Reconstruction(
        image,
        scan.grid,
        plain,
        residual,
        frame.diagnostics,
        scan.warnings + ["The scan has no counts, so the image is empty."] * (not frame.diagnostics["prompts"]),
        units="Bq/mL" if scan.calibrated else "",
        maps={"suv": image / scan.bq_per_g} if scan.calibrated and scan.bq_per_g else {},
        map_units="g/mL",
        figures=[] if scan.scatter is None else [scan.scatter.figure],
        evidence=Evidence(image, *pulls),
    )
