"""Random smooth fields and resampling, the raw material of the simulators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def resample(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Bicubic resampling of real or complex (..., y, x) to `shape`, over the same field of view."""
    if image.is_complex():
        return torch.complex(resample(image.real, shape), resample(image.imag, shape))
    shrinking = any(new < old for new, old in zip(shape, image.shape[-2:], strict=True))
    flat = image.reshape(1, -1, *image.shape[-2:])
    return interpolate(flat, tuple(shape), mode="bicubic", antialias=shrinking).reshape(*image.shape[:-2], *shape)


def random_field(shape: Sequence[int], cells: int, rng: np.random.Generator) -> Tensor:
    """A smooth (y, x) field of about unit deviation, with `cells` independent values along each side."""
    return resample(torch.from_numpy(rng.standard_normal((cells, cells), np.float32)), shape)


def coordinates(shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """y (y, 1) and x (1, x), from -1 to 1 across the field of view."""
    return torch.linspace(-1, 1, shape[0])[:, None], torch.linspace(-1, 1, shape[1])[None]


def object_mask(image: Tensor) -> Tensor:
    """Where a magnitude image (y, x) has signal: above a tenth of its 99th percentile."""
    return image > 0.1 * float(np.quantile(image.numpy(), 0.99))


def bounding_box(mask: Tensor) -> tuple[slice, slice]:
    """The rows and columns that hold a boolean (y, x) mask; all of them if it is empty."""
    if not mask.any():
        return slice(0, mask.shape[0]), slice(0, mask.shape[1])
    rows, columns = mask.any(1).nonzero(), mask.any(0).nonzero()
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)


def texture(shape: Sequence[int], voxel_mm: Sequence[float], grain_mm: float, rng: np.random.Generator) -> Tensor:
    """A random field of about unit deviation."""
    cells = [max(round(size * step / grain_mm), 2) for size, step in zip(shape, voxel_mm[::-1], strict=True)]
    field = torch.from_numpy(rng.standard_normal((1, 1, *cells), np.float32))
    return 1.7 * interpolate(field, tuple(shape), mode="trilinear")[0, 0]


def squared(image: Tensor) -> Tensor:
    """(..., y, x), padded evenly with zeros to a square."""
    rows, columns = (max(image.shape[-2:]) - size for size in image.shape[-2:])
    return pad(image, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))


def brightest_window(images: Tensor, shape: tuple[int, int], rng: np.random.Generator, among: int = 2) -> Any:
    """An index into (..., row, column): of so many random windows of `shape`, the one with the most signal."""
    (rows, columns), (all_rows, all_columns) = shape, images.shape[-2:]
    corners = [(rng.integers(all_rows - rows + 1), rng.integers(all_columns - columns + 1)) for _ in range(among)]
    windows = [(..., slice(top, top + rows), slice(left, left + columns)) for top, left in corners]
    return max(windows, key=lambda window: float(images[window].abs().mean()))
