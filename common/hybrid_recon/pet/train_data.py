"""Random PET scans to train and validate on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import torchio as tio
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from hybrid_recon.core.balls import Ball
from hybrid_recon.core.fields import coordinates, log_uniform
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.engine.subjects import (
    Transform,
    as_transform,
    thickened,
    transformed,
    volume_of,
)
from hybrid_recon.operators.blur import blur
from hybrid_recon.pet.calibration.attenuation import attenuation_from_ct
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.simulate.scans import as_cylinder, coarsened, direct_scanner, expected_scan, with_noise
from hybrid_recon.pet.simulate.uptake import add_random_lesions, uptake_from_ct
from hybrid_recon.pet.subjects import Body, read_bodies
from hybrid_recon.settings import as_count, as_list, as_number

_SLICES = 16


@dataclass(frozen=True)
class KnownScan:
    """A scan, the same without noise, its true image (z, y, x), and the hot lesions in that."""

    scan: PetScan
    noiseless: PetScan
    truth: Tensor
    lesions: list[Ball]


class RandomPetScans:
    """Scans of real PET images, of activity phantoms on CT anatomy, and of uniform and brain-like phantoms.

    Args:
        dataset_dir, split, kinds: see `read_bodies`.
        voxel_mm, counts: the ranges to draw from. The latter are true counts for each voxel of tissue.
        sides: the image sizes to draw from.
        transform: is applied to each body, `ct` and any `pet`, that is drawn; see `as_transform`.
        cylinder_share: of the scans, which have oblique planes. Those have time of flight twice as often.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        split: str = "train",
        kinds: Sequence[str] = ("pet", "ct"),
        voxel_mm: Sequence[float] = (2.0, 5.6),
        counts: Sequence[float] = (4, 1500),
        sides: Sequence[int] = (64, 80, 96),
        transform: Transform | None = None,
        cylinder_share: float = 0.0,
    ) -> None:
        self._cylinder_share = as_number("cylinder_share", cylinder_share, 0, 1)
        self._transform = as_transform(transform)
        self._source = dataset_dir, split, as_list(kinds)
        self._voxels = [as_number("voxel_mm", size, 0.1) for size in as_list(voxel_mm)]
        self._counts = [as_number("counts", count, 0.01) for count in as_list(counts)]
        self._sides = [as_count("sides", side, 48) for side in as_list(sides)]

    @cached_property
    def _bodies(self) -> tuple[list[Body], np.ndarray]:
        bodies = [_shrunk(body) for body in read_bodies(*self._source)]
        weights = np.array([0.6 if body.activity is not None else len(body.hounsfield) ** 0.8 for body in bodies])
        return bodies, weights / weights.sum()

    def draw(self, rng: np.random.Generator, shared: np.random.Generator) -> KnownScan:
        """Whatever sets the cost comes from `shared`, so that no process waits for another."""
        side, finer = int(shared.choice(self._sides)), 2 if shared.random() < 0.7 else 1
        cylinder = self._cylinder_share > 0 and shared.random() < self._cylinder_share
        views, has_tof = int(shared.choice([80, 100, 120, 160])), shared.random() < 0.25 * (1 + cylinder)
        pixel = self._voxels[0] + (self._voxels[-1] - self._voxels[0]) * rng.random() ** 0.7
        voxel_mm = pixel, pixel, float(np.clip(pixel * log_uniform(rng, 0.5, 1.3), 1.6, 5.5))
        geometry = direct_scanner(
            (side, side, _SLICES), voxel_mm, 80 if has_tof else views, has_tof * rng.uniform(300, 600)
        )
        geometry = as_cylinder(geometry, int(shared.choice([5, 7]))) if cylinder else geometry
        fine_mm, shape = [size / finer for size in voxel_mm], (_SLICES * finer, side * finer, side * finer)
        uptake, hounsfield = self._anatomy(shape, fine_mm, rng)
        field = ((0.97 - torch.hypot(*coordinates(shape[1:]))) * shape[1] / 2).clamp(0, 1)
        litres = float(((uptake > 0.1) * field).sum()) * math.prod(fine_mm) / 1e6
        lesions = add_random_lesions(uptake, fine_mm, int(rng.uniform(0, 1) * (10 + 14 * litres)), rng)
        uptake = (uptake + 1e-3) * field
        truth, psf = coarsened(uptake, geometry), rng.uniform(3, 7) if rng.random() < 0.93 else 0.0
        noiseless = expected_scan(
            uptake,
            coarsened(attenuation_from_ct(hounsfield) * field, geometry),
            geometry,
            rng,
            trues=math.prod(log_uniform(rng, self._counts[0], self._counts[-1]) ** 0.5 for _ in range(2))
            * max(int((truth > 0.1).sum()), 2000),
            psf_fwhm_mm=psf * math.exp(rng.normal(0, 0.03)),
            background_share=max(rng.uniform(-0.05, 0.6), 0),
        )
        noiseless = replace(noiseless, psf_fwhm_mm=(psf,) * 3)
        return KnownScan(with_noise(noiseless, rng), noiseless, truth, lesions)

    def _anatomy(
        self, shape: tuple[int, int, int], voxel_mm: list[float], rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Uptake and HU."""
        if (draw := rng.random()) < 0.1:
            y, x = coordinates(shape[1:])
            plane = (torch.hypot(y / rng.uniform(0.5, 0.9), x / rng.uniform(0.5, 0.9)) < 1).float()
            plane = 4 * head_phantom(shape[1:], rng) ** 2 if draw < 0.04 else plane
            return plane.repeat(shape[0], 1, 1), torch.where(plane > 0, 0.0, -1000.0).expand(shape)
        bodies, weights = self._bodies
        body = bodies[rng.choice(len(bodies), p=weights)]
        if self._transform is not None:
            volumes = {name: volume_of(image) for name, image in body.images.items()}
            changed, size_mm = transformed(self._transform, volumes, body.voxel_mm, rng)
            body = Body.of(body.name, dict(zip(volumes, changed, strict=True)), size_mm)
        grid = _pose(body, shape, voxel_mm, rng)
        hounsfield = grid_sample(body.hounsfield[None, None] + 1000, grid, align_corners=False)[0, 0] - 1000
        if body.activity is None:
            return uptake_from_ct(hounsfield, voxel_mm, rng), hounsfield
        uptake = blur(body.activity, rng.uniform(0, 2.5))
        uptake *= 0.8 / float(uptake[uptake >= 0.2 * uptake.mean()].median())
        return grid_sample(uptake[None, None], grid, align_corners=False)[0, 0], hounsfield


def _shrunk(body: Body) -> Body:
    """A CT in pixels of about 1.8 mm, which are fine enough for PET and have little noise."""
    if body.activity is not None or body.voxel_mm[0] > 1.5:
        return body
    shrink = tio.Compose([tio.Clamp(out_min=-1000), tio.Resample((1.8, 1.8, body.voxel_mm[2]), antialias=True)])
    shrunk = shrink(thickened(body.images))
    # A last row or column may reach beyond the image, where the resampling puts 0, and that is water.
    added = shrunk.spatial_shape[2] - body.images.spatial_shape[2]
    return replace(body, images=tio.Crop((0, 1, 0, 1, 0, added))(shrunk))


def _pose(body: Body, shape: tuple[int, int, int], voxel_mm: list[float], rng: np.random.Generator) -> Tensor:
    """A random grid for `grid_sample`. Along z it turns back at the body's ends."""
    extent, wanted = np.array(body.hounsfield.shape[::-1]) * body.voxel_mm, np.array(shape[::-1]) * voxel_mm
    reach = wanted / extent * log_uniform(rng, 0.85, 1.3) * np.exp(rng.normal(0, 0.08, 3))
    reach[:2] /= max(reach[0] / 1.5, 1)
    angle = rng.uniform(0, 2 * math.pi)
    turn = np.array([[math.cos(angle), -math.sin(angle), 0], [math.sin(angle), math.cos(angle), 0], [0, 0, 1]])
    shift = rng.uniform(-1, 1, 3) * [*(0.05 + 0.5 * (1 - reach[:2]).clip(0)), 1]
    pose = torch.from_numpy(np.column_stack([turn * reach * rng.choice([-1, 1], 3), shift])).float()
    grid = affine_grid(pose[None], [1, 1, *shape], align_corners=False)
    grid[..., 2] = (((grid[..., 2] - 1) % 4 - 2).abs() - 1) * (1 - 1 / len(body.hounsfield))
    return grid
