"""A PET scan as a problem for OSEM: its subsets, its field of view, and the noise that an image has."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.method import note
from hybrid_recon.core.noise import PoissonNoise, white_like
from hybrid_recon.core.problem import Problem
from hybrid_recon.core.residual import Residual, sum_of
from hybrid_recon.operators import Diagonal, LinearOperator, PetGeometry
from hybrid_recon.operators.blur import blur
from hybrid_recon.operators.xray.geometry import centred_positions
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.tissue import Tissue, ordinary_share
from hybrid_recon.settings import as_count, as_number
from hybrid_recon.solvers.osem import LEAST_EXPECTED, Subset, osem
from hybrid_recon.solvers.rdp import RelativeDifference, penalised_likelihood

_FEWEST_SUBSETS = 4
_START = 2, 20  # iterations and subsets
_EPSILON = 1e-3  # of ordinary tissue; it keeps the prior smooth where there is no activity
_SHARE_OF_USUAL_VARIANCE = 0.3
_COUNTS_A_LINE = 5  # With fewer in a subset, for each line of voxels, OSEM sets voxels to zero for good.


@dataclass(frozen=True)
class _Views(Subset):
    """Every nth view by angle, from `offset` on. Its operator is `efficiency` · `lines`.

    It works in the memory of each projection, since a new TOF sinogram for every step takes as long as the projection.
    """

    offset: int
    lines: LinearOperator
    efficiency: Tensor

    def expected(self, x: Tensor) -> Tensor:
        if x.requires_grad:
            return super().expected(x)
        integrals = self.lines(x)
        return torch.addcmul(self.background, integrals, self.efficiency, out=integrals)

    def back_ratio(self, x: Tensor) -> Tensor:
        if x.requires_grad:
            return super().back_ratio(x)
        expected = self.expected(x).clamp_min_(LEAST_EXPECTED)
        return self.lines.H(torch.div(self.counts, expected, out=expected).mul_(self.efficiency))


class Assessment(NamedTuple):
    """What the counts say of an image.

    Attributes:
        update: about what one more update would add to it.
        pull, draw: of an `Evidence`.
        rows: the residual in each row of the sinogram.
        expected: the sum of the counts that it predicts.
    """

    update: Tensor
    pull: Tensor
    draw: Tensor
    rows: list[Residual]
    expected: float


@dataclass(frozen=True, eq=False)
class Emission(Problem):
    """`data` is the counts less their background. Images are (z, y, x) on `geometry`.

    It remembers its latest subsets, and each OSEM image from a uniform start, so that nothing is projected twice.
    """

    scan: PetScan
    device: torch.device | str = "cpu"
    _subsets: list[_Views] = field(default_factory=list, init=False)
    _from_uniform: dict[tuple[int, int], tuple[Tensor, Tensor]] = field(default_factory=dict, init=False)

    @cached_property
    def geometry(self) -> PetGeometry:
        """The scan's own, unless activity lies outside that."""
        return _covering(self.scan)

    @cached_property
    def operator(self) -> LinearOperator:
        return self.scan.system(self.geometry, self.scan.efficiency.to(self.device))

    @cached_property
    def data(self) -> Tensor:
        return (self.scan.counts - self.scan.background).to(self.device)

    @cached_property
    def noise(self) -> PoissonNoise:
        efficiency, background = self.scan.efficiency.to(self.device), self.scan.background.to(self.device)
        expected = self.operator(blur(self.start, 2)).add_(background)
        variance = expected + _variance_floor(expected, efficiency) * efficiency.square()
        return PoissonNoise(expected, (efficiency > 0) / variance.clamp_min_(LEAST_EXPECTED))

    @cached_property
    def start(self) -> Tensor:
        """OSEM with 2 iterations of 20 subsets."""
        return self.osem(None, *_START)[0]

    @property
    def first_image(self) -> Tensor:
        """The first OSEM image that was made from a uniform start; if none was, `start`."""
        return next(iter(self._from_uniform.values()))[0] if self._from_uniform else self.start

    def to(self, device: torch.device | str) -> "Emission":
        return self if torch.device(device) == torch.device(self.device) else Emission(self.scan, device)

    def withhold(self, share: float) -> tuple["Emission", "Emission"]:
        """Counts by chance, which gives two independent scans of the same activity."""
        rest = self.scan.thinned(1 - share, seed=1)
        scans = rest, self.scan.with_share(self.scan.counts - rest.counts, share)
        first, second = (Emission(each, self.device) for each in scans)
        vars(first)["geometry"] = vars(second)["geometry"] = self.geometry
        return first, second

    def errors(self, *images: Tensor) -> Iterator[list[Tensor]]:
        """A subset at a time, since a sinogram may be large."""
        for subset in self.subsets_of(self.scan):
            yield [subset.counts, *(subset.counts - subset.expected(x * self._in_field()) for x in images)]

    def osem(self, start: Tensor | None, iterations: int, subsets: int) -> tuple[Tensor, Tensor]:
        """The image, and the relative noise that one update from all counts gives each voxel.

        The noise is read from how much the subsets disagree. Where counts are too few for so many `subsets`, there are
        fewer, and more `iterations`.
        """
        nx, _, nz = self.geometry.image_shape
        affordable = max(int(self._ordinary_prompts / (_COUNTS_A_LINE * nx * nz)), _FEWEST_SUBSETS)
        count = min(as_count("subsets", subsets), affordable, max(len(self.geometry.angles_deg) // 3, 1))
        iterations = round(as_count("iterations", iterations) * subsets / count)
        if count == affordable < subsets:
            note(f"The counts are too few for {subsets} subsets, so there were {count}.")
        if start is None and (iterations, count) in self._from_uniform:
            return self._from_uniform[iterations, count]
        if len(self._subsets) != count:
            sensitivities = self._merged_sensitivities(count)
            self._subsets.clear()
            self._subsets.extend(self.subsets_of(self.scan, count, sensitivities))
        uniform = self._uniform()
        spread = torch.zeros_like(uniform)
        x = osem(
            self._subsets,
            # A voxel at zero could never rise again.
            uniform if start is None else torch.maximum(start, 1e-3 * uniform) * (uniform > 0),
            iterations=iterations,
            observe=lambda factor: spread.add_((factor - 1).clamp_max(10).square()),  # type: ignore[arg-type]
        )
        weights = x + 1e-3 * uniform.max() + 1e-30
        result = x, (blur(spread * weights, [2, 7, 7]) / blur(weights, [2, 7, 7])).sqrt() / count
        return result if start is not None else self._from_uniform.setdefault((iterations, count), result)

    def rdp(self, beta: float, gamma: float, passes: int) -> Tensor:
        """The likelihood's maximum under the relative-difference prior, approached from `start`.

        `beta` is the prior's weight over the mean sensitivity in tissue, so it means the same in any units.
        """
        smooth, sensitivity = blur(self.start, 2), self.sensitivity()
        if not (tissue := Tissue.of(self.start, self.geometry)).level:
            return smooth
        weight = as_number("beta", beta) * float(sensitivity[tissue.voxels].mean())
        prior = RelativeDifference(self.geometry.voxel_mm[::-1], as_number("gamma", gamma), _EPSILON * tissue.level)
        note(prior_weight=weight, prior_epsilon=prior.epsilon)
        passes = as_count("passes", passes)
        return penalised_likelihood(self._subsets, smooth, prior, weight, passes=passes, support=self.seen())

    def sensitivity(self) -> Tensor:
        """The counts that each voxel gives for each unit of its activity."""
        if not self._subsets:
            self.osem(None, *_START)
        return sum((subset.sensitivity for subset in self._subsets[1:]), self._subsets[0].sensitivity)

    def seen(self) -> Tensor:
        """The voxels in the field of view that have some sensitivity."""
        sensitivity = self.sensitivity()
        return self._in_field() & (sensitivity > 1e-4 * sensitivity.max())

    def assess(self, x: Tensor, draws: torch.Generator) -> Assessment:
        sensitivity, pull, rows = self.sensitivity(), torch.zeros_like(x), [Residual()] * self.scan.counts.shape[-2]
        floor = expected_sum = 0.0
        for subset in self._subsets:
            expected = subset.expected(x)
            misfit = subset.counts - expected
            # A Poisson count's variance is its mean.
            rows = [*map(Residual.__add__, rows, Residual.by_row(misfit, subset.counts, subset.counts, by_level=True))]
            expected_sum += sum_of(expected)
            floor = floor or _variance_floor(expected, subset.efficiency)
            variance = expected.addcmul_(subset.efficiency * floor, subset.efficiency).clamp_min_(LEAST_EXPECTED)
            pull += subset.lines.H(misfit.div_(variance).mul_(subset.efficiency))
        draw = self._noise_pull(subset, variance, draws)
        return Assessment((x * pull / sensitivity).nan_to_num_(0, 0, 0).abs(), pull, draw, rows, expected_sum)

    def cropped(self, x: Tensor) -> Tensor:
        """On the scan's own grid, and on the CPU."""
        nx, ny, _ = self.scan.geometry.image_shape
        return x.narrow(1, (x.shape[1] - ny) // 2, ny).narrow(2, (x.shape[2] - nx) // 2, nx).cpu().contiguous()

    @cached_property
    def _ordinary_prompts(self) -> float:
        """A hot organ's counts do nothing for the lines that miss it."""
        some = self.scan.counts[..., :: max(len(self.geometry.angles_deg) // 8, 1), :, :]
        return self.scan.prompts * ordinary_share(some.sum([-2, -4][: some.ndim - 2]))

    def _in_field(self) -> Tensor:
        x, y = map(centred_positions, self.geometry.image_shape[:2], self.geometry.voxel_mm[:2])
        return torch.from_numpy(np.hypot(y[:, None], x) <= self.geometry.field_radius_mm).to(self.device)

    def _noise_pull(self, subset: _Views, variance: Tensor, draws: torch.Generator) -> Tensor:
        """Subsets add their variances, so one can stand for the noise of all."""
        draw = white_like(variance, draws).mul_(variance.rsqrt_()).mul_(subset.efficiency)
        return subset.lines.H(draw) * math.sqrt(len(self._subsets))

    def _merged_sensitivities(self, count: int) -> dict[int, Tensor]:
        """By offset, of `count` subsets if each is a union of the present ones; otherwise empty."""
        merged: dict[int, Tensor] = {}
        for subset in self._subsets if len(self._subsets) % count == 0 else ():
            merged[subset.offset % count] = merged.get(subset.offset % count, 0) + subset.sensitivity
        return merged

    def _uniform(self) -> Tensor:
        """The level that explains the counts above the background."""
        seen, background = self.seen(), self.scan.background
        randoms = sum_of(background) * self.scan.counts.numel() / background.numel()
        total = float((self.sensitivity() * seen).sum(dtype=torch.float64))
        return seen * (max(self.scan.prompts - randoms, 0.1 * self.scan.prompts) / total if total else 0.0)

    def subsets_of(
        self, scan: PetScan, count: int = 5, sensitivities: dict[int, Tensor] | None = None
    ) -> Iterator[_Views]:
        """Of this scan, or of another on the same lines. Any `sensitivities` that are known are given by offset."""
        by_angle = np.argsort(self.geometry.angles_deg % 180, kind="stable")
        # Each subset is far in angle from those just before it.
        for offset in np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1).tolist():
            views = by_angle[offset::count]
            counts, efficiency, background = (
                _of_views(part, views).to(self.device) for part in (scan.counts, scan.efficiency, scan.background)
            )
            geometry = self.geometry.subset(views)
            lines = scan.lines(geometry)
            if (sensitivity := (sensitivities or {}).get(offset)) is None:
                summed = scan.lines(geometry.without_tof()) if geometry.tof_bins > 1 and efficiency.ndim < 4 else lines
                sensitivity = summed.H(efficiency.expand(summed.range_shape))
            operator = Diagonal(lines.range_shape, efficiency) @ lines
            yield _Views(operator, counts, background, sensitivity, offset, lines, efficiency)


def _variance_floor(expected: Tensor, efficiency: Tensor) -> float:
    """Of a line integral. Lines that graze the body have almost no noise, but voxels cannot match them that well."""
    step = max(expected.shape[-2] // 8, 1)
    counts, gains = (part.expand_as(expected)[..., ::step, :].double() for part in (expected, efficiency))
    return _SHARE_OF_USUAL_VARIANCE * float((counts.square().sum() / (counts * gains.square()).sum()).nan_to_num(0, 0))


def _of_views(array: Tensor, views: np.ndarray) -> Tensor:
    """Of an array that broadcasts to (..., view, row, column). Evenly spaced views are not copied."""
    if array.ndim < 3 or array.shape[-3] == 1:
        return array
    steps = np.unique(np.diff(views))
    return array[..., slice(views[0], views[-1] + 1, steps[0]) if len(steps) == 1 and steps[0] > 0 else views, :, :]


def _covering(scan: PetScan) -> PetGeometry:
    """Widened to the whole field if lines that miss the image have true counts, which OSEM would pile on its rim."""
    geometry = scan.geometry
    (nx, ny, nz), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
    angle = np.radians(geometry.angles_deg)[:, None]
    shadow = ((nx + 4) * dx * abs(np.cos(angle)) + (ny + 4) * dy * abs(np.sin(angle))) / 2
    missing = torch.from_numpy(abs(geometry.axis_distances) > shadow)
    if not missing.any():
        return geometry
    counts, background = (
        float(part.expand(scan.counts.shape).sum([-2, -4][: scan.counts.ndim - 2])[missing].sum())
        for part in (scan.counts, scan.background)
    )
    if counts - background < 0.003 * scan.prompts + 5 * math.sqrt(counts):
        return geometry
    nx, ny = (n + 2 * max(math.ceil(geometry.field_radius_mm / size - n / 2), 0) for n, size in ((nx, dx), (ny, dy)))
    return replace(geometry, image_shape=(nx, ny, nz)) if max(nx, ny) <= 3 * geometry.columns else geometry
