"""Dynamic scans of a known series."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.fields import random_field
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.simulate.coils import coil_array, coil_noise
from hybrid_recon.operators import ifftc


def dynamic_lines(matrix: tuple[int, int], frames: int, acceleration: float, rng: np.random.Generator) -> Tensor:
    """(readout, 3): in each frame the centre, and others from a Gaussian density, for the (ky, kz) of `matrix`."""
    ky, kz = np.indices(matrix).reshape(2, -1)
    radius = np.hypot((ky - matrix[0] // 2) / matrix[0], (kz - matrix[1] // 2) / matrix[1])
    density = (np.exp(-((radius / 0.2) ** 2)) + 0.12) * (radius > 0)
    count, lines = min(max(round(len(ky) / acceleration), 2), len(ky)) - 1, []
    for frame in range(frames):
        chosen = [int(radius.argmin()), *rng.choice(len(ky), count, replace=False, p=density / density.sum())]
        lines.append(np.stack([np.full(len(chosen), frame), ky[chosen], kz[chosen]], 1))
    return torch.from_numpy(np.concatenate(lines))


def simulate_dynamic(
    frame: Callable[[int], Tensor],
    lines: Tensor,
    grid: ImageGrid,
    rng: np.random.Generator,
    *,
    coils: int = 8,
    snr: float = 20.0,
    frame_seconds: float = 1.0,
    rank: int | None = None,
) -> tuple[DynamicScan, Tensor]:
    """The scan, and its true series (frame, z, y, x), of an object with a smooth phase in a random coil array.

    Args:
        frame: gives each frame's magnitude (z, y, x) over the field of `grid`, which may be finer than that.
        snr: the last frame's mean signal over the deviation of one coil's complex noise.
    """
    frames, shape = int(lines[:, 0].max()) + 1, grid.shape[::-1]
    last = frame(frames - 1)
    maps = _coils(last, coils, rng)
    crops = [_to_kspace(coarse, fine) for coarse, fine in zip(shape, last.shape, strict=True)]
    readouts, truth = torch.empty(len(lines), coils, shape[2], dtype=torch.complex64), torch.empty(frames, *shape)
    for number in range(frames):
        kspace = crops[1] @ ((maps * frame(number)) @ crops[2].T)
        kspace = (crops[0] @ kspace.flatten(2)).view(coils, *shape)
        now = lines[:, 0] == number
        readouts[now] = kspace[:, lines[now, 2], lines[now, 1]].transpose(0, 1)
        truth[number] = torch.view_as_real(ifftc(kspace, (1, 2, 3))).square().sum((0, -1)).sqrt()
    signal = float(truth[-1][truth[-1] > 0.1 * truth[-1].max()].mean())
    added, alone = coil_noise((coils, len(lines), shape[2]), signal / snr, rng)
    scan = DynamicScan(readouts + added.transpose(0, 1), lines, grid.shape[1:], grid, frame_seconds, rank, noise=alone)
    return scan, truth


def _coils(volume: Tensor, coils: int, rng: np.random.Generator) -> Tensor:
    """(coil, z, y, x), with the object's phase. In a volume the loops lie in two rings."""
    z = torch.linspace(-1, 1, len(volume))[:, None, None] * (len(volume) > 1)
    rings = (torch.arange(coils) % 2 * 2 - 1)[:, None, None, None]
    maps = coil_array(volume.amax(0), coils, rng)[:, None] * torch.exp(0.7 * rings * z * (1 + 1j))
    maps = maps / torch.linalg.vector_norm(maps, dim=0) ** 0.7
    return maps * torch.exp(
        1j * (0.7 * random_field(volume.shape[1:], 4, rng) + z * random_field(volume.shape[1:], 2, rng))
    )


def _to_kspace(coarse: int, fine: int) -> Tensor:
    """(k, position): from a fine axis to the centred k-space of a coarse one over the same field."""
    positions = (torch.arange(fine) + 0.5) * coarse / fine - 0.5 - coarse // 2
    turns = torch.outer(torch.arange(coarse) - coarse // 2.0, positions) / coarse
    return torch.exp(-2j * math.pi * turns) * math.sqrt(coarse) / fine
