"""Activity phantoms. Volumes are (z, y, x), sizes in mm are (x, y, z), and muscle has an uptake near 0.7, as in SUV."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from hybrid_recon.core.fields import log_uniform
from hybrid_recon.operators.xray.geometry import centred_positions

NEMA_SPHERES_MM = (10, 13, 17, 22, 28, 37)


@dataclass(frozen=True)
class Ball:
    """A sphere, or with `stretch` an ellipsoid. Its centre is (x, y, z) in mm from the middle of the volume."""

    centre_mm: tuple[float, ...]
    diameter_mm: float
    stretch: tuple[float, ...] = (1.0, 1.0, 1.0)

    def share(self, shape: Sequence[int], voxel_mm: Sequence[float]) -> tuple[tuple[slice, ...], Tensor]:
        """The box of voxels that holds it, and about how much of each is inside."""
        box, squares = [], torch.zeros(())
        for size, step, centre, stretch in zip(
            shape, voxel_mm[::-1], self.centre_mm[::-1], self.stretch[::-1], strict=True
        ):
            offsets = (centred_positions(size, step) - centre) / stretch
            near = np.flatnonzero(abs(offsets) < self.diameter_mm / 2 + max(voxel_mm))
            box.append(slice(near[0], near[-1] + 1) if len(near) else slice(0, 0))
            squares = squares[..., None] + torch.from_numpy(offsets[box[-1]]).float().square()
        return tuple(box), ((self.diameter_mm / 2 - squares.sqrt()) / voxel_mm[0] + 0.5).clamp(0, 1)

    def paint(self, volume: Tensor, voxel_mm: Sequence[float], value: float, within: Tensor | None = None) -> None:
        box, share = self.share(volume.shape, voxel_mm)
        volume[box] += (share if within is None else share * within[box]) * (value - volume[box])

    def values(self, volume: Tensor, voxel_mm: Sequence[float]) -> Tensor:
        """Of the voxels whose centres are inside."""
        box, share = self.share(volume.shape, voxel_mm)
        return volume[box][share >= 0.5]


def position_mm(index: Sequence[float], shape: Sequence[int], voxel_mm: Sequence[float]) -> tuple[float, ...]:
    """Of the voxel (z, y, x)."""
    return tuple(((np.array(index) - (np.array(shape) - 1) / 2)[::-1] * voxel_mm).tolist())


def texture(shape: Sequence[int], voxel_mm: Sequence[float], grain_mm: float, rng: np.random.Generator) -> Tensor:
    """A random field of about unit deviation."""
    cells = [max(round(size * step / grain_mm), 2) for size, step in zip(shape, voxel_mm[::-1], strict=True)]
    field = torch.from_numpy(rng.standard_normal((1, 1, *cells), np.float32))
    return 1.7 * interpolate(field, tuple(shape), mode="trilinear")[0, 0]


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


def random_places(
    allowed: Tensor, voxel_mm: Sequence[float], count: int, rng: np.random.Generator
) -> list[tuple[float, ...]]:
    """Points in the boolean volume; none if it is empty."""
    voxels = allowed[::2, ::2, ::2].nonzero().numpy() * 2
    chosen = voxels[rng.integers(len(voxels), size=count)] if len(voxels) else []
    return [position_mm(index + rng.uniform(-1, 1, 3), allowed.shape, voxel_mm) for index in chosen]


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
