"""The local check: where the data asks for a small thing that the image lacks, or has too much of."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scratch import large_tensor
from hybrid_recon.evaluation.matching import Matches, matches
from hybrid_recon.operators.blur import FWHM_PER_SIGMA, blur

MOST_SPOTS = 50
_FALSE_SCANS = 0.02  # the chance that noise alone passes the threshold anywhere
_VOXELS_A_TRIAL = 3  # Neighbouring scores are alike, so the independent ones are fewer than the voxels.
_MOST_CANDIDATES = 20_000  # voxels beyond the threshold, of one size in one slab
_MOST_PEAKS = 200  # are looked at, of the same
_TURN = np.arange(16) * np.pi / 8
_FAR_PIXELS = 16
_LEAST_PROMINENCE = 0.55  # of a peak's score; less is part of a line, such as the skin's
# A spot that is in both data and image may be off by so many times what the image's strongest details usually are, and
# at most by that share of its contrast.
_USUAL_ERRORS, _CONTRAST_ERROR = 15, 0.15
_STRONGEST_SHARE, _SAMPLED_SLICES = 0.01, 8
_SLAB_VOXELS, _SLAB_SLICES, _MARGIN = 2**24, 16, 6  # bound the memory


def find_spots(
    evidence: Evidence, grid: ImageGrid, covered: Tensor | None = None
) -> tuple[list[dict[str, Any]], float, Tensor]:
    """The peaks, strongest first; their threshold; and each voxel's strongest score, as float16 like `evidence`."""
    strongest = large_tensor(evidence.pull.shape, torch.float16)
    threshold = -NormalDist().inv_cdf(_FALSE_SCANS / 2 / max(strongest.numel() / _VOXELS_A_TRIAL, 100))
    order = [grid.slice_axis, *(axis for axis in range(3) if axis != grid.slice_axis)]
    voxel_mm = [grid.voxel_mm[2 - axis] for axis in order]
    parts = (evidence.image, evidence.pull, evidence.noise, strongest)
    spots = []
    for frame, volumes in enumerate(zip(*(part.reshape(-1, *grid.shape[::-1]) for part in parts), strict=True)):
        image, pull, noise, joined = (volume.permute(order) for volume in volumes)
        found = []
        for kept, wider in _slabs(*joined.shape):
            for each in matches(image[wider], pull[wider], noise[wider], voxel_mm):
                shape = joined[wider].shape
                scores = interpolate(each.scores[None, None], shape, mode="nearest-exact")[0, 0]
                scores = scores[kept.start - wider.start : kept.stop - wider.start].half()
                joined[kept] = torch.where(scores.abs() > joined[kept].abs(), scores, joined[kept])
                for place, score in _peaks(each, threshold, shape, voxel_mm):
                    place[0] += wider.start
                    nearest = np.rint(place).astype(int).tolist()
                    if kept.start <= nearest[0] < kept.stop and (covered is None or covered.permute(order)[*nearest]):
                        size = {"size_mm": float(f"{each.diameter_mm:.3g}"), "score": round(score, 2)}
                        found.append(grid.place_of(place[np.argsort(order)][::-1]) | size)
                del each, scores  # A large slab has no memory for two sizes at once.
        spots += [spot | ({"frame": frame} if strongest.ndim > 3 else {}) for spot in _apart(found)]
    return sorted(spots, key=lambda spot: -abs(spot["score"]))[:MOST_SPOTS], round(threshold, 2), strongest


def _slabs(slices: int, rows: int, columns: int) -> Iterator[tuple[slice, slice]]:
    """Each one's slices, and the same with a margin."""
    count = math.ceil(slices / max(_SLAB_VOXELS // (rows * columns), _SLAB_SLICES))
    for index in range(count):
        start, stop = index * slices // count, (index + 1) * slices // count
        yield slice(start, stop), slice(max(start - _MARGIN, 0), stop + _MARGIN)


def _peaks(
    matched: Matches, threshold: float, shape: Sequence[int], voxel_mm: Sequence[float]
) -> Iterator[tuple[np.ndarray, float]]:
    """Each one's place in a volume of `shape`, and its score."""
    scores, steps = matched.scores, np.divide(shape, matched.scores.shape)
    places = (scores.abs() > threshold).nonzero()
    places = places[scores[*places.T].abs().argsort(descending=True)[:_MOST_CANDIDATES]]
    reach = matched.diameter_mm / (steps * voxel_mm)
    turn = np.stack([0 * _TURN, np.sin(_TURN), np.cos(_TURN)], 1)
    near, far = (torch.from_numpy(np.rint(turn * radii)).long() for radii in (reach, reach + _FAR_PIXELS / steps))
    last = torch.tensor(scores.shape) - 1
    tolerated = _tolerated_share(matched, reach) if len(places) else 0.0
    for _ in range(_MOST_PEAKS):
        if not len(places):
            return
        peak, score = places[0], float(scores[*places[0]])
        places = places[((places - peak) / torch.from_numpy(reach)).norm(dim=1) > 1]
        if (peak + near < 0).any() or (peak + near > last).any():  # What the image's border cuts fits badly.
            continue
        # Few lines of k-space draw a lesion out, so it may stand out only from further away.
        rings = peak + near, (peak + far).clamp_min(0).minimum(last)
        alone = max(_prominence(scores, peak, ring) / score for ring in rings) > _LEAST_PROMINENCE
        shown = _prominence(matched.image, peak, rings[0]) * float(matched.sensitivity[*peak])
        if alone and abs(score) - tolerated * min(abs(shown), abs(shown + score)) > threshold:
            yield (peak.numpy() + 0.5) * steps - 0.5, score


def _tolerated_share(matched: Matches, diameters: np.ndarray) -> float:
    """Of a visible spot's contrast. It is next to nothing for a method that ends on the data."""
    few = slice(None, None, math.ceil(len(matched.image) / _SAMPLED_SLICES))
    image, widths = matched.image[few], 2 * FWHM_PER_SIGMA * diameters[1:]
    details = ((image - blur(image, [0, *widths])) * matched.sensitivity[few]).abs_().flatten()
    sizes, strongest = details.topk(math.ceil(_STRONGEST_SHARE * len(details)), sorted=False)
    usual = (matched.scores[few].flatten()[strongest].abs() / sizes.clamp_min(1e-20)).median()
    return min(_USUAL_ERRORS * float(usual), _CONTRAST_ERROR)


def _prominence(volume: Tensor, place: Tensor, ring: Tensor) -> float:
    """How far a point stands out from both of its sides, in the direction where that is least. A line's is zero."""
    heights = volume[*place] - volume[*ring.T].view(2, -1).mean(0)
    return float(heights.min().clamp_min(0) + heights.max().clamp_max(0))


def _apart(spots: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A lesion answers to several sizes, and has a ring of the other sign. Its strongest peak stands for all."""
    kept: list[dict[str, Any]] = []
    for spot in sorted(spots, key=lambda spot: -abs(spot["score"])):
        if len(kept) < MOST_SPOTS and all(
            math.dist(spot["position_mm"], other["position_mm"]) > spot["size_mm"] + other["size_mm"] for other in kept
        ):
            kept.append(spot)
    return kept
