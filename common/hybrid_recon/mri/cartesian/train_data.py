"""The training stream for Cartesian MRI."""

import itertools
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import ignite.distributed
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from hybrid_recon.core.fields import brightest_window, log_uniform, random_field
from hybrid_recon.engine.subjects import (
    Transform,
    as_transform,
    transformed_slice,
)
from hybrid_recon.formats.dataset import dataset_files
from hybrid_recon.formats.images import read_spacing
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.eval_data import MIN_SIDE, true_images, virtual_coil_images
from hybrid_recon.mri.cartesian.problem import SenseProblem, as_lines
from hybrid_recon.mri.cartesian.related_images import RelatedImages
from hybrid_recon.mri.cartesian.shelf import Shelf
from hybrid_recon.mri.simulate.anatomy import as_echoes, vary_planes
from hybrid_recon.mri.simulate.dressing import TrainingArrays
from hybrid_recon.mri.simulate.kspace import FullKspace, simulate_planes
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.mri.trajectory.train_data import VOLUME_SIDE, in_a_plane, in_a_volume, in_bands
from hybrid_recon.operators import fftc
from hybrid_recon.settings import as_count, as_list, as_number

_PLANES = {"slice": 1, "frames": 4, "planes": 5}  # in a sample of each kind
_RELATED, _TRAJECTORIES = {"frames": 0.35, "planes": 0.65}, {"path": 0.65, "bands": 0.25, "volume": 0.1}


@dataclass(frozen=True)
class _Calibrated:
    problem: SenseProblem
    coil_images: Tensor
    target: Tensor
    centre_lines: int


class TrainingPatches(IterableDataset[tuple[Any, Any]]):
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
        related_share: of the samples, which are lists: of neighbouring planes, or of frames under different masks.
        trajectory_share: of the rest, which lie along a spiral, blades or spokes, or are multiband.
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
        related_share: float = 0.0,
        trajectory_share: float = 0.0,
    ) -> None:
        related = as_number("related_share", related_share, 0, 1)
        off_grid = as_number("trajectory_share", trajectory_share, 0, 1)
        self._shares = {"slice": (1 - related) * (1 - off_grid)}
        self._shares |= {kind: related * share for kind, share in _RELATED.items()}
        self._shares |= {kind: (1 - related) * off_grid * share for kind, share in _TRAJECTORIES.items()}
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

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        paths = dataset_files(self._dataset_dir, "train", self._kinds)
        worker = get_worker_info()
        seeds = [self._seed, ignite.distributed.get_rank(), self.first_step, *([worker.seed] if worker else [])]
        # Whatever sets the cost of a step is drawn alike in all processes, so that none waits for another.
        rng, shared = np.random.default_rng(seeds), np.random.default_rng([self._seed, 0, *seeds[2:], 1])
        shelf, related = Shelf(paths, self._gigabytes, rng), RelatedImages(paths, rng, self._transform)
        pools = {
            kind: deque[list[_Calibrated]](maxlen=self._pool_size // count or 1) for kind, count in _PLANES.items()
        }
        drawn = Counter[str]()
        while True:
            kind = str(shared.choice(list(self._shares), p=list(self._shares.values())))
            if kind == "volume" and (found := related.planes(VOLUME_SIDE)):
                yield in_a_volume(found[0], log_uniform(rng, self._snr[0], self._snr[-1]), rng)
                continue
            source = kind if kind in pools else "slice"
            if not drawn[source] % self._reuse:
                pools[source].append(self._draw(source, shelf, related, int(shared.choice(self._coils)), rng))
            drawn[source] += 1
            yield self._sample(kind, pools[source][shared.integers(len(pools[source]))], rng)

    def _draw(
        self, kind: str, shelf: Shelf, related: RelatedImages, coils: int, rng: np.random.Generator
    ) -> list[_Calibrated]:
        """A lone slice stands in for what the dataset lacks."""
        if kind == "planes" and (found := related.planes(_PLANES[kind])):
            fulls = self._scan(vary_planes(found[0], rng, found[1]), coils, rng.uniform(0, 0.1), rng)
        elif kind == "frames" and (frames := related.frames(_PLANES[kind])) is not None:
            fulls = self._scan(as_echoes(vary_planes(frames, rng), rng), coils, rng.choice([0, 0.2, 0.6]), rng)
        elif isinstance((drawn := shelf.draw())[1], Tensor):
            pixel = read_spacing(drawn[0])[0] if self._transform else 1.0
            image = transformed_slice(self._transform, "mri", drawn[1], pixel, rng).clamp_min(0)
            fulls = self._scan(vary_planes(image[None], rng), coils, 0, rng)
        else:
            fulls = [drawn[1]]
        return self._calibrate(fulls, rng)

    def _scan(self, images: Tensor, coils: int, drift: float, rng: np.random.Generator) -> list[FullKspace]:
        zoom = min(rng.uniform(0.3, 0.58), rng.uniform(200, 340) / max(images.shape))
        fold = rng.uniform(0.05, 0.3) if rng.random() < 0.12 else 0.0
        sides = images.shape[1] * zoom * (1 - fold) * rng.uniform(0.8, 1.1), images.shape[2] * zoom
        ky, kx = (max(8 * round(side / 8), MIN_SIDE) for side in sides)
        snr, array = log_uniform(rng, self._snr[0], self._snr[-1]), self._arrays.draw(rng)
        fulls = simulate_planes(images, rng, coils, snr, (ky, kx), fold, refinement=1.5, array=array, drift=drift)
        if rng.random() < 0.25:
            # Motion and flow make the lines of a measured scan disagree a little.
            gains = log_uniform(rng, 0.003, 0.03) * (rng.normal(size=(ky, 1)) + 1j * rng.normal(size=(ky, 1)))
            errors = torch.from_numpy(gains).to(torch.complex64)
            fulls = [replace(full, measured=full.measured + full.truth * errors) for full in fulls]
        return fulls if rng.random() < 0.4 else [replace(full, noise=None) for full in fulls]

    def _calibrate(self, fulls: list[FullKspace], rng: np.random.Generator) -> list[_Calibrated]:
        _, ky, kx = fulls[0].measured.shape
        centre = max(int(min(rng.uniform(0.05, 0.16) * ky, 32)), 8)
        mask = sampling_mask((ky, kx), str(rng.choice(self._masks)), 4, rng, centre=centre)
        problems = [self._calibration(full.undersampled(mask)) for full in fulls]
        if rng.random() < 0.15:
            # Maps from a separate calibration scan do not carry the image's phase.
            turn = torch.exp(1j * (rng.uniform(0, 2 * np.pi) + random_field((kx, ky), 4, rng)))
            problems = [replace(problem, maps=problem.maps * turn) for problem in problems]
        return [
            _Calibrated(problem, virtual_coil_images(problem, full.measured), true_images(problem, full), centre)
            for problem, full in zip(problems, fulls, strict=True)
        ]

    def _sample(self, kind: str, wholes: list[_Calibrated], rng: np.random.Generator) -> tuple[Any, Any]:
        first = wholes[0]
        if kind == "path" and len(first.target) == 1:
            return in_a_plane(first.problem, first.coil_images, first.target, 8 * round(self._pixels**0.5 / 10), rng)
        if kind == "bands" and len(first.target) == 1 and len(first.coil_images) >= 6:
            return in_bands(first.problem, first.coil_images, first.target, rng)
        if kind == "frames" and rng.random() < 0.3:
            wholes = wholes[: rng.integers(2, 4)]
        # A 3D scan is mostly undersampled along both of its phase-encoding axes.
        patterns = [each for each in self._masks if "2d" in each and kind == "planes" and rng.random() < 0.9]
        pattern = str(rng.choice(patterns or self._masks))
        window = _window(first.target, self._pixels // min(len(wholes), 2), "2d" in pattern, rng)
        masks = self._masks_of(first, window, pattern, len(wholes) if kind == "frames" else 1, rng)
        problems, targets = zip(*map(_patch, wholes, itertools.repeat(window), itertools.cycle(masks)), strict=True)
        return (list(problems), list(targets)) if len(wholes) > 1 else (problems[0], targets[0])

    def _masks_of(
        self, whole: _Calibrated, window: Any, pattern: str, count: int, rng: np.random.Generator
    ) -> list[Tensor]:
        """So many (row, column), of one kind."""
        rows, columns = whole.target[window].shape[1:]
        rate = log_uniform(rng, self._rates[0], self._rates[-1]) * (rng.uniform(1, 1.4) if "2d" in pattern else 1)
        share = rng.uniform(0.6, 0.9) if rng.random() < 0.12 else 1.0
        centre = max(round(whole.centre_lines * columns / whole.target.shape[2]), 4)
        if self._bare_share and len(whole.coil_images) >= 4 and rng.random() < self._bare_share:
            pattern, rate, centre = pattern.replace("random", "uniform"), int(rng.integers(2, 5)), 0
        draw = partial(sampling_mask, (columns, rows), pattern, rate, rng, centre=centre, partial_fourier=share)
        trimming = int(rng.integers(2**62))
        return [_trim(draw().T, np.random.default_rng(trimming)) for _ in range(count)]


def _window(target: Tensor, pixels: int, square: bool, rng: np.random.Generator) -> Any:
    _, all_rows, all_columns = target.shape
    columns = min(all_columns, 8 * round(pixels**0.5 / 7)) if square else all_columns
    rows = min(all_rows, max(8 * round(pixels / columns / 8), MIN_SIDE))
    return brightest_window(target, (rows, columns), rng)


def _patch(whole: _Calibrated, window: Any, mask: Tensor) -> tuple[SenseProblem, Tensor]:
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
