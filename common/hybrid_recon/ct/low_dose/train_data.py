"""The training stream for low-dose CT: small blocks of anatomy, scanned as if the rest of the body lay around them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import ignite.distributed
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d
from torch.utils.data import IterableDataset

from hybrid_recon.core.fields import log_uniform, random_field, squared
from hybrid_recon.ct.calibration.noise import RayNoise
from hybrid_recon.ct.io.values import fill_gaps
from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.ct.low_dose.twins import with_lesions
from hybrid_recon.ct.simulate.flaws import random_crosstalk, with_leftovers
from hybrid_recon.ct.simulate.sinograms import simulate_counts, simulate_sinogram
from hybrid_recon.ct.simulate.volumes import cut_block, phantom_block, vary_block
from hybrid_recon.ct.subjects import SourceVolume, read_ct_volume
from hybrid_recon.engine.subjects import (
    Transform,
    as_transform,
    transformed,
)
from hybrid_recon.errors import SettingError
from hybrid_recon.formats.dataset import dataset_files
from hybrid_recon.operators import XrayGeometry, XrayProjector
from hybrid_recon.settings import as_count, as_flag, as_list, as_number

_WATER_PER_PIXEL = 0.03
_SLICE_PIXELS = (0.6, 7.0)  # the thickness of slices that are made up, from finer than a pixel to 5 mm over 0.7 mm
_DETECTABILITY = (4.0, 11.0)  # the d′ of lesions, from doubtful to plain


class SlabStream(IterableDataset[tuple[Any, Any]]):
    """An endless stream of noisy slabs with their true images (1, z, y, x).

    Args:
        dataset_dir, kinds: see `dataset_files`.
        shapes: to draw from, each as [side, slices].
        views: the range of the number of views, for each pixel of a side.
        noise_hu: the range of the noise in a sharp FBP, which sets the dose. Its middle is drawn most.
        thickest_mm: slices are averaged to any thickness up to this.
        pixels: the range of a pixel's size, in 512ths of its image's side.
        phantom_share: how many of the blocks are random phantoms.
        pixel_mm: the range of a pixel's size, in place of `pixels`.
        lesions: above 0, each sample is `Twins` that differ by up to this many.
        twins: without it, a sample with lesions is only the one of its `Twins` that has them.
        helical_share: how many of the cone beams are helical.
        transform: is applied to each run of slices, `ct`, that is drawn; see `as_transform`.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        shapes: Sequence[Sequence[int]],
        kinds: Sequence[str] = ("ct",),
        views: Sequence[float] = (0.65, 1.7),
        noise_hu: Sequence[float] = (6, 600),
        thickest_mm: float = 6.0,
        pixels: Sequence[float] = (1, 3.2),
        phantom_share: float = 0.3,
        seed: int = 0,
        pixel_mm: Sequence[float] | None = None,
        lesions: int = 0,
        helical_share: float = 0.0,
        transform: Transform | None = None,
        twins: bool = True,
    ) -> None:
        self._transform, self._twins = as_transform(transform), as_flag("twins", twins)
        self._pixel_mm = pixel_mm and [as_number("pixel_mm", size, 0.01) for size in as_list(pixel_mm)]
        self._lesions, self._helical = as_count("lesions", lesions, 0), as_number("helical_share", helical_share, 0, 1)
        self._dataset_dir, self._kinds = dataset_dir, as_list(kinds)
        self._shapes = [[as_count("shapes", size) for size in as_list(shape)] for shape in as_list(shapes)]
        if not self._shapes or any(len(shape) != 2 or shape[0] < 32 for shape in self._shapes):
            raise SettingError("shapes must be a list of [side, slices], with sides of at least 32")
        self._views = [as_number("views", count, 0.1) for count in as_list(views)]
        self._noise = [as_number("noise_hu", level, 0.1) / 1000 for level in as_list(noise_hu)]
        self._thickest = as_number("thickest_mm", thickest_mm)
        sizes = [as_number("pixels", size, 0.1) for size in as_list(pixels)]
        self._pixels = sizes[0], sizes[-1]
        self._phantoms = as_number("phantom_share", phantom_share, 0, 1)
        self._seed, self.first_step = as_count("seed", seed, 0), 0

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        self._volumes = [read_ct_volume(path) for path in dataset_files(self._dataset_dir, "train", self._kinds)]
        rng = np.random.default_rng([self._seed, ignite.distributed.get_rank(), self.first_step])
        # Whatever sets the cost of a step comes from `shared`, so that no process waits for another.
        shared = np.random.default_rng([self._seed, self.first_step])
        while True:
            side, depth = self._shapes[shared.integers(len(self._shapes))]
            views = round(side * log_uniform(shared, self._views[0], self._views[-1]))
            round_field, cone = rng.random() < 0.3, depth > 3 and shared.random() < 0.2
            block, slice_pixels = self._block(2 * side, depth, rng)
            geometry = _random_scanner(side, depth, views, cone, round_field, slice_pixels, rng)
            geometry = _as_helix(geometry, rng) if cone and shared.random() < self._helical else geometry
            noise = self._noise[0] * (self._noise[-1] / self._noise[0]) ** rng.beta(2, 1.8)
            problem, truth = self._sample(vary_block(block, round_field, rng), geometry, noise, rng)
            if self._lesions:
                twins, lesions = with_lesions(problem, truth, self._lesions, _DETECTABILITY, rng)
                yield twins if self._twins else twins.lesioned, lesions
            else:
                yield problem, truth

    def _sample(
        self, block: Tensor, geometry: XrayGeometry, noise: float, rng: np.random.Generator
    ) -> tuple[Any, Tensor]:
        # Where water is not known, the scale is the object's bulk.
        block = block if rng.random() < 0.7 else block * log_uniform(rng, 0.6, 1.7)
        sinogram = simulate_sinogram(block, geometry, 2 if rng.random() < 0.6 else 1)
        detector = RandomDetector(geometry, sinogram, rng)
        return detector.scan(sinogram, noise, rng), avg_pool2d(block, 2)[None]

    def _block(self, side: int, depth: int, rng: np.random.Generator) -> tuple[Tensor, float]:
        """(z, y, x) in pixels half as wide as the image's, and a slice's thickness in the image's pixels."""
        invented = log_uniform(rng, *_SLICE_PIXELS)
        if rng.random() < self._phantoms:
            return phantom_block(side, depth, rng, invented), invented
        # Neighbouring slices add little, a small image shows little, and a short one has to be deepened by warping.
        odds = np.array([len(each.image) ** (0.9 if 1 < depth <= len(each.image) else 0.5) for each in self._volumes])
        odds *= np.square([min(each.image.shape[-1], 512) for each in self._volumes])
        source = self._volumes[rng.choice(len(odds), p=odds / odds.sum())]
        source = self._transformed(self._run_of(source, depth, rng), rng)
        size = source.image.shape[-1]
        if self._pixel_mm:
            step = log_uniform(rng, self._pixel_mm[0], self._pixel_mm[-1]) / source.pixel_mm / 2
        else:
            step = log_uniform(rng, *self._pixels) * size / 1024
        step = min(step, 1.1 * size / side)
        if len(source.image) < depth:
            return cut_block(source.image[len(source.image) // 2][None], side, step, rng, depth, invented), invented
        return cut_block(source.image[:depth], side, step, rng), source.slice_mm / (2 * step * source.pixel_mm)

    def _run_of(self, source: SourceVolume, depth: int, rng: np.random.Generator) -> SourceVolume:
        """`depth` slices of any thickness that the source can give; or one, if it has too few."""
        slices = len(source.image)
        if slices < depth:
            return replace(source, image=source.image[rng.integers(slices)][None])
        merged = int(rng.integers(max(min(int(self._thickest / source.slice_mm), slices // depth), 1))) + 1
        first = rng.integers(slices - merged * depth + 1)
        run = source.image[first : first + merged * depth].unflatten(0, (depth, merged)).mean(1)
        return replace(source, image=run.flip(0) if rng.random() < 0.5 else run, slice_mm=merged * source.slice_mm)

    def _transformed(self, run: SourceVolume, rng: np.random.Generator) -> SourceVolume:
        if self._transform is None:
            return run
        voxel_mm = run.pixel_mm, run.pixel_mm, run.slice_mm
        (hounsfield,), (dx, _, dz) = transformed(self._transform, {"ct": 1000 * run.image - 1000}, voxel_mm, rng)
        return SourceVolume(squared((hounsfield / 1000 + 1).clamp_min(0)), dx, dz)


class RandomDetector:
    """The flaws and the flux profile that all energies of one simulated scan share. Lengths are in pixels."""

    def __init__(
        self,
        geometry: XrayGeometry,
        sinogram: Tensor,
        rng: np.random.Generator,
        flawed_share: float = 0.15,
        widest_gap: int = 1,
    ) -> None:
        self._projector = XrayProjector(geometry)
        turns = np.ptp(geometry.angles_deg) / 360 if geometry.is_helical else 1
        self._views_of_a_voxel = len(sinogram) / turns
        self._flux = np.exp(-_surroundings(geometry, rng) * (rng.random() < 0.8))
        self._water = min(_WATER_PER_PIXEL * log_uniform(rng, 0.4, 1.6), 6 / (float(sinogram.max()) + 1))
        self._crosstalk, self._found_crosstalk = random_crosstalk(rng)
        self._measured = None
        if rng.random() < flawed_share:
            sound = rng.random((1, *sinogram.shape[1:])) > rng.uniform(0, 0.03)
            first, tile = int(rng.integers(geometry.columns)), int(rng.integers(30, 130))
            for column in range(first, first + int(rng.integers(widest_gap)) + 1):
                sound[..., column::tile] = False
            sound[..., [0, -1]] = True
            self._measured = torch.from_numpy(sound).expand(sinogram.shape)

    def scan(self, sinogram: Tensor, noise: float, rng: np.random.Generator) -> Slab:
        """At the dose that gives a sharp FBP about that standard deviation, and `whitened`."""
        line_integrals = self._water * sinogram
        variance = 1.8 * self._views_of_a_voxel * (noise * self._water) ** 2
        photons = self._flux * np.mean(np.exp(line_integrals.numpy()) / self._flux) / variance
        electronic = rng.uniform(0, 4)
        counts = simulate_counts(with_leftovers(line_integrals, variance**0.5, rng), photons, rng, electronic)
        photons = torch.from_numpy(photons).float()
        noisy = -self._crosstalk.spread(counts / photons).maximum(0.5 / photons).log()
        if self._measured is not None:
            fill_gaps(noisy.numpy()[None], ~self._measured.numpy()[None])
        # Crosstalk that goes unnoticed makes a detector look quiet, and any stated or estimated dose is a little off.
        seen = 1 if self._found_crosstalk else self._crosstalk.variance_share(noisy.shape[1]) ** 0.5
        stated = RayNoise(photons * math.exp(rng.normal(0, 0.12)) / seen, electronic)
        return Slab.of(self._projector, noisy, stated, self._measured, self._water, self._found_crosstalk).whitened


def _surroundings(geometry: XrayGeometry, rng: np.random.Generator) -> np.ndarray:
    """Line integrals (view, 1, column) through the rest of a body, from a round one to a pair of shoulders."""
    angles, columns = np.radians(geometry.angles_deg)[:, None], np.linspace(-1, 1, geometry.columns)
    along, aspect = angles + rng.uniform(0, np.pi), rng.uniform(1, 2.6)
    ellipse = rng.uniform(1.5, 3.3) / np.hypot(np.cos(along) / aspect, np.sin(along))
    slope = rng.uniform(0, 1.5) * columns * np.cos(angles + rng.uniform(0, 2 * np.pi))
    bones = rng.uniform(0, 0.5) * random_field(slope.shape, 10, rng).numpy()
    return (ellipse + slope + bones)[:, None]


def _random_scanner(
    side: int, depth: int, views: int, cone: bool, round_field: bool, slice_pixels: float, rng: np.random.Generator
) -> XrayGeometry:
    """Lengths are in pixels."""
    radius, spacing = side * (0.5 if round_field else 0.71), rng.choice([1.0, log_uniform(rng, 0.6, 1.3)])
    geometry = XrayGeometry(
        beam="parallel",
        angles_deg=np.arange(views) * 180 / views + rng.choice([0, rng.uniform(0, 360)]),
        image_shape=(side, side, depth),
        voxel_mm=(1.0, 1.0, slice_pixels),
        row_mm=slice_pixels,
        columns=round(2.08 * radius / spacing) + 2,
        column_mm=spacing,
        column_offset_mm=rng.uniform(-1, 1),
    )
    if not cone and rng.random() < 0.35:
        return geometry
    # A farther source keeps the cone of thick slices as narrow as a scanner's.
    source = side * log_uniform(rng, 2, 6) * (max(slice_pixels, 1) if cone else 1)
    magnification = rng.uniform(1.3, 2)
    geometry = replace(
        geometry,
        beam="fan",
        angles_deg=2 * geometry.angles_deg,
        column_mm=spacing * magnification,
        source_to_center_mm=source,
        source_to_detector_mm=source * magnification,
    )
    pitch = rng.uniform(0.7, 1.1)
    return (
        replace(geometry, beam="cone", rows=int(depth / pitch), row_mm=pitch * magnification * slice_pixels)
        if cone
        else geometry
    )


def _as_helix(cone: XrayGeometry, rng: np.random.Generator) -> XrayGeometry:
    """The same views in each turn, with fewer rows, at a pitch of 0.7 to 1.3."""
    rows, views = max(cone.rows // 2, 3), len(cone.angles_deg)
    height = rows * cone.row_mm / cone.magnification
    feed = height * rng.uniform(0.7, 1.3)
    turns = (cone.image_shape[2] * cone.voxel_mm[2] + height) / feed
    angles = cone.angles_deg[0] + np.arange(round(views * turns)) * 360 / views
    return replace(cone, rows=rows, angles_deg=angles).helical(feed)
