"""Random variations of a slice in two contrasts."""

import math

import numpy as np
import torch
import torchio as tio
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample

from hybrid_recon.core.fields import log_uniform, random_field
from hybrid_recon.engine.subjects import (
    transformed,
    transformed_slice,
)
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.operators.coils import plain_image
from hybrid_recon.operators.fourier import resize_centred

# The flips are shared, and each image gets a gamma and a shading of its own.
_POSE_AND_SHADING = tio.Compose([tio.RandomFlip((0, 1)), tio.RandomGamma(0.3), tio.RandomBiasField(0.12, order=2)])
_NOISE = tio.RandomNoise(std=(0.005, 0.04), p=0.2)


def vary_marked_pair(
    query: Tensor, guide: Tensor, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Magnitude slices (y, x) with tissue near 1, in a new pose and contrast on a matrix of `shape`; and their lesions.

    Lesions go into either or both, and the guide may be blurred, noisy, a little out of place, or partly missing.
    A network then learns to take from the guide only what the query's own data bears out.
    """
    (query, guide), _ = transformed(_POSE_AND_SHADING, {"query": query[None], "guide": guide[None]}, (1, 1, 1), rng)
    pair = torch.cat([query, guide])
    pair = pair.mT if rng.random() < 0.5 else pair
    if rng.random() < 0.6:
        pair = _warped(pair, shape, rng)
    else:  # Interpolation weakens the finest detail, so some slices do without it.
        pair = resize_centred(pair.roll(rng.integers(-12, 13, 2).tolist(), (1, 2)), shape)
    query, guide = (_with_new_contrast(image, rng) for image in pair)
    tissue, marks = np.argwhere((guide > 0.2).numpy()), torch.zeros(shape)
    for _ in range(rng.poisson(10) if len(tissue) and rng.random() < 0.7 else 0):
        _add_lesion(query, guide, marks, tissue[rng.integers(len(tissue))], rng)
    return query, _degraded(guide, rng), marks


def coarse_guide(guide: Tensor, matrix: tuple[int, int], rng: np.random.Generator) -> Tensor:
    """A guide (y, x) as a low-field scanner gives it on a coarser `matrix`: a little bent, ringing and noisy."""
    bends = torch.stack([random_field(guide.shape, 4, rng) * log_uniform(rng, 0.05, 0.7) for _ in range(2)], -1)
    grid = affine_grid(torch.eye(2, 3)[None], [1, 1, *guide.shape], align_corners=False) + 2 * bends / max(matrix)
    guide = grid_sample(guide[None, None], grid, mode="bicubic", align_corners=False)[0, 0]
    snr = log_uniform(rng, 6, 60)
    return plain_image(simulate_kspace(guide, rng, coils=1, snr=snr, matrix=matrix, phase=0).measured)


def _warped(pair: Tensor, shape: tuple[int, int], rng: np.random.Generator) -> Tensor:
    angle, zoom = rng.normal(0, 0.25), log_uniform(rng, 0.85, 1.35) * np.exp(rng.normal(0, 0.05, 2))
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    linear = turn * zoom * shape[::-1] / np.array(pair.shape[:0:-1])[:, None]
    pose = torch.from_numpy(np.column_stack([linear, rng.normal(0, 0.03, 2)])).float()
    grid = affine_grid(pose[None], [1, 1, *shape], align_corners=False)
    grid += 0.015 * torch.stack([random_field(shape, 7, rng) for _ in range(2)], -1)
    return grid_sample(pair[None], grid, mode="bicubic", align_corners=False)[0].clamp_min(0)


def _with_new_contrast(image: Tensor, rng: np.random.Generator) -> Tensor:
    if rng.random() < 0.1:
        knots = [0, 0.06, 0.3, 0.6, 1.0, 4.0]
        image = torch.from_numpy(np.interp(image.numpy(), knots, [0, 0.05, *rng.uniform(0.15, 1, 3), 2])).float()
    if rng.random() < 0.3:
        image = (image + rng.uniform(0, 1.2) * (image - avg_pool2d(image[None], 3, 1, 1)[0])).clamp_min(0)
    return image


def _add_lesion(query: Tensor, guide: Tensor, marks: Tensor, centre: np.ndarray, rng: np.random.Generator) -> None:
    radius, aspect, angle = log_uniform(rng, 1.5, 11), rng.uniform(0.5, 1), rng.uniform(0, math.pi)
    window = tuple(slice(max(at - 14, 0), min(at + 15, size)) for at, size in zip(centre, query.shape, strict=True))
    y, x = (torch.arange(span.start, span.stop) - float(at) for span, at in zip(window, centre, strict=True))
    along, across = (x * math.cos(turn) + y[:, None] * math.sin(turn) for turn in (angle, angle + math.pi / 2))
    share = torch.sigmoid((radius - torch.hypot(along, across / aspect)) / log_uniform(rng, 0.25, 1.0))
    marks[window] = torch.maximum(marks[window], share)
    for image in [[query], [guide], [guide], [query, guide]][rng.integers(4)]:
        gain, level = (
            rng.uniform(0, 0.8, 2) if rng.random() < 0.5 else (1 + rng.choice([-1, 1]) * rng.uniform(0.2, 0.8), 0)
        )
        image[window] = torch.lerp(image[window], gain * image[window] + level, share)


def _degraded(guide: Tensor, rng: np.random.Generator) -> Tensor:
    if rng.random() < 0.5:
        pixels = log_uniform(rng, 0.1, 0.6) if rng.random() < 0.93 else log_uniform(rng, 1, 12)
        pose = torch.eye(2, 3) + torch.from_numpy(rng.normal(0, 2 * pixels / max(guide.shape), (2, 3))).float()
        grid = affine_grid(pose[None], [1, 1, *guide.shape], align_corners=False)
        mode = "bicubic" if rng.random() < 0.7 else "bilinear"
        guide = grid_sample(guide[None, None], grid, mode=mode, align_corners=False)[0, 0]
    guide = transformed_slice(_NOISE, "guide", guide, 1.0, rng)
    if rng.random() < 0.04:
        guide = guide * (random_field(guide.shape, 2, rng) > 0)
    return guide.abs() * (rng.random() > 0.02)
