"""The training stream for Cartesian MRI."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import ignite.distributed
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from hybrid_recon.core.fields import log_uniform, random_field
from hybrid_recon.engine.subjects import (
    Transform,
    as_transform,
    transformed_slice,
)
from hybrid_recon.formats.dataset import dataset_files
from hybrid_recon.formats.images import read_spacing
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.eval_data import MIN_SIDE, Slice, true_images, virtual_coil_images
from hybrid_recon.mri.cartesian.problem import SenseProblem, as_lines
from hybrid_recon.mri.cartesian.shelf import Shelf
from hybrid_recon.mri.simulate.anatomy import vary_anatomy
from hybrid_recon.mri.simulate.dressing import TrainingArrays
from hybrid_recon.mri.simulate.kspace import FullKspace, simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators import fftc
from hybrid_recon.settings import as_count, as_list, as_number


@dataclass(frozen=True)
class _Calibrated:
    problem: SenseProblem
    coil_images: Tensor
    target: Tensor
    centre_lines: int


class TrainingPatches(IterableDataset[tuple[SenseProblem, Tensor]]):
    """An endless stream of small undersampled problems with their true images (set, row, column).

    A whole slice is varied, scanned and calibrated just as at inference, so the network meets real map errors. That
    costs as much as a training step, so slices wait in a pool and give several patches, each under a new mask.

    Args:
        dataset_dir, kinds: see `dataset_files`.
        calibration: the same as at inference.
        coils: the channel counts to draw from.
        accelerations, snr: the ranges to draw from.
        masks: the patterns to draw from; see `sampling_mask`.
        patch_pixels: the area of a patch. Under a line mask it spans the whole phase-encoding axis.
        transform: is applied to each slice of an image, `mri`, that is drawn; see `as_transform`.
        dressed_share: of the images, which get the array of a scan in the folder, if it has any; see `read_arrays`.
        bare_share: of the patches, whose mask is a lattice with no centre, as with a separate calibration scan.
        memory_gb: for the files that each loader holds at a time.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        calibration: Calibration,
        kinds: Sequence[str] = ("mri",),
        coils: Sequence[int] = (8,),
        accelerations: Sequence[float] = (2, 8),
        snr: Sequence[float] = (6, 200),
        masks: Sequence[str] = ("random_1d",),
        patch_pixels: int = 12288,
        pool_size: int = 48,
        patches_per_slice: int = 5,
        seed: int = 0,
        transform: Transform | None = None,
        dressed_share: float = 0.0,
        memory_gb: float = 4.0,
        bare_share: float = 0.0,
    ) -> None:
        self._bare_share = as_number("bare_share", bare_share, 0, 1)
        self._gigabytes = as_number("memory_gb", memory_gb, 1e-9)
        self._arrays = TrainingArrays(dataset_dir, dressed_share)
        self._transform = as_transform(transform)
        self._dataset_dir, self._kinds, self._calibration = dataset_dir, as_list(kinds), calibration
        self._coils, self._masks = as_list(coils), as_list(masks)
        self._rates = [as_number("accelerations", rate, 1) for rate in as_list(accelerations)]
        self._snr = [as_number("snr", value, 1e-3) for value in as_list(snr)]
        self._pixels = as_count("patch_pixels", patch_pixels, MIN_SIDE**2)
        self._pool_size = as_count("pool_size", pool_size)
        self._reuse = as_count("patches_per_slice", patches_per_slice)
        self._seed, self.first_step = as_count("seed", seed, 0), 0

    def __iter__(self) -> Iterator[tuple[SenseProblem, Tensor]]:
        paths = dataset_files(self._dataset_dir, "train", self._kinds)
        worker = get_worker_info()
        rng = np.random.default_rng(
            [self._seed, ignite.distributed.get_rank(), self.first_step, *([worker.seed] if worker else [])]
        )
        shelf, pool = Shelf(paths, self._gigabytes, rng), list[_Calibrated]()
        while True:
            path, source = shelf.draw()
            if isinstance(source, Tensor):
                pixel = read_spacing(path)[0] if self._transform else 1.0
                source = transformed_slice(self._transform, "mri", source, pixel, rng).clamp_min(0)
            pool = [*pool, self._calibrate(source, rng)][-self._pool_size :]
            for _ in range(self._reuse):
                yield self._patch(pool[rng.integers(len(pool))], rng)

    def _scan(self, image: Tensor, rng: np.random.Generator) -> FullKspace:
        image = vary_anatomy(image, rng)
        zoom = min(rng.uniform(0.3, 0.58), rng.uniform(200, 340) / max(image.shape))
        fold = rng.uniform(0.05, 0.3) if rng.random() < 0.12 else 0.0
        sides = image.shape[0] * zoom * (1 - fold) * rng.uniform(0.8, 1.1), image.shape[1] * zoom
        ky, kx = (max(8 * round(side / 8), MIN_SIDE) for side in sides)
        coils, snr = int(rng.choice(self._coils)), log_uniform(rng, self._snr[0], self._snr[-1])
        array = self._arrays.draw(rng)
        full = simulate_kspace(
            image, rng, coils=coils, snr=snr, matrix=(ky, kx), fold=fold, refinement=1.5, array=array
        )
        if rng.random() < 0.25:
            # Motion and flow make the lines of a measured scan disagree a little.
            drift = log_uniform(rng, 0.003, 0.03) * (rng.normal(size=(ky, 1)) + 1j * rng.normal(size=(ky, 1)))
            full = replace(full, measured=full.measured + full.truth * torch.from_numpy(drift).to(torch.complex64))
        return full if rng.random() < 0.4 else replace(full, noise=None)

    def _calibrate(self, source: Slice, rng: np.random.Generator) -> _Calibrated:
        full = self._scan(source, rng) if isinstance(source, Tensor) else source
        _, ky, kx = full.measured.shape
        centre = int(min(rng.uniform(0.05, 0.16) * ky, 32))
        mask = sampling_mask((ky, kx), str(rng.choice(self._masks)), 4, rng, centre=max(centre, 8))
        problem = self._calibration(full.undersampled(mask))
        if rng.random() < 0.15:
            # Maps from a separate calibration scan do not carry the image's phase.
            phase = rng.uniform(0, 2 * np.pi) + random_field((kx, ky), 4, rng)
            problem = replace(problem, maps=problem.maps * torch.exp(1j * phase))
        target = true_images(problem, full)
        return _Calibrated(problem, virtual_coil_images(problem, full.measured), target, max(centre, 8))

    def _patch(self, whole: _Calibrated, rng: np.random.Generator) -> tuple[SenseProblem, Tensor]:
        pattern = str(rng.choice(self._masks))
        _, all_rows, all_columns = whole.target.shape
        columns = all_columns if "2d" not in pattern else min(all_columns, 8 * round(self._pixels**0.5 / 7))
        rows = min(all_rows, max(8 * round(self._pixels / columns / 8), MIN_SIDE))
        corners = [(rng.integers(all_rows - rows + 1), rng.integers(all_columns - columns + 1)) for _ in range(2)]
        windows = [(..., slice(top, top + rows), slice(left, left + columns)) for top, left in corners]
        window = max(windows, key=lambda candidate: float(whole.target[candidate].abs().mean()))

        rate = log_uniform(rng, self._rates[0], self._rates[-1]) * (rng.uniform(1, 1.4) if "2d" in pattern else 1)
        share = rng.uniform(0.6, 0.9) if rng.random() < 0.12 else 1.0
        centre = max(round(whole.centre_lines * columns / all_columns), 4)
        if self._bare_share and len(whole.coil_images) >= 4 and rng.random() < self._bare_share:
            pattern, rate, centre = pattern.replace("random", "uniform"), int(rng.integers(2, 5)), 0
        mask = sampling_mask((columns, rows), pattern, rate, rng, centre=centre, partial_fourier=share).T
        mask = _trim(mask, rng)
        sets = 2 if whole.problem.maps[1:][window].any() else 1
        problem = replace(
            whole.problem,
            kspace=fftc(whole.coil_images[window]) * mask,
            mask=as_lines(mask),
            maps=whole.problem.maps[:sets][window],
            eigenvalues=whole.problem.eigenvalues[:sets][window],
        )
        return problem, whole.target[:sets][window]


def _trim(mask: Tensor, rng: np.random.Generator) -> Tensor:
    """Sometimes leaves out what scanners do: the corners, the outermost lines, or the start of the echo."""
    rows, columns = mask.shape
    if rng.random() < 0.5:
        mask = mask.flip(1).roll(1 - columns % 2, 1)
    row, column = torch.linspace(-1, 1, rows)[:, None], torch.linspace(-1, 1, columns)
    draw = rng.random()
    if draw < 0.06:
        return mask & (column.abs() < rng.uniform(0.7, 0.95))
    if draw < 0.12:
        return mask & (row * rng.choice([-1, 1]) < rng.uniform(0.4, 0.8))
    if draw < 0.45 and len(as_lines(mask)) > 1:
        return mask & (torch.hypot(row, column) < 1)
    return mask
