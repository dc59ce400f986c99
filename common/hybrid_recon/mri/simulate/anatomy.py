"""Magnitude images to scan: random variations of real slices, and CT with the contrast of MRI."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample, max_pool2d, pad

from hybrid_recon.core.fields import bounding_box, coordinates, log_uniform, object_mask, random_field, resample


def mri_like(hounsfield: Tensor) -> Tensor:
    """A CT image in HU with the contrast of MRI: dark lung and bone, bright fat and blood."""
    curve = np.interp(hounsfield.numpy(), [-950, -500, -110, 40, 220, 700], [0, 0.08, 0.8, 0.35, 0.8, 0.15])
    return torch.from_numpy(curve).float()


def vary_anatomy(image: Tensor, rng: np.random.Generator) -> Tensor:
    """A random variation of a magnitude slice (y, x), framed anew, at twice its resolution.

    Stored images are few, and smoother than raw data. Poses, contrasts, edges, rims, small structures and texture
    are therefore drawn anew, on the finer grid, where they restore the highest frequencies.
    """
    return vary_planes(image[None], rng)[0]


def vary_planes(image: Tensor, rng: np.random.Generator, spacing: float = 0.0) -> Tensor:
    """One `vary_anatomy` for all of (plane, y, x), which lie `spacing` pixels apart."""
    image = _reframe(image, rng)
    image = image / (float(np.quantile(image[:, ::4, ::4].numpy(), 0.99)) or 1.0)
    inside, depths = image > 0.08, 2 * spacing * (torch.arange(len(image)) - (len(image) - 1) / 2)[:, None, None]
    if rng.random() < 0.5:
        image = _change_contrast(image, rng)
    if rng.random() < 0.5:
        blurred = avg_pool2d(image, 5, 1, 2)
        image = (image + rng.uniform(0.3, 1.5) * (image - blurred)).clamp_min(0)
    if rng.random() < 0.3:
        image = image * (1 + rng.uniform(0.5, 2.5) * _rim(inside.any(0), rng))
    if rng.random() < 0.5:
        image = _add_structures(image, inside, depths * 2 / max(image.shape), rng)
    if rng.random() < 0.4:
        image = image * torch.exp(log_uniform(rng, 0.02, 0.12) * _grain(image.shape, 2 * spacing, rng))
    return image


def _grain(shape: torch.Size, spacing: float, rng: np.random.Generator) -> Tensor:
    """A fine field (plane, y, x), as fine across the planes as within them."""
    size = rng.uniform(2, 6)
    cells, kept = max(int(max(shape) / size), 2), math.exp(-((spacing / size) ** 2))
    fields = [random_field(shape[1:], cells, rng)]
    for _ in range(1, shape[0]):
        fields.append(kept * fields[-1] + (1 - kept**2) ** 0.5 * random_field(shape[1:], cells, rng))
    return torch.stack(fields)


def as_echoes(images: Tensor, rng: np.random.Generator) -> Tensor:
    """Of (frame, y, x): each tissue decays or enhances at a rate of its own, and some spots show in only one frame."""
    level, times = images[rng.integers(len(images))], torch.linspace(0, 1, len(images))[:, None, None]
    knots = np.linspace(0, 1.2, rng.integers(3, 8))
    rates = torch.from_numpy(np.interp(level.numpy(), knots, rng.random(len(knots)))).float()
    rates += log_uniform(rng, 0.01, 0.25) * random_field(level.shape, int(log_uniform(rng, 4, 100)), rng)
    images = images * torch.exp(-rng.uniform(-0.5, 2) * (rng.random() < 0.85) * times * rates)
    y, x = coordinates(level.shape)
    for _ in range(rng.poisson(12) * (rng.random() < 0.6)):
        spot = torch.hypot(y - rng.uniform(-0.7, 0.7), x - rng.uniform(-0.7, 0.7)) < log_uniform(rng, 0.01, 0.06)
        images[rng.integers(len(images))][spot] *= log_uniform(rng, 0.4, 2)
    return images.flip(0) if rng.random() < 0.3 else images


def _reframe(image: Tensor, rng: np.random.Generator) -> Tensor:
    if rng.random() < 0.5:
        image = image.mT
    side = max(image.shape[1:])
    padded = pad(image, (0, side - image.shape[2], 0, side - image.shape[1]))
    box = bounding_box(object_mask(padded.amax(0)))
    height, width = (max(span.stop - span.start, 16) * rng.uniform(0.97, 1.45) for span in box)
    centre_y, centre_x = ((span.start + span.stop) / side - 1 + rng.normal(0, 0.02) for span in box)
    angle = rng.normal(0, 0.2) + math.pi * rng.integers(2)
    cos, sin, mirror = math.cos(angle) / side, math.sin(angle) / side, rng.choice([-1, 1])
    pose = [[mirror * width * cos, -height * sin, centre_x], [mirror * width * sin, height * cos, centre_y]]
    grid = affine_grid(torch.tensor([pose]).float(), [1, 1, round(2 * height), round(2 * width)], align_corners=False)
    return grid_sample(padded[None], grid, mode="bicubic", align_corners=False)[0].clamp_min(0)


def _change_contrast(image: Tensor, rng: np.random.Generator) -> Tensor:
    """A random piecewise-linear curve that leaves the background dark."""
    if rng.random() < 0.5:
        return image ** rng.uniform(0.7, 1.8)
    knots = np.concatenate([[0, 0.06], np.linspace(0.2, 1.1, rng.integers(3, 6)), [4]])
    values = np.concatenate([[0, 0.04], rng.uniform(0.1, 1, len(knots) - 3), [2]])
    return torch.from_numpy(np.interp(image.numpy(), knots, values)).float()


def _rim(inside: Tensor, rng: np.random.Generator) -> Tensor:
    """Near 1 along the object's outline, as subcutaneous fat beside a coil is."""
    outside = 1 - max_pool2d(resample(inside.float(), (64, 64))[None], 3, 1, 1).clamp(0, 1)
    reach = int(rng.integers(2, 5))
    return resample(max_pool2d(outside, 2 * reach + 1, 1, reach)[0], inside.shape).clamp(0, 1)


def _add_structures(image: Tensor, inside: Tensor, z: Tensor, rng: np.random.Generator) -> Tensor:
    """Sharp ellipsoids of other brightness: lesions, vessels, chambers."""
    y, x = coordinates(image.shape[1:])
    for _ in range(rng.integers(1, 10)):
        length, angle = log_uniform(rng, 0.01, 0.25), rng.uniform(0, math.pi)
        dy, dx = y - rng.uniform(-0.7, 0.7), x - rng.uniform(-0.7, 0.7)
        along, across = dx * math.cos(angle) + dy * math.sin(angle), dy * math.cos(angle) - dx * math.sin(angle)
        width, (slope, height) = log_uniform(rng, 0.08, 1), rng.normal(0, 0.5, 2) if z.any() else (0, 0)
        through = z / (width * length) - height
        within = (along / length).square() + ((across + slope * z) / (width * length)).square() + through.square() < 1
        image = torch.where(within & inside, rng.uniform(0, 1) * image + rng.uniform(0, 0.7), image)
    return image
