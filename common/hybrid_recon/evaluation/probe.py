"""What would survive: virtual lesions are added to a scan's own measurements, which are then reconstructed again."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.balls import Ball, position_mm
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.evaluation.verification import baseline_settings
from hybrid_recon.operators.blur import blur
from hybrid_recon.settings import as_flag, as_list, as_number, choose

_PIXELS = (3, 5, 9)  # the diameters, unless they are given
_SHARES = {"ct": 0.05, "pet": 2.0}  # of the usual tissue's value
_MRI_SHARE = 0.3
_TISSUE = 0.4  # of that value; less is air, lung or background
_BONE = 1.2  # times water in CT, or times the usual tissue if water is not known
_INSIDE = 0.97  # of a lesion and its margin must be tissue; noise takes a few voxels out
_LARGEST = 1e30
_MOST_LESIONS, _MOST_LAYERS = 90, 5
_APART = 3.5  # diameters of the largest, so that no lesion's image reaches another


class Probe:
    """Measures how much of a small lesion's contrast a method keeps, beside its baseline.

    Args:
        enabled: whether to; a place, a size or a contrast turns it on too.
        baseline: the name, in `methods`, of the classical method.
        at: the place of a single lesion, in LPS millimetres. By default they are spread over the tissue.
        sizes_mm: their diameters.
        contrast: in the image's units, and negative for a dark lesion.
    """

    def __init__(
        self,
        enabled: bool | str,
        baseline: str,
        methods: Mapping[str, Any],
        at: Sequence[float] | None = None,
        sizes_mm: float | Sequence[float] | None = None,
        contrast: float | None = None,
    ) -> None:
        self._at = None if at is None else [as_number("probe_at", value, -_LARGEST) for value in as_list(at)]
        if self._at is not None and len(self._at) != 3:
            raise SettingError(f"probe_at must be [x, y, z] in LPS millimetres, not {at}")
        self._sizes = [as_number("probe_mm", size, 1e-6) for size in as_list([] if sizes_mm is None else sizes_mm)]
        self._contrast = None if contrast is None else as_number("probe_contrast", contrast, -_LARGEST)
        if self._contrast == 0:
            raise SettingError("probe_contrast must not be 0")
        self.enabled = as_flag("probe", enabled) or any((self._at, self._sizes, self._contrast))
        self._name, self.baseline = baseline, choose("baseline", baseline, methods) if self.enabled else None

    def settings(self) -> dict[str, Any]:
        given = {"probe_at": self._at, "probe_mm": self._sizes, "probe_contrast": self._contrast}
        own = {"probe": True, **{key: value for key, value in given.items() if value}}
        return own | baseline_settings(self._name, self.baseline) if self.enabled else {}

    def __call__(
        self, scan: Scan, result: Reconstruction, own: Callable[[Scan], Tensor], baseline: Callable[[Scan], Tensor]
    ) -> dict[str, Any] | None:
        """The `probe` of `report.json`, or None if the image has no tissue. The two functions give images."""
        grid, image = result.grid, result.image.reshape(-1, *result.grid.shape[::-1])
        in_hu = result.units == "HU"
        tissue, levels = _tissue(image + 1000 * in_hu, result.covered, scan.kind == "ct", 1000 if in_hu else None)
        if not tissue.any():
            return None
        usual = 1000.0 if in_hu else float(levels.mean())
        contrast = self._contrast or _SHARES.get(scan.kind, _MRI_SHARE) * usual
        course = (contrast * levels / levels.mean())[:, None, None, None]  # Each frame's lesion follows its brightness.
        sizes = self._sizes or _default_sizes(grid)[slice(None) if self._at is None else slice(1, 2)]
        if self._at is None:
            rounds = [_spread(tissue, grid, sizes)]
        else:
            rounds = [[Ball(_within(self._at, grid), size)] for size in sizes]
        methods, lesions = {"kept": (own, image), "baseline_kept": (baseline, baseline(scan).view_as(image))}, []
        for balls in filter(None, rounds):
            shapes, change = [ball.share(image.shape[1:], grid.voxel_mm) for ball in balls], torch.zeros_like(image)
            for ball, (box, share) in zip(balls, shapes, strict=True):
                if not share.any():
                    raise InputError(f"has voxels too large to hold a lesion of {ball.diameter_mm:g} mm")
                change[:, *box] += course * share
            probed, found = scan.with_added(change), [_described(ball, grid) for ball in balls]
            for key, (method, before) in methods.items():
                shown = method(probed).view_as(image) - before
                for lesion, (box, share) in zip(found, shapes, strict=True):
                    added = (course * share).double()
                    lesion[key] = round(float((shown[:, *box] * added).sum() / added.square().sum()), 3)
            lesions += found
        if not lesions:
            return None
        sentences = list(self._sentences(lesions, f"{contrast:.3g} {result.units}".strip()))
        return {"baseline": self._name, "contrast": contrast, "sentences": sentences, "lesions": lesions}

    def _sentences(self, lesions: Sequence[Mapping[str, Any]], contrast: str) -> Iterator[str]:
        place = "in this scan" if self._at is None else "here"
        for size in sorted({lesion["size_mm"] for lesion in lesions}):
            own, rival = (
                np.array([lesion[key] for lesion in lesions if lesion["size_mm"] == size])
                for key in ("kept", "baseline_kept")
            )
            spread = f" Over {len(own)} places it keeps from {own.min():.0%} to {own.max():.0%}." * (len(own) > 1)
            yield (
                f"{_article(size)} {size:g} mm lesion of {contrast} {place} keeps "
                f"{np.median(own):.0%} of its contrast, and {np.median(rival):.0%} with {self._name}.{spread}"
            )


def _article(size: float) -> str:
    return "An" if f"{size:g}".startswith("8") or int(size) in (11, 18) else "A"


def _tissue(image: Tensor, covered: Tensor | None, is_ct: bool, water: float | None) -> tuple[Tensor, Tensor]:
    """Where it is soft, (z, y, x), and its usual value in each frame of (frame, z, y, x)."""
    mean = blur(sharp := blur(image.mean(0), [0, 2, 2]), [0, 3.5, 3.5]) * (1 if covered is None else covered)
    sample = mean.flatten()[:: max(mean.numel() // 10**6, 1) | 1]
    usual = sample[sample > 0.1 * sample.quantile(0.98)].median()
    tissue = (torch.minimum(mean, sharp) > _TISSUE * usual) & (mean > 0)
    if is_ct:
        tissue &= sharp < _BONE * (water or usual)
    return tissue, torch.stack([frame[tissue].median() for frame in image])


def _default_sizes(grid: ImageGrid) -> list[float]:
    pixel = sorted(grid.voxel_mm)[1]
    return [float(f"{count * pixel:.{1 if count * pixel < 10 else 2}g}") for count in _PIXELS]


def _spread(tissue: Tensor, grid: ImageGrid, sizes: Sequence[float]) -> list[Ball]:
    """On a lattice through the middle voxel, or half a step beside it if more lesions fit there."""
    shape, voxel_mm = np.array(tissue.shape), np.array(grid.voxel_mm[::-1])
    steps = np.maximum(np.ceil(_APART * max(sizes) / voxel_mm), 4).astype(int)
    steps[0] = max(steps[0], math.ceil(shape[0] / _MOST_LAYERS))

    def lattice(shift: Sequence[int]) -> list[tuple[int, ...]]:
        starts = (shape // 2 + steps // 2 * shift) % steps
        return [place for place in itertools.product(*map(range, starts, shape, steps)) if tissue[place]]

    while len(lattice((0, 0, 0))) > _MOST_LESIONS:
        steps[1:] += 1 + steps[1:] // 8
    choices = (_fitted(lattice(shift), tissue, grid, sizes) for shift in np.ndindex(1, 2, 2))
    return max(choices, key=len)[:_MOST_LESIONS]


def _fitted(places: Sequence[tuple[int, ...]], tissue: Tensor, grid: ImageGrid, sizes: Sequence[float]) -> list[Ball]:
    """Lesions of the sizes in turn, at the places (z, y, x) where one lies in the tissue with a pixel to spare."""
    balls: list[Ball] = []
    for place in places:
        centre, size = position_mm(place, tissue.shape, grid.voxel_mm), sizes[len(balls) % len(sizes)]
        box, share = Ball(centre, size + 2 * sorted(grid.voxel_mm)[1]).share(tissue.shape, grid.voxel_mm)
        if tissue[box][share > 0].float().mean() >= _INSIDE:
            balls.append(Ball(centre, size))
    return balls


def _within(place: Sequence[float], grid: ImageGrid) -> tuple[float, ...]:
    """From LPS to a `Ball`'s millimetres."""
    voxel = grid.voxel_at(place)
    if (np.abs(voxel - (np.array(grid.shape) - 1) / 2) > np.array(grid.shape) / 2).any():
        middle = grid.position_of(np.array(grid.shape) // 2).round(1).tolist()
        raise InputError(f"has no voxel at probe_at {list(place)}; its middle is at {middle}, in LPS millimetres")
    return position_mm(voxel[::-1].tolist(), grid.shape[::-1], grid.voxel_mm)


def _described(ball: Ball, grid: ImageGrid) -> dict[str, Any]:
    voxel = ball.voxel(grid).clip(0, np.array(grid.shape) - 1)
    return grid.place_of(voxel) | {"size_mm": ball.diameter_mm}
