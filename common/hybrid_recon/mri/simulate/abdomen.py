"""A breathing abdomen that takes up a contrast agent. Volumes are (z, y, x), over 380 × 280 × 210 mm in x, y, z."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from hybrid_recon.core.balls import Ball, random_places
from hybrid_recon.core.fields import texture

FIELD_MM = (380.0, 280.0, 210.0)
_STEP_S = 0.25
# Each tissue: its signal without the agent; and its uptake from the artery and from the portal vein, and its washout,
# in 1/s.
_TISSUES = {
    "fat": (0.12, 0.0004, 0, 0.01),
    "muscle": (0.3, 0.001, 0, 0.008),
    "liver": (0.42, 0.005, 0.02, 0.05),
    "spleen": (0.3, 0.06, 0, 0.1),
    "cortex": (0.3, 0.08, 0, 0.1),
    "medulla": (0.22, 0.012, 0, 0.01),
    "bowel": (0.33, 0.015, 0, 0.04),
    "lesion": (0.3, 0.045, 0, 0.11),
    "artery": (0.22, 1, 0, 1),
    "vein": (0.24, 0, 1, 1),
}


def tissue_curves(times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(tissue, frame): the signal of each, from one compartment with an arterial and a portal input."""
    t = np.arange(0, times_s[-1] + 1, _STEP_S)
    since, width = (t - rng.uniform(0.1, 0.18) * times_s[-1]).clip(0), rng.uniform(7, 11)
    artery = (since / width) ** 3 * np.exp(3 - 3 * since / width) + 0.35 * (1 - np.exp(-since / 20)) * np.exp(
        -since / 300
    )

    def filled(inflow: np.ndarray, washout: float) -> np.ndarray:
        return np.convolve(inflow, np.exp(-washout * t))[: len(t)] * (1 - np.exp(-washout * _STEP_S)) / washout

    portal, curves = filled(np.interp(t - 6, t, artery) / 14, 1 / 14), []
    for signal, arterial, venous, washout in _TISSUES.values():
        agent = filled(arterial * artery + venous * portal, washout * rng.uniform(0.8, 1.2))
        curves.append(signal * rng.uniform(0.9, 1.1) + 1.1 * (1 - np.exp(-1.3 * np.interp(times_s, t, agent))))
    return np.array(curves)


@dataclass(frozen=True)
class Abdomen:
    """`tissues` is (tissue, z, y, x) at rest, `curves` is (tissue, frame), and `breaths_mm` is each frame's depth."""

    tissues: Tensor
    curves: Tensor
    breaths_mm: np.ndarray

    @classmethod
    def random(
        cls, shape: tuple[int, ...], times_s: np.ndarray, rng: np.random.Generator, breath_mm: float = 6
    ) -> "Abdomen":
        phases = 2 * np.pi * times_s / rng.uniform(3.7, 4.6) + rng.normal(0, 0.3, len(times_s)).cumsum()
        breaths = breath_mm * np.cos(phases / 2) ** 4 * rng.uniform(0.8, 1.2, len(times_s))
        return cls(_anatomy(shape, rng), torch.from_numpy(tissue_curves(times_s, rng)).float(), breaths)

    def frame(self, number: int) -> Tensor:
        return self._breathing(torch.tensordot(self.curves[:, number], self.tissues, 1), self.breaths_mm[number])

    def lesion(self) -> Tensor:
        """Its share of each voxel, at the mean depth of breath."""
        return self._breathing(self.tissues[list(_TISSUES).index("lesion")], self.breaths_mm.mean())

    def _breathing(self, volume: Tensor, depth_mm: float) -> Tensor:
        """The organs move toward the feet and the belly forward, while the back lies still."""
        z, y, x = torch.meshgrid(*((2 * torch.arange(size) + 1) / size - 1 for size in volume.shape), indexing="ij")
        push = 2 * float(depth_mm) * ((0.55 - y) * 1.5).clamp(0, 1)
        grid = torch.stack([x, y + 0.3 * push / FIELD_MM[1], z + push * (1 - x**4) / FIELD_MM[2]], -1)
        return grid_sample(volume[None, None], grid[None], padding_mode="border", align_corners=False)[0, 0]


def _anatomy(shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    voxel_mm, names = np.divide(FIELD_MM, shape[::-1]).tolist(), list(_TISSUES)
    tissues = torch.zeros(len(names), *shape)

    def add(
        name: str | None, centre: tuple[float, ...], sides: tuple[float, ...], within: Tensor | None = None
    ) -> None:
        least = min(sides)
        box, share = Ball(centre, least, tuple(side / least for side in sides)).share(shape, voxel_mm)
        share = share if within is None else share * within[box]
        tissues[:, box[0], box[1], box[2]] *= 1 - share
        if name is not None:
            tissues[names.index(name)][box] += share

    def near(*centre: float) -> tuple[float, ...]:
        return tuple(centre + rng.normal(0, 4, 3))

    width, depth = rng.uniform(310, 355), rng.uniform(215, 255)
    for name, inset in (("muscle", 0), ("fat", 8), ("muscle", 34), ("fat", 58)):
        add(name, (0, 0, 0), (width - inset, depth - inset, 1500))
    inside = torch.zeros(shape)
    Ball((0, 0, 0), depth - 52, ((width - 52) / (depth - 52), 1, 7)).paint(inside, voxel_mm, 1.0)
    for centre in random_places(inside > 0.9, voxel_mm, 45, rng):
        sides = rng.uniform(20, 55, 3)
        add("bowel", centre, tuple(sides), inside)
        add("muscle" if rng.random() < 0.6 else None, centre, tuple(sides - 11), inside)
    for side in (-1, 1):
        add(None, near(70 * side, 10, 135), (150, 190, 130), inside)  # a lung
        kidney = near(65 * side, 45, -45)
        add("cortex", kidney, (55, 50, 105))
        for centre in kidney + rng.normal(0, 1, (7, 3)) * [7, 6, 20]:
            add("medulla", tuple(centre), (17, 16, 20))
        add("muscle", near(35 * side, depth / 2 - 35, 0), (60, 50, 1500))
    add("spleen", near(100, 35, 30), (60, 90, 95), inside)
    add("liver", near(-70, -5, 25), (150, 165, 125), inside)
    add("liver", near(0, -45, 35), (140, 65, 75), inside)
    liver = tissues[names.index("liver")].clone()
    for centre in random_places(liver > 0.9, voxel_mm, 28, rng):
        add(
            "vein", centre, tuple(rng.permutation([rng.uniform(5, 10), rng.uniform(5, 10), rng.uniform(30, 80)])), liver
        )
    for z in range(-105, 106, 30):
        add("bowel", (0, depth / 2 - 62, z), (42, 36, 27))  # a vertebra, whose marrow enhances much alike
    add("artery", near(14, 18, 0), (23, 23, 1500))
    add("vein", near(-22, 8, 0), (24, 18, 1500))
    add("lesion", near(-80, -15, 20), (rng.uniform(22, 30),) * 3)
    grains = 0.08 * texture(shape, voxel_mm, 45, rng) + 0.06 * texture(shape, voxel_mm, 9, rng)
    slab = ((1 - torch.linspace(-1, 1, shape[0]).abs()) / 0.12 + 0.2).clamp_max(1)[:, None, None]
    return tissues * grains.exp() * (slab if shape[0] > 4 else 1)
