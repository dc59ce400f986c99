"""Slices to scan with X-rays: variations of real ones, and phantoms. All are (y, x), with water at 1 and air at 0."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample

from hybrid_recon.core.fields import coordinates, log_uniform, random_field

_STEEL = 8.0


def vary_slice(image: Tensor, side: int, zoom: float, rng: np.random.Generator) -> Tensor:
    """A square of `side` pixels from a real slice, in a random pose, warped, and with its contrasts changed.

    At a `zoom` of 1 it shows the whole slice. Past that it shows a part, which is cut round like a specimen.
    """
    y, x = coordinates((side, side))
    angle = rng.uniform(0, 2 * math.pi) if rng.random() < 0.5 else rng.normal(0, 0.15) + math.pi * rng.integers(2)
    across, down = x * rng.choice([-1, 1]) * rng.uniform(0.88, 1.12) / zoom, y * rng.uniform(0.88, 1.12) / zoom
    reach = 0.06 + 0.6 * max(1 - 1 / zoom, 0)
    turned = across * math.cos(angle) - down * math.sin(angle), across * math.sin(angle) + down * math.cos(angle)
    grid = [axis + rng.uniform(-reach, reach) + 0.02 * random_field((side, side), 6, rng) for axis in turned]
    image = grid_sample(image[None, None], torch.stack(grid, -1)[None], mode="bicubic", align_corners=False)[0, 0]
    if rng.random() < 0.5:
        image = vary_contrast(image, rng)
    image = image.clamp_min(0)
    if zoom > 1.25 or rng.random() < 0.7:
        image = image * _inside(torch.hypot(y, x) - rng.uniform(0.93, 1), side)
    return add_needle(image, rng)[0] if rng.random() < 0.06 else image


def vary_contrast(image: Tensor, rng: np.random.Generator) -> Tensor:
    """As at another tube voltage, or with contrast agent. The image may have any shape."""
    fat, soft, bone = rng.uniform(0.85, 0.94), rng.uniform(1.1, 1.25), rng.uniform(1.5, 2.8)
    curve = np.interp(image.numpy(), [0, 0.9, 1.04, 1.15, 1.8, 10], [0, fat, 1.04, soft, bone, 10])
    return torch.from_numpy(curve).float()


def add_needle(image: Tensor, rng: np.random.Generator) -> tuple[Tensor, tuple[int, int]]:
    """The slice with a steel needle, 0.5% of its side wide, that ends near the middle; and its tip's (y, x)."""
    y, x = coordinates(image.shape)
    tip_y, tip_x = rng.uniform(-0.3, 0.3, 2)
    angle, length = rng.uniform(0, 2 * math.pi), rng.uniform(0.25, 0.5)
    along = (x - tip_x) * math.cos(angle) + (y - tip_y) * math.sin(angle)
    across = (y - tip_y) * math.cos(angle) - (x - tip_x) * math.sin(angle)
    needle = _inside(torch.maximum(across.abs() - 0.005, (along - length / 2).abs() - length / 2), max(image.shape))
    return image + _STEEL * needle, (round((tip_y + 1) / 2 * image.shape[0]), round((tip_x + 1) / 2 * image.shape[1]))


def ct_head_phantom(side: int, rng: np.random.Generator) -> Tensor:
    """A head with a skull, a sinus, ventricles, and a bleed and a calcification on one side."""
    y, x = coordinates((side, side))
    radius = torch.hypot(y / 0.86, x / 0.7) + 0.008 * random_field((side, side), 9, rng)
    image = torch.zeros(side, side)
    for signed_distance, value in (
        (radius - 1, 1.04),
        (radius - 0.95 + 0.006 * random_field((side, side), 14, rng), 2.3),
        (radius - 0.87 + 0.2 * (-y - 0.55).clamp_min(0), 1.035),
        (torch.hypot(y + 0.735, (x.abs() - 0.09) / 2.2) - 0.033, 0.0),
        (0.06 * (torch.hypot(y / 0.26, (x.abs() - 0.08 - y.square()) / 0.055) - 1), 1.005),
        (torch.hypot(y + 0.25, x - 0.3) - 0.07, 1.1),
        (torch.hypot(y - 0.3, x - 0.15) - 0.02, 1.5),
    ):
        image.lerp_(torch.tensor(value), _inside(signed_distance, side))
    return _blurred(image, 1)


def random_phantom(side: int, rng: np.random.Generator) -> Tensor:
    """What chests and abdomens lack: a head, a limb or a specimen of a few materials, with shells, pores and cracks."""
    shape = (side, side)
    y, x = coordinates(shape)
    angle, size = rng.uniform(0, math.pi), rng.uniform(0.7 if rng.random() < 0.6 else 0.35, 0.88)
    along = x * math.cos(angle) + y * math.sin(angle) + rng.normal(0, 0.03)
    across = (y * math.cos(angle) - x * math.sin(angle) + rng.normal(0, 0.03)) / rng.uniform(0.65, 1)

    def field(low: int, high: int) -> Tensor:
        return random_field(shape, int(rng.integers(low, high)), rng)

    head = rng.random() < 0.5
    power = 2 if head else rng.uniform(1.8, 4)
    depth = size - (along.abs() ** power + across.abs() ** power) ** (1 / power)
    depth = depth + log_uniform(rng, 0.005, 0.025 if head else 0.08) * field(4, 9) + 0.002 * field(12, 30)
    image = torch.ones(shape)

    def paint(signed_distance: Tensor, value: float | Tensor) -> None:
        image.lerp_(torch.as_tensor(value, dtype=torch.float32), _inside(signed_distance, side))

    for _ in range(rng.integers(1, 4)):
        paint(0.1 * (rng.uniform(0, 1.2) - field(4, 14)), 1 + rng.normal(0, 0.025 if head else 0.25))
    dense = rng.uniform(1.9, 2.9) if head else rng.uniform(1.2, 3)
    if head or rng.random() < 0.6:
        skin = (rng.uniform(0.02, 0.08) + 0.012 * field(4, 9)).clamp_min(0.012) if head else 0.015 * field(4, 9)
        thickness = log_uniform(rng, 0.025, 0.09 if head else 0.2) * torch.exp(rng.uniform(0.1, 0.5) * field(4, 12))
        paint((depth - skin - thickness / 2).abs() - thickness / 2, dense)
        if head:
            paint((depth - skin - thickness / 2).abs() - thickness / 2 + 0.02, 0.72 * dense + 0.15 * field(20, 60))
    for _ in range(rng.integers(0, 4)):
        zone, pattern = 0.15 * (rng.uniform(0.2, 1.2) - field(3, 7)), 0.08 * field(6, 28)
        walls = pattern.abs() - rng.uniform(0.01, 0.05)
        if rng.random() < 0.5:
            paint(torch.maximum(zone, pattern), 0.0)
        paint(torch.maximum(zone, walls if rng.random() < 0.7 else pattern), dense * rng.uniform(0.6, 1))
    for _ in range(rng.integers(0, 8)):
        spot = torch.hypot(y - rng.uniform(-0.6, 0.6), x - rng.uniform(-0.6, 0.6)) - log_uniform(rng, 0.006, 0.12)
        paint(spot, rng.uniform(0, dense) if rng.random() < 0.5 else 1 + rng.normal(0, 0.06))
    if not head and rng.random() < 0.4:
        paint(torch.maximum(0.3 * field(3, 7).abs() - log_uniform(rng, 0.002, 0.012), 0.1 * field(3, 5)), 0.0)
    image *= 1 + log_uniform(rng, 0.002, 0.02) * field(8, side // 3) + rng.uniform(0, 0.04) * (-8 * depth.abs()).exp()
    paint(depth, 0.0)
    if rng.random() < 0.4:
        holder = (torch.hypot(y, x) - rng.uniform(size + 0.04, 0.96)).abs() - rng.uniform(0.004, 0.015)
        paint(torch.maximum(holder, y * rng.choice([-1, 1]) - rng.uniform(-0.4, 1)), rng.uniform(0.2, 1.2))
    return _blurred(image.clamp_min(0), int(rng.integers(3)))


def _inside(signed_distance: Tensor, side: int) -> Tensor:
    """1 where a distance, in half sides, is negative, with an edge one pixel wide."""
    return (0.5 - signed_distance * side / 2).clamp(0, 1)


def _blurred(image: Tensor, passes: int) -> Tensor:
    for _ in range(passes):
        image = avg_pool2d(image[None], 3, 1, 1)[0]
    return image
