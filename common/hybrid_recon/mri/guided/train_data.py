"""The training stream for guided MRI."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import ignite.distributed
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from hybrid_recon.core.fields import log_uniform
from hybrid_recon.engine.subjects import (
    Transform,
    as_transform,
    transformed,
)
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.eval_data import true_images, virtual_coil_images
from hybrid_recon.mri.cartesian.loss import Weighted
from hybrid_recon.mri.cartesian.problem import SenseProblem, as_lines
from hybrid_recon.mri.guided.subjects import Subject, read_subjects
from hybrid_recon.mri.simulate.contrast_pairs import vary_marked_pair
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators import fftc
from hybrid_recon.settings import as_count, as_list, as_number

_POOL, _STRIPS_PER_SLICE = 24, 4
_PATTERNS = {"random_1d": 0.86, "uniform_1d": 0.1, "random_2d": 0.04}


@dataclass(frozen=True)
class _Calibrated:
    problem: SenseProblem
    coil_images: Tensor
    target: Tensor
    lesions: Tensor
    acceleration: float
    centre_lines: int


class GuidedStrips(IterableDataset[tuple[SenseProblem, Tensor | Weighted]]):
    """An endless stream of strips, across the whole phase-encoding axis, with their true images (1, row, column).

    A whole slice is scanned and calibrated as at inference, and then gives several strips, each under a new mask.

    Args:
        dataset_dir, guide_contrast: see `read_subjects`.
        coils: the channel counts to draw from.
        accelerations, snr: the ranges to draw from.
        transform: is applied to each pair of slices, `query` and `guide`, that is drawn; see `as_transform`.
        lesion_weight: how many times more an error counts within a lesion of either image. Above 0 the targets are
            `Weighted`.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        calibration: Calibration,
        guide_contrast: str = "t1",
        coils: Sequence[int] = (1, 1, 1, 8),
        accelerations: Sequence[float] = (3.5, 13),
        snr: Sequence[float] = (12, 600),
        strip_pixels: int = 14336,
        seed: int = 0,
        transform: Transform | None = None,
        lesion_weight: float = 0.0,
    ) -> None:
        self._lesion_weight = as_number("lesion_weight", lesion_weight)
        self._transform = as_transform(transform)
        self._dataset_dir, self._calibration, self._guide_contrast = dataset_dir, calibration, guide_contrast
        self._coils = [as_count("coils", count) for count in as_list(coils)]
        self._rates = [as_number("accelerations", rate, 1) for rate in as_list(accelerations)]
        self._snr = [as_number("snr", value, 1e-3) for value in as_list(snr)]
        self._pixels = as_count("strip_pixels", strip_pixels, 1024)
        self._seed, self.first_step = as_count("seed", seed, 0), 0

    def __iter__(self) -> Iterator[tuple[SenseProblem, Tensor | Weighted]]:
        subjects = read_subjects(self._dataset_dir, "train", self._guide_contrast)
        slices = [subject.slices_with_anatomy() for subject in subjects]
        weights = np.array([subject.guide[0].numel() * len(subject.queries) ** 0.5 for subject in subjects])
        rng = np.random.default_rng([self._seed, ignite.distributed.get_rank(), self.first_step])
        # Whatever sets the cost of a step is drawn alike in all processes, so that none waits for another.
        shared = np.random.default_rng([self._seed, self.first_step])
        pool: list[_Calibrated] = []
        while True:
            number = rng.choice(len(subjects), p=weights / weights.sum())
            query, guide = _draw_pair(subjects[number], int(rng.choice(slices[number])), rng)
            pair = {"query": query[None], "guide": guide[None]}
            (query, guide), _ = transformed(self._transform, pair, subjects[number].voxel_mm, rng)
            pool = [
                *pool,
                self._calibrate(query[0].clamp_min(0), guide[0].clamp_min(0), int(shared.choice(self._coils)), rng),
            ][-_POOL:]
            for _ in range(_STRIPS_PER_SLICE):
                yield self._strip(pool[shared.integers(len(pool))], rng)

    def _calibrate(self, query: Tensor, guide: Tensor, coils: int, rng: np.random.Generator) -> _Calibrated:
        side = min(max(query.shape), 384)
        ky, kx = (max(16 * round(side * share / 16), 32) for share in (rng.uniform(0.8, 1.08), 0.9))
        query, guide, lesions = vary_marked_pair(query, guide, (ky, kx), rng)
        snr, phase = log_uniform(rng, self._snr[0], self._snr[-1]), float(rng.choice([0, 0, 0.3, 0.6, 1, 1]))
        full = simulate_kspace(query, rng, coils=coils, snr=snr, refinement=1, phase=phase)
        rate = rng.uniform(self._rates[0], self._rates[-1])
        centre = int(np.clip(rng.uniform(0.3, 0.75) * ky / rate, 8, 32))
        plane = full.undersampled(sampling_mask((ky, kx), "random_1d", rate, rng, centre=centre))
        problem = self._calibration(replace(plane, guide=guide.T, noise=plane.noise if rng.random() < 0.4 else None))
        return _Calibrated(
            problem, virtual_coil_images(problem, full.measured), true_images(problem, full), lesions.T, rate, centre
        )

    def _strip(self, whole: _Calibrated, rng: np.random.Generator) -> tuple[SenseProblem, Tensor | Weighted]:
        _, all_rows, columns = whole.target.shape
        rows = min(all_rows, max(8 * round(self._pixels / columns / 8), 16))
        windows = [(..., slice(top, top + rows), slice(None)) for top in rng.integers(all_rows - rows + 1, size=3)]
        window = max(windows, key=lambda candidate: float(whole.target[candidate].real.mean()))
        pattern = str(rng.choice(list(_PATTERNS), p=list(_PATTERNS.values())))
        share = rng.uniform(0.6, 0.9) if rng.random() < 0.04 else 1.0
        mask = sampling_mask(
            (columns, rows), pattern, whole.acceleration, rng, centre=whole.centre_lines, partial_fourier=share
        ).T
        assert whole.problem.guide is not None
        problem = replace(
            whole.problem,
            kspace=fftc(whole.coil_images[window]) * mask,
            mask=as_lines(mask),
            maps=whole.problem.maps[window],
            eigenvalues=whole.problem.eigenvalues[window],
            guide=whole.problem.guide[window],
        )
        target = whole.target[window]
        if not self._lesion_weight:
            return problem, target
        return problem, Weighted(target, 1 + self._lesion_weight * whole.lesions[window])


def _draw_pair(subject: Subject, index: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A query and a guide (y, x). Mixed contrasts stand for other sequences, and mixed slices for a resampled guide."""
    volumes = [subject.guide, *subject.queries.values()]
    order = [0, *(1 + rng.permutation(len(volumes) - 1))]
    order = rng.permutation(order).tolist() if rng.random() < 0.1 else order
    guide, query = volumes[order[0]][index], volumes[order[1]][index]
    if len(order) > 2 and rng.random() < 0.2:
        query = torch.lerp(query, volumes[order[2]][index], rng.uniform(0, 0.5))
    if rng.random() < 0.3 and 0 < index < len(subject.guide) - 1:
        neighbours = volumes[order[0]][[index - 1, index + 1]]
        guide = guide + (torch.from_numpy(rng.uniform(0, 0.2, (2, 1, 1))).float() * (neighbours - guide)).sum(0)
    return query, guide
