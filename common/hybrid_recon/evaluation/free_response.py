"""Lesions found against false spots. Images are (z, y, x), as shares of typical tissue, with air at 0.

A spot is a peak, bright or dark, of an image's error once that is smoothed within each slice.
"""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from hybrid_recon.evaluation.comparison import as_text, markdown
from hybrid_recon.formats.files import replacing
from hybrid_recon.operators.blur import FWHM_PER_SIGMA, blur

PLAIN_SPOT = 0.07  # 70 HU in CT
SOFT_TISSUE = 0.85, 1.25
_SIGMA_PIXELS = 1.2
_EVEN_RANGE = 0.1  # the most that even tissue varies within five pixels
FALSE_SPOTS = (0.25, 0.5, 1, 2, 4, 8)  # a slice: the points of the curve


def smoothed(image: Tensor) -> Tensor:
    return blur(image, [0, *[_SIGMA_PIXELS * FWHM_PER_SIGMA] * 2])


def local_range(truth: Tensor) -> Tensor:
    """The largest less the smallest value within 5 × 5 pixels, without the image's own grain."""
    smooth = smoothed(truth)
    return max_pool2d(smooth, 5, 1, 2) + max_pool2d(-smooth, 5, 1, 2)


def even_tissue(truth: Tensor, values: tuple[float, float] = SOFT_TISSUE) -> Tensor:
    """Where a spot would be taken for a lesion: in tissue of those `values`, away from edges."""
    smooth = smoothed(truth)
    return (smooth > values[0]) & (smooth < values[1]) & (local_range(truth) < _EVEN_RANGE)


def spots(error: Tensor, even: Tensor) -> Tensor:
    """The height of each one that lies in `even` tissue."""
    heights = smoothed(error).abs()
    return heights[even & (heights == max_pool2d(heights, 5, 1, 2))]


def lesion_spots(error: Tensor, lesions: Tensor) -> Tensor:
    """The height of the spot in each of `lesions` (lesion, z, y, x), given the image less the healthy truth."""
    heights, found = smoothed(error), []
    for lesion in lesions:
        found.append((heights * lesion.sum().sign())[lesion.abs() >= lesion.abs().max() / 2].max())
    return torch.stack(found) if found else torch.zeros(0)


@dataclass(frozen=True)
class FreeResponse:
    """The heights of the spots that are `false`, in so many healthy `slices`, and of those in lesions."""

    false: np.ndarray = field(default_factory=lambda: np.zeros(0))
    true: np.ndarray = field(default_factory=lambda: np.zeros(0))
    slices: int = 0

    @classmethod
    def of(cls, healthy: Tensor, lesioned: Tensor, lesions: Tensor, even: Tensor) -> "FreeResponse":
        """From the images of twin scans, each less the healthy truth."""
        false, true = spots(healthy, even), lesion_spots(lesioned, lesions)
        return cls(false.numpy(), true.numpy(), int(even.flatten(1).any(1).sum()))

    @classmethod
    def pooled(cls, parts: Iterable["FreeResponse"]) -> "FreeResponse":
        false, true, slices = zip(*((each.false, each.true, each.slices) for each in (cls(), *parts)), strict=True)
        return cls(np.concatenate(false), np.concatenate(true), sum(slices))

    def false_spots(self, height: float = PLAIN_SPOT) -> float:
        """How many a slice are over `height`."""
        return float((self.false > height).sum() / max(self.slices, 1))

    def found(self, false_spots: float) -> float:
        """The share of the lesions that stand higher than all but so many false spots a slice."""
        allowed, ranked = int(false_spots * self.slices), np.sort(self.false)[::-1]
        height = ranked[allowed] if allowed < len(ranked) else 0.0
        return float(np.mean(self.true > height)) if len(self.true) else 0.0


def write_curves(folder: Path, name: str, responses: Mapping[tuple[str, str, str], FreeResponse]) -> str:
    """Writes the curve of each case, condition and method to `name`.csv, and returns a table of all cases pooled."""
    columns = ["false_spots", "found_percent", *(f"found_at_{count:g}" for count in FALSE_SPOTS)]
    pooled: dict[tuple[str, ...], list[FreeResponse]] = {}
    with replacing(folder / f"{name}.csv") as path, path.open("w", newline="", encoding="utf-8") as file:
        (writer := csv.writer(file)).writerow(["case", "condition", "method", "slices", "lesions", *columns])
        for (case, *labels), response in responses.items():
            writer.writerow([as_text(case), *labels, response.slices, len(response.true), *_points(response)])
            pooled.setdefault(tuple(labels), []).append(response)
        rows = [["Condition", "Method", "False spots", "Found", *(f"at {count:g}" for count in FALSE_SPOTS)]]
        for key, parts in pooled.items():
            false, *found = _points(whole := FreeResponse.pooled(parts))
            writer.writerow(["all", *key, whole.slices, len(whole.true), false, *found])
            rows.append([*key, f"{false:.2f}", *(f"{each:.0f}" for each in found)])
    return markdown(rows) + (
        f"\nFalse spots a slice, and the percent of lesions found, that stand out by {PLAIN_SPOT:.0%} of the tissue;"
        " then the percent found at so many false spots a slice.\n"
    )


def _points(response: FreeResponse) -> Sequence[float]:
    curve = [100 * response.found(count) for count in FALSE_SPOTS]
    return [
        response.false_spots(),
        100 * float((response.true > PLAIN_SPOT).sum() / max(len(response.true), 1)),
        *curve,
    ]
