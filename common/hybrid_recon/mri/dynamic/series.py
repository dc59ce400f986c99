"""The dynamic series of a dataset folder."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import read_array
from hybrid_recon.formats.dataset import dataset_files, is_image
from hybrid_recon.formats.files import stem_of, suffix_of
from hybrid_recon.formats.images import read_image, read_spacing

_FEWEST_FRAMES, _FRAMES_FROM_PHASES = 8, 24
_MIN_SIDE = 32
# The first phase is before the agent comes, at this share of the series, and the others are ever further apart.
_ARRIVAL, _SPREAD = 0.15, 1.5


@dataclass(frozen=True)
class Series:
    """Magnitudes (frame, z, y, x), and the voxel's size in (x, y, z)."""

    name: str
    frames: Tensor
    voxel_mm: tuple[float, ...]


def read_series(folder: Path, split: str) -> list[Series]:
    """4D images; `.npz` files with the array `dce`, (frame, [z,] y, x); and phases named NAME-t0, NAME-t1 and so on.

    A series of only a few phases is interpolated in time. A split with none gives an empty list.
    """
    found: list[Series] = []
    phases: dict[Path, dict[int, Path]] = {}
    for path in dataset_files(folder, split, ["dce"], arrays=True, required=False):
        name = str(path.relative_to(folder))
        if suffix_of(path) == ".npz":
            frames = read_array(path, "dce")
            found.append(_series(name, frames[:, None] if frames.ndim == 3 else frames, (1.0, 1.0, 1.0), path))
        elif match := is_image(path) and re.fullmatch(r"(.*)[-_]t(\d+)", stem_of(path)):
            phases.setdefault(path.with_name(match[1]), {})[int(match[2])] = path
        elif is_image(path):
            found.append(_series(name, read_image(path), read_spacing(path), path))
    for stem, files in phases.items():
        volumes, first = [read_image(files[number]) for number in sorted(files)], files[min(files)]
        if len({volume.shape for volume in volumes}) > 1:
            raise InputError("is not on the grid of its other phases", first)
        found.append(_series(str(stem.relative_to(folder)), np.stack(volumes), read_spacing(first), first))
    return found


def _series(name: str, frames: np.ndarray, voxel_mm: tuple[float, ...], path: Path) -> Series:
    frames = np.abs(np.nan_to_num(frames, posinf=0, neginf=0)).astype(np.float32)
    if frames.ndim != 4 or len(frames) < 2 or min(frames.shape[2:]) < _MIN_SIDE or not frames.any():
        raise InputError(f"is not a series of at least two frames of {_MIN_SIDE} pixels a side", path)
    if len(frames) < _FEWEST_FRAMES:
        knots = _ARRIVAL + (1 - _ARRIVAL) * np.linspace(0, 1, len(frames)) ** _SPREAD
        times = np.linspace(0, 1, _FRAMES_FROM_PHASES).clip(knots[0])
        shares = PchipInterpolator(knots, np.eye(len(frames)))(times).astype(np.float32)
        frames = np.tensordot(shares, frames, 1).clip(0)
    return Series(name, torch.from_numpy(frames), voxel_mm)
