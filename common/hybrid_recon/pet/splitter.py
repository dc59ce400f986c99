"""A PET scan, whole, or by its frames, gates or beds."""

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
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.pet.acquisition import acquisition_of, acquisition_of_beds
from hybrid_recon.pet.beds import BedScan, first_slice
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.series import frame_times, joined
from hybrid_recon.pet.stitching import stacked, stitched
from hybrid_recon.pet.tissue import Tissue
from hybrid_recon.settings import as_list, as_number


class _Part(NamedTuple):
    """`span` is a frame's start and duration in seconds, and `frame` the number of one of several frames or gates.

    `bed` is the number of one of several beds, from 1, and `slices` the first and last that it fills of the image.
    """

    scan: PetScan
    span: tuple[float, float] | None = None
    frame: int | None = None
    bed: int | None = None
    slices: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class _Solved(Outcome):
    """`facts` is the frame's scan without its sinograms, which are as large as the whole scan's.

    A bed also has its `sensitivity`, (z, y, x).
    """

    facts: PetScan
    diagnostics: dict[str, Any]
    sensitivity: Tensor | None


class Frames(Splitter[PetScan | BedScan, _Part]):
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

    def prepare(self, scan: PetScan | BedScan) -> PetScan | BedScan:
        return scan if self._seconds is None else scan.first(self._seconds)

    def split(self, scan: PetScan | BedScan) -> Parts[_Part]:
        if self._frames and (isinstance(scan, BedScan) or scan.gates):
            raise InputError("has `beds` or `gates`, so it cannot also be cut into `frames`")
        if isinstance(scan, BedScan):
            firsts, more = (
                [round(first_slice(scan.grid, bed.grid)) for bed in scan.beds],
                scan.beds[0].grid.shape[2] - 1,
            )
            parts = [_Part(bed, bed=at + 1, slices=(firsts[at], firsts[at] + more)) for at, bed in enumerate(scan.beds)]
        elif scan.gates:
            check_size((len(scan.gates), *scan.grid.shape), 32)
            parts = [_Part(scan, frame=gate) for gate in range(len(scan.gates))]
        else:
            spans: Sequence[tuple[float, float] | None] = frame_times(scan, self._frames) if self._frames else [None]
            parts = [_Part(scan, span, frame if len(spans) > 1 else None) for frame, span in enumerate(spans)]
        return Parts(parts, len(parts), math.prod(parts[0].scan.grid.shape) + parts[0].scan.counts.numel() // 4)

    def pose(self, part: _Part) -> Emission:
        """Scatter is estimated from the counts that are kept, as it would be in a shorter scan."""
        scan = part.scan if part.span is None else part.scan.frame(*part.span)
        scan = scan.gate(part.frame) if scan.gates and part.frame is not None else scan
        return Emission(scan.thinned(self._fraction).with_scatter())

    def assess(self, part: _Part, problem: Emission, x: Tensor, draws: torch.Generator) -> _Solved:
        scan, x = problem.scan, x * problem.seen()
        found = problem.assess(x, draws)
        images = Images(*map(problem.cropped, (x, problem.first_image, found.update, found.pull, found.draw)))
        diagnostics = {
            "expected_over_measured": found.expected / scan.prompts if scan.prompts else 1.0,
            "prompts": round(scan.prompts),
            "count_noise": Tissue.of(images.image, scan.geometry).count_noise(scan.prompts),
            "voxel_size_mm": max(scan.geometry.voxel_mm),
        }
        if scan.scatter is not None:
            diagnostics |= {"scatter_fraction": scan.scatter.fraction, "scatter_scale": scan.scatter.scale}
        diagnostics |= {name: value for name, value in scan.facts.items() if name == "activity_outside_attenuation"}
        if part.bed is not None:
            fits = [Fit(Place.of(*part.slices, name=f"bed {part.bed}"), sum(found.rows, Residual()))]
        elif scan.geometry.beam == "parallel":
            fits = [Fit(Place.of(z, z, part.frame), row) for z, row in enumerate(found.rows)]
        else:  # Oblique lines cross many slices.
            fits = [Fit(Place.of(0, len(x) - 1, part.frame), sum(found.rows, Residual()))]
        sensitivity = None if part.bed is None else problem.cropped(problem.sensitivity() * problem.seen())
        dropped: dict[str, Any] = dict.fromkeys(("counts", "efficiency", "background"), torch.zeros(()))
        dropped |= dict.fromkeys(("read_first", "read_frame", "scatter_model", "added"))
        return _Solved(images, fits, replace(scan, gates=(), **dropped), diagnostics, sensitivity)

    def join(self, scan: PetScan | BedScan, solved: Iterator[tuple[_Part, _Solved]]) -> Reconstruction:
        parts, outcomes = zip(*solved, strict=True)
        results, facts = [*map(_reconstruction_of, outcomes)], [each.facts for each in outcomes]
        if isinstance(scan, BedScan):
            result = stitched(results, [each.sensitivity for each in outcomes], scan.grid)
            result.acquisition = acquisition_of_beds(facts)
            return result
        if scan.gates:
            result = stacked(results)
            result.diagnostics["gate_durations_s"] = [each.duration_s for each in facts]
        else:
            spans = [part.span for part in parts if part.span]
            result = joined(results, spans, scan.start_s) if len(spans) > 1 else results[0]
            if spans and (rest := (scan.duration_s or 0) - sum(spans[-1])) > 0.01 * spans[-1][1]:
                result.warnings.append(f"The last {rest:g} s are in no frame.")
        result.acquisition = acquisition_of(facts, scan.gates)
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
