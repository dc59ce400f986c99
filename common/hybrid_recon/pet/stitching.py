"""The images of several beds, or of several gates, as one result."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hybrid_recon.core.caution import prefixed
from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.pet.beds import from_bed
from hybrid_recon.pet.series import worst_diagnostics

_IMAGES = ("image", "plain", "residual")
_MOST_APART = 0.15  # of two beds' activities where they overlap
_FEWEST_COUNTS = 2000  # there, to tell


def stitched(results: Sequence[Reconstruction], sensitivities: Sequence[Tensor], grid: ImageGrid) -> Reconstruction:
    """Where beds overlap, each voxel is their mean, weighted by the counts that each gets from it."""

    def summed(images: Sequence[Tensor]) -> Tensor:
        parts = (from_bed(image, grid, each.grid) for image, each in zip(images, results, strict=True))
        return sum(parts, next(parts))

    def mean(images: Sequence[Tensor]) -> Tensor:
        return (summed([x * weight for x, weight in zip(images, sensitivities, strict=True)]) / total).nan_to_num_(0)

    total, first = summed(sensitivities), results[0]
    image, plain, residual = (mean([getattr(each, name) for each in results]) for name in _IMAGES)
    pulls = (summed([getattr(each.evidence, name) for each in results]) for name in ("pull", "noise"))
    seen = total.flatten(1).any(1)
    return replace(
        first,
        image=image,
        grid=grid,
        plain=plain,
        residual=residual,
        diagnostics=worst_diagnostics(results),
        warnings=[*_own_warnings(results), *_disagreements(results, sensitivities, grid)],
        maps={name: mean([each.maps[name] for each in results]) for name in first.maps},
        figures=[
            replace(figure, title=f"{figure.title} in bed {number}")
            for number, each in enumerate(results, 1)
            for figure in each.figures
        ],
        covered=None if seen.all() else seen[:, None, None].expand_as(image).contiguous(),
        evidence=Evidence(image, *pulls),
    )


def stacked(gates: Sequence[Reconstruction]) -> Reconstruction:
    """Along a first axis, which is not one of time. Any figures are the last gate's."""
    images: dict[str, Any] = {name: torch.stack([getattr(gate, name) for gate in gates]) for name in _IMAGES}
    return replace(
        gates[-1],
        **images,
        diagnostics=worst_diagnostics(gates),
        warnings=[warning for gate in gates for warning in gate.warnings],
        maps={name: torch.stack([gate.maps[name] for gate in gates]) for name in gates[0].maps},
        evidence=Evidence.joined([gate.evidence for gate in gates], torch.stack),
    )


def _own_warnings(results: Sequence[Reconstruction]) -> Iterator[str]:
    """One that not all beds have names its bed."""
    for number, result in enumerate(results, 1):
        for warning in result.warnings:
            yield warning if all(warning in each.warnings for each in results) else prefixed(f"Bed {number}: ", warning)


def _disagreements(
    results: Sequence[Reconstruction], sensitivities: Sequence[Tensor], grid: ImageGrid
) -> Iterator[str]:
    for pair in itertools.combinations(range(len(results)), 2):
        weights = [from_bed(sensitivities[bed], grid, results[bed].grid) for bed in pair]
        shared = weights[0].minimum(weights[1])
        first, second = (
            float(
                (
                    from_bed(results[bed].plain * sensitivities[bed], grid, results[bed].grid)
                    * (shared / weight).nan_to_num_(0)
                ).sum()
            )
            for bed, weight in zip(pair, weights, strict=True)
        )
        if max(first, second) > _FEWEST_COUNTS and abs(first - second) > _MOST_APART * (first + second) / 2:
            yield (
                f"Where they overlap, bed {pair[1] + 1} has {second / max(first, 1):.2f} times the activity of bed "
                f"{pair[0] + 1}. Check their `centre_mm`, `start_s` and `duration_s`."
            )
