"""Volumes to scan with X-rays: blocks of real ones, and phantoms. All are (z, y, x), with water at 1 and air at 0."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from hybrid_recon.core.fields import coordinates, log_uniform, random_field
from hybrid_recon.ct.simulate.anatomy import random_phantom, vary_contrast


def cut_block(
    volume: Tensor,
    side: int,
    step: float,
    rng: np.random.Generator,
    depth: int | None = None,
    slice_pixels: float | None = None,
) -> Tensor:
    """A column of `side` pixels through the body, in a random pose, with pixels `step` times the volume's own.

    With `depth`, the volume is one slice, and grows that deep by drifting and deforming along z: the faster, the
    thicker `slice_pixels` says that its slices are.
    """
    size = volume.shape[-1]
    reach = side * step / size
    tissue = (volume[len(volume) // 2, ::8, ::8] > 0.5).nonzero()
    middle = (tissue[rng.integers(len(tissue))].flip(0) * 16 / size - 1).tolist() if len(tissue) else [0.0, 0.0]
    y, x = coordinates((side, side))
    angle = rng.uniform(0, 2 * math.pi)
    across, down = x * rng.choice([-1, 1]) * rng.uniform(0.9, 1.1), y * rng.uniform(0.9, 1.1)
    turned = across * math.cos(angle) - down * math.sin(angle), across * math.sin(angle) + down * math.cos(angle)
    grid = torch.stack([reach * axis + max(1 - reach, 0) * at for axis, at in zip(turned, middle, strict=True)], -1)
    if depth is None:
        return grid_sample(volume[None], grid[None], mode="bicubic", align_corners=False)[0].clamp_min(0)
    cells = int(rng.integers(4, 12))
    drift, bend = (torch.stack([random_field((side, side), cells, rng) for _ in "xy"], -1) for _ in range(2))
    z = (torch.arange(2 * depth) / 2 - depth / 2)[:, None, None, None]
    pace = log_uniform(rng, 0.4, 5) if slice_pixels is None else slice_pixels * log_uniform(rng, 0.35, 1.3)
    grids = grid + pace * 2 * step / size * (z * drift + z.square() * bend / (depth + 2))
    halves = grid_sample(volume[None].expand(len(grids), -1, -1, -1), grids, align_corners=False)
    return halves.view(depth, 2, side, side).mean(1)


def phantom_block(side: int, depth: int, rng: np.random.Generator, slice_pixels: float | None = None) -> Tensor:
    """Part or all of a random head, limb or specimen."""
    size = int(rng.uniform(max(side, 160), max(side, 416)))
    return cut_block(random_phantom(size, rng)[None], side, 1.0, rng, depth, slice_pixels)


def random_blobs(shape: tuple[int, ...], count: int, radii: tuple[float, float], rng: np.random.Generator) -> Tensor:
    """(count, z, y, x): the share of each voxel that lies in a ball or a rod, of a radius in that range of pixels."""
    depth, ny, nx = shape
    blobs = torch.zeros(count, *shape)
    for blob in blobs:
        radius, y, x = log_uniform(rng, *radii), rng.uniform(0.1, 0.9) * ny, rng.uniform(0.1, 0.9) * nx
        z = (torch.arange(depth) - rng.uniform(0, depth - 1)) * rng.choice([0, log_uniform(rng, 1.5, 6)])
        distance = torch.hypot(torch.arange(ny)[:, None] - y, (torch.arange(nx) - x) * rng.uniform(0.85, 1.15))
        blob.copy_((radius + 0.5 - torch.hypot(distance, z[:, None, None])).clamp(0, 1))
    return blobs


def vary_block(block: Tensor, round_field: bool, rng: np.random.Generator) -> Tensor:
    """With other contrasts, faint lesions, and a soft edge along its sides or along its inscribed circle."""
    block = vary_contrast(block, rng) if rng.random() < 0.5 else block
    for blob in random_blobs(block.shape, int(rng.integers(0, 5)), (2, 20), rng):
        block = block + blob * block.clamp_max(1) * rng.choice([-1, 1]) * log_uniform(rng, 0.01, 0.15)
    y, x = coordinates(block.shape[1:])
    inward = 1 - (torch.hypot(y, x) if round_field else torch.maximum(y.abs(), x.abs()))
    return block * (inward * block.shape[-1] / 12).clamp(0, 1)
