"""Receive arrays of wire loops, and their correlated noise."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.fields import bounding_box, object_mask, random_field, resample

_GRID = 40
_NOISE_SAMPLES = 1024
_SEGMENTS = 10


def coil_array(image: Tensor, coils: int, rng: np.random.Generator) -> Tensor:
    """Sensitivities (coil, y, x) of a random array that fits around the object in a magnitude image (y, x).

    The loops form a ring, two plates or an arc, and their fields follow Biot and Savart. The shading of a surface
    array, bright near the skin, is only partly evened out.
    """
    if coils == 1:
        return torch.exp(0.15 * random_field(image.shape, 3, rng))[None].to(torch.complex64)
    y, x = object_axes(image, _GRID)
    points = np.stack(np.broadcast_arrays(x[None], y[:, None], 0.0), axis=-1)
    # The main field crosses an axial slice and lies within a sagittal or coronal one.
    transverse = np.array([1, 1j, 0] if rng.random() < 0.6 else [1, 0, 1j] if rng.random() < 0.5 else [0, 1, 1j])
    distance, radius, stagger = rng.uniform(1.1, 1.6), rng.uniform(0.3, 0.7), rng.uniform(0.1, 0.6)
    wavenumber = rng.uniform(0, 2)
    fields = []
    for index, angle in enumerate(_loop_angles(coils, rng)):
        height = stagger * (-1) ** index + rng.normal(0, 0.1)
        centre = np.array([distance * np.cos(angle), distance * np.sin(angle), height])
        delay = wavenumber * np.linalg.norm(points - centre, axis=-1) + rng.uniform(0, 2 * np.pi)
        fields.append(_loop_field(points, centre, radius) @ transverse * np.exp(1j * delay) * rng.uniform(0.7, 1.3))
    maps = np.stack(fields)
    maps /= np.linalg.norm(maps, axis=0) ** rng.uniform(0.3, 1.0)
    maps /= np.median(np.linalg.norm(maps, axis=0))
    return resample(torch.from_numpy(maps).to(torch.complex64), image.shape)


def object_axes(image: Tensor, count: int) -> list[np.ndarray]:
    """So many y and x across a magnitude image (y, x), from its object's middle, in its half-widths on each axis."""
    return [
        (np.linspace(0, size, count) - (span.start + span.stop) / 2) / max((span.stop - span.start) / 2, size / 8)
        for size, span in zip(image.shape, bounding_box(object_mask(image)), strict=True)
    ]


def coil_noise(
    shape: Sequence[int], deviation: float, rng: np.random.Generator, colouring: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Correlated noise of `shape`, (coil, ...); and more of the same as a noise scan (coil, sample)."""
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    white = torch.randn(shape[0], math.prod(shape[1:]) + _NOISE_SAMPLES, dtype=torch.complex64, generator=generator)
    noise = (noise_colouring(shape[0], rng) if colouring is None else colouring) * deviation @ white
    return noise[:, _NOISE_SAMPLES:].view(*shape), noise[:, :_NOISE_SAMPLES].clone()


def noise_colouring(coils: int, rng: np.random.Generator) -> Tensor:
    """A (coil, coil) matrix that gives white noise a random correlation between coils, at the same mean variance."""
    coupling = (rng.normal(size=(coils, coils)) + 1j * rng.normal(size=(coils, coils))) / np.sqrt(2 * coils)
    matrix = rng.uniform(0.8, 1.2, (coils, 1)) * (np.eye(coils) + rng.uniform(0.05, 0.45) * coupling)
    return torch.from_numpy(matrix * np.sqrt(coils) / np.linalg.norm(matrix)).to(torch.complex64)


def _loop_angles(coils: int, rng: np.random.Generator) -> np.ndarray:
    share = (np.arange(coils) + rng.normal(0, 0.1, coils)) / coils
    layout = rng.random()
    if layout < 0.6:
        angles = 2 * np.pi * share
    elif layout < 0.9:
        angles = rng.uniform(1.5, 2.5) * share + np.pi * (np.arange(coils) % 2)
    else:
        angles = rng.uniform(2.5, 4.5) * share
    return angles + rng.uniform(0, 2 * np.pi)


def _loop_field(points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    """The field (..., 3) at `points` (..., 3) of a loop that faces the z axis."""
    sideways = np.array([-centre[1], centre[0], 0]) / np.hypot(centre[0], centre[1])
    upward = np.array([0, 0, 1.0])
    turn = np.linspace(0, 2 * np.pi, _SEGMENTS, endpoint=False)[:, None]
    offsets = points[..., None, :] - (centre + radius * (np.cos(turn) * sideways + np.sin(turn) * upward))
    # The softening stands for the housing, which keeps tissue off the wire.
    falloff = ((offsets**2).sum(-1, keepdims=True) + 0.2**2) ** -1.5
    return (np.cross(np.cos(turn) * upward - np.sin(turn) * sideways, offsets) * falloff).sum(-2)
