"""The training stream for guided MRI."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import ignite.distributed
import numpy as np
from torch import Tensor
from torch.utils.data import IterableDataset

from hybrid_recon.core.fields import brightest_window, log_uniform, resample
from hybrid_recon.engine.subjects import (
    Transform,
    as_transform,
    transformed,
)
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.eval_data import true_images, virtual_coil_images
from hybrid_recon.mri.cartesian.loss import Weighted
from hybrid_recon.mri.cartesian.problem import SenseProblem, as_lines
from hybrid_recon.mri.guided.subjects import read_subjects
from hybrid_recon.mri.guided.train_slices import DrawnPair, lone_slices, paired_slices
from hybrid_recon.mri.simulate.contrast_pairs import coarse_guide, vary_marked_pair
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators import fftc
from hybrid_recon.settings import as_count, as_list, as_number

_POOL, _STRIPS_PER_SLICE = 24, 4
_PATTERNS = {"random_1d": 0.86, "uniform_1d": 0.1, "random_2d": 0.04}
_COARSE_PIXEL_MM, _COARSE_SNR = (1.3, 2.5), (5, 50)
_MILD_RATES = (2, 7)  # for coarse scans, and those without a guide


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
        coarse_share: of the slices, which are scanned as at low field: thick, coarse, and noisy in both contrasts.
        useless_share: of the strips, whose guide is blank or shows another head.
        lone_share: of the slices, which come from any MR image in the folder, and have a blank guide.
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
        coarse_share: float = 0.0,
        useless_share: float = 0.0,
        lone_share: float = 0.0,
    ) -> None:
        self._lone_share = as_number("lone_share", lone_share, 0, 1)
        self._coarse_share = as_number("coarse_share", coarse_share, 0, 1)
        self._useless_share = as_number("useless_share", useless_share, 0, 1)
        self._lesion_weight = as_number("lesion_weight", lesion_weight)
        self._transform = as_transform(transform)
        self._dataset_dir, self._calibration, self._guide_contrast = dataset_dir, calibration, guide_contrast
        self._coils = [as_count("coils", count) for count in as_list(coils)]
        self._rates = [as_number("accelerations", rate, 1) for rate in as_list(accelerations)]
        self._snr = [as_number("snr", value, 1e-3) for value in as_list(snr)]
        self._pixels = as_count("strip_pixels", strip_pixels, 1024)
        self._seed, self.first_step = as_count("seed", seed, 0), 0

    def __iter__(self) -> Iterator[tuple[SenseProblem, Tensor | Weighted]]:
        rng = np.random.default_rng([self._seed, ignite.distributed.get_rank(), self.first_step])
        # Whatever sets the cost of a step is drawn alike in all processes, so that none waits for another.
        shared = np.random.default_rng([self._seed, self.first_step])
        subjects = read_subjects(self._dataset_dir, "train", self._guide_contrast)
        pairs, lone = paired_slices(subjects, self._coarse_share, rng), lone_slices(self._dataset_dir, rng)
        pool: list[_Calibrated] = []
        while True:
            drawn = next(lone if rng.random() < self._lone_share else pairs)
            pool = [*pool, self._calibrate(drawn, int(shared.choice(self._coils)), rng)][-_POOL:]
            for _ in range(_STRIPS_PER_SLICE):
                whole = pool[shared.integers(len(pool))]
                yield self._strip(_misguided(whole, pool, rng) if rng.random() < self._useless_share else whole, rng)

    def _calibrate(self, drawn: DrawnPair, coils: int, rng: np.random.Generator) -> _Calibrated:
        images, _ = transformed(
            self._transform, {"query": drawn.query[None], "guide": drawn.guide[None]}, drawn.voxel_mm, rng
        )
        query, guide = (image[0].clamp_min(0) for image in images)
        coarsening = max(rng.uniform(*_COARSE_PIXEL_MM) / drawn.voxel_mm[0], 1) if drawn.coarse else None
        side = min(max(query.shape), 384) * (rng.uniform(1, 1.35) if coarsening else 1)
        ky, kx = (max(16 * round(side * share / 16), 32) for share in (rng.uniform(0.8, 1.08), 0.9))
        query, guide, lesions = vary_marked_pair(query, guide, (ky, kx), rng)
        if coarsening:
            ky, kx = (max(8 * round(size / coarsening / 8), 32) for size in (ky, kx))
            guide, lesions = coarse_guide(guide, (ky, kx), rng), resample(lesions, (ky, kx)).clamp(0, 1)
        snrs = _COARSE_SNR if coarsening else self._snr
        rates = _MILD_RATES if coarsening or not drawn.guide.any() else self._rates
        snr, phase = log_uniform(rng, snrs[0], snrs[-1]), float(rng.choice([0, 0, 0.3, 0.6, 1, 1]))
        refinement = 2 if coarsening else 1
        full = simulate_kspace(query, rng, coils=coils, snr=snr, matrix=(ky, kx), refinement=refinement, phase=phase)
        rate = rng.uniform(rates[0], rates[-1])
        centre = int(np.clip(rng.uniform(0.3, 0.75) * ky / rate, 8, 32))
        plane = full.undersampled(sampling_mask((ky, kx), "random_1d", rate, rng, centre=centre))
        problem = self._calibration(replace(plane, guide=guide.T, noise=plane.noise if rng.random() < 0.4 else None))
        return _Calibrated(
            problem, virtual_coil_images(problem, full.measured), true_images(problem, full), lesions.T, rate, centre
        )

    def _strip(self, whole: _Calibrated, rng: np.random.Generator) -> tuple[SenseProblem, Tensor | Weighted]:
        _, all_rows, columns = whole.target.shape
        rows = min(all_rows, max(8 * round(self._pixels / columns / 8), 16))
        window = brightest_window(whole.target, (rows, columns), rng, among=3)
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


def _misguided(whole: _Calibrated, pool: Sequence[_Calibrated], rng: np.random.Generator) -> _Calibrated:
    other = pool[int(rng.integers(len(pool)))].problem.guide
    assert other is not None
    guide = resample(other.flip(1), whole.target.shape[1:]).clamp_min(0) * (rng.random() < 0.8)
    return replace(whole, problem=replace(whole.problem, guide=guide))
