"""Activity phantoms. Volumes are (z, y, x), sizes in mm are (x, y, z), and muscle has an uptake near 0.7, as in SUV."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.balls import Ball, random_places
from hybrid_recon.core.fields import log_uniform, texture
from hybrid_recon.operators.xray.geometry import centred_positions

NEMA_SPHERES_MM = (10, 13, 17, 22, 28, 37)


def uptake_from_ct(hounsfield: Tensor, voxel_mm: Sequence[float], rng: np.random.Generator) -> Tensor:
    """Lung, fat, muscle, vessels and marrow by their HU; then organs that CT does not tell apart; then texture."""
    ranges = (0.2, 0.7), (0.15, 0.5), (0.4, 1.1), (0.8, 2.5), (0.6, 2.5)
    lung, fat, muscle, vessel, marrow = (log_uniform(rng, *bounds) for bounds in ranges)
    knots = [-950, -800, -400, -90, 0, 60, 120, 300, 900]
    levels = [0, lung, lung, fat, muscle, muscle, vessel, marrow, marrow / 3]
    uptake = torch.from_numpy(np.interp(hounsfield.numpy(), knots, levels)).float()
    soft = ((hounsfield + 60) / 60).clamp(0, 1) if rng.random() < 0.5 else ((hounsfield + 500) / 300).clamp(0, 1)
    organs = [(rng.uniform(80, 200), rng.uniform(1.5, 3.2)) for _ in range(rng.integers(3))]
    organs += [(log_uniform(rng, 20, 80), log_uniform(rng, 0.1, 20)) for _ in range(rng.integers(5))]
    for (diameter, value), centre in zip(organs, random_places(soft > 0.5, voxel_mm, len(organs), rng), strict=False):
        stretch = tuple(np.exp(rng.normal(0, 0.3, 3)))
        Ball(centre, diameter, stretch).paint(uptake, voxel_mm, value, soft)
        if diameter < 80 and rng.random() < 0.4:  # a heart, a kidney or a necrotic mass
            Ball(centre, diameter * rng.uniform(0.4, 0.8), stretch).paint(uptake, voxel_mm, rng.uniform(0.3, 2), soft)
    coarse, fine = (texture(uptake.shape, voxel_mm, log_uniform(rng, *mm), rng) for mm in ((20, 60), (5, 12)))
    return uptake * torch.exp(rng.uniform(0, 0.15) * coarse + 0.22 * rng.random() ** 2 * fine)


def add_random_lesions(uptake: Tensor, voxel_mm: Sequence[float], count: int, rng: np.random.Generator) -> list[Ball]:
    """Of 4 to 30 mm, in place. Returns the hot ones; a few are cold."""
    level, hot = float(uptake[::2, ::2, ::2].square().sum() / uptake[::2, ::2, ::2].sum()), []
    for centre in random_places(uptake > 0.1 * min(level, 1.5), voxel_mm, count, rng):
        stretch = np.exp(rng.normal(0, 0.2, 3) * (rng.random() < 0.4))
        ball = Ball(centre, float(np.exp(rng.triangular(*np.log([4, 9, 30])))), tuple(stretch))
        around = Ball(centre, ball.diameter_mm + 12).values(uptake, voxel_mm)
        background = float(around.mean()) if len(around) else 0.0
        if rng.random() < 0.06:
            ball.paint(uptake, voxel_mm, background * rng.uniform(0, 0.5))
        else:
            contrast = log_uniform(rng, 1.8, 9)
            ball.paint(uptake, voxel_mm, contrast * (background if rng.random() < 0.6 else max(background, 2.0)))
            hot.append(ball)
    return hot


def nema_phantom(
    shape: Sequence[int], voxel_mm: Sequence[float], contrast: float = 4.0
) -> tuple[Tensor, Tensor, list[Ball]]:
    """Activity, HU and spheres of a torso like NEMA NU 2's: 300 × 230 mm, with a lung in its middle."""
    x, y = (torch.from_numpy(centred_positions(n, mm)).float() for n, mm in zip(shape[:0:-1], voxel_mm, strict=False))
    body = ((1 - ((x / 150).abs() ** 2.5 + (y[:, None] / 115).abs() ** 2.5) ** 0.4) * 130 / voxel_mm[0] + 0.5).clamp(
        0, 1
    )
    lung = ((25 - torch.hypot(x, y[:, None])) / voxel_mm[0] + 0.5).clamp(0, 1)
    activity, hounsfield = (image.repeat(shape[0], 1, 1) for image in (body - lung, 1000 * (body - 0.7 * lung - 1)))
    spheres = [
        Ball((57.2 * math.cos(number * math.pi / 3), 57.2 * math.sin(number * math.pi / 3), 0.0), diameter)
        for number, diameter in enumerate(NEMA_SPHERES_MM)
    ]
    for sphere in spheres:
        sphere.paint(activity, voxel_mm, contrast)
    return activity, hounsfield, spheres
