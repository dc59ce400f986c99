"""Cartesian sampling patterns."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.operators.fourier import centre_slice
from hybrid_recon.settings import as_count, as_number, choose


def sampling_mask(
    shape: tuple[int, int],
    pattern: str,
    acceleration: float,
    rng: np.random.Generator,
    *,
    centre: int = 24,
    partial_fourier: float = 1.0,
) -> Tensor:
    """A boolean (ky, kx) mask whose `centre` lines (a square, for the 2D patterns) are fully sampled.

    `random_1d` and `random_2d` are of variable density and keep 1 / `acceleration` of k-space, centre included; the
    centre shrinks if it would take over 60% of that. `uniform_1d` and `uniform_2d` are lattices of that density, with
    the centre on top, as scanners count it. `partial_fourier` then keeps only that share of ky, from the far end.

    `fastmri_random` is the challenge's: 32% of the lines it keeps are central, and the rest equally likely. Any other
    `pattern` names the file of an array, (ky) or (ky, kx), which is used as it is.
    """
    if Path(pattern).suffix:
        return _stored(pattern, shape)
    draw = choose("mask", pattern, _PATTERNS)
    mask = draw(shape, as_number("acceleration", acceleration, 1), as_count("centre", centre, 0), rng)
    mask[: round(shape[0] * (1 - as_number("partial_fourier", partial_fourier, 0.5, 1)))] = False
    return torch.from_numpy(mask)


def is_pattern(name: object) -> bool:
    return name in _PATTERNS


def _stored(name: str, shape: tuple[int, int]) -> Tensor:
    path, key = locate(name, Path())
    mask = np.nan_to_num(read_array(path, key)).squeeze() != 0
    if mask.shape not in (shape, shape[:1]):
        raise InputError(f"is a mask of the shape {mask.shape}, and the scan needs {shape[:1]} or {shape}", path)
    return torch.from_numpy(np.broadcast_to(mask.reshape(shape[0], -1), shape).copy())


def _fastmri_random(shape: tuple[int, int], acceleration: float, _: int, rng: np.random.Generator) -> np.ndarray:
    centre = round(0.32 * shape[0] / acceleration)
    lines = rng.random(shape[0]) < (shape[0] / acceleration - centre) / (shape[0] - centre)
    lines[_centre_block(shape[:1], centre)] = True
    return np.repeat(lines[:, None], shape[1], axis=1)


def _centre_block(shape: tuple[int, ...], centre: int) -> tuple[slice, ...]:
    return tuple(centre_slice(size, min(size, centre)) for size in shape)


def _variable_density(shape: tuple[int, ...], acceleration: float, centre: int, rng: np.random.Generator) -> np.ndarray:
    budget = max(round(np.prod(shape) / acceleration), 1)
    axes = np.meshgrid(*[(np.arange(size) - size // 2) / (size / 2) for size in shape], indexing="ij")
    density = (1 + np.linalg.norm(axes, axis=0) / 0.25) ** -rng.uniform(1.0, 2.2)
    # Taking out some of the noise's low frequencies spreads the samples, as a Poisson disc does.
    noise = rng.normal(size=shape)
    noise -= rng.uniform(0, 1) * ndimage.gaussian_filter(noise, 1.0)
    chance = (noise.ravel().argsort().argsort().reshape(shape) + 1) / density
    chance[_centre_block(shape, min(centre, int((0.6 * budget) ** (1 / len(shape)))))] = 0
    return chance <= np.partition(chance.ravel(), budget - 1)[budget - 1]


def _random_1d(shape: tuple[int, int], acceleration: float, centre: int, rng: np.random.Generator) -> np.ndarray:
    return np.repeat(_variable_density(shape[:1], acceleration, centre, rng)[:, None], shape[1], axis=1)


def _every(size: int, spacing: float, rng: np.random.Generator) -> np.ndarray:
    return np.arange(rng.integers(int(spacing)), size, spacing).astype(int)


def _uniform_1d(shape: tuple[int, int], acceleration: float, centre: int, rng: np.random.Generator) -> np.ndarray:
    mask = np.zeros(shape, bool)
    mask[_every(shape[0], acceleration, rng)] = True
    mask[_centre_block(shape[:1], centre)] = True
    return mask


def _uniform_2d(shape: tuple[int, int], acceleration: float, centre: int, rng: np.random.Generator) -> np.ndarray:
    across = max(round(acceleration**0.5), 1)
    shear = rng.integers(across)
    mask = np.zeros(shape, bool)
    for count, row in enumerate(_every(shape[0], acceleration / across, rng)):
        mask[row, count * shear % across :: across] = True
    mask[_centre_block(shape, centre)] = True
    return mask


_PATTERNS: dict[str, Callable[[tuple[int, int], float, int, np.random.Generator], np.ndarray]] = {
    "random_1d": _random_1d,
    "uniform_1d": _uniform_1d,
    "fastmri_random": _fastmri_random,
    "random_2d": _variable_density,
    "uniform_2d": _uniform_2d,
}
