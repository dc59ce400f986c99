"""Small problems along random trajectories, each with its true image (1, z, y, x), for a training stream."""

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.fields import brightest_window, log_uniform, resample
from hybrid_recon.core.noise import WhiteNoise, white_like
from hybrid_recon.mri.cartesian.problem import SenseProblem
from hybrid_recon.mri.simulate.coils import coil_array
from hybrid_recon.mri.simulate.kspace import image_phase
from hybrid_recon.mri.simulate.trajectories import propeller, spiral, spokes_in_3d
from hybrid_recon.mri.trajectory.problem import TrajectoryProblem, volume_rss
from hybrid_recon.operators.trajectory import Trajectory

Sample = tuple[TrajectoryProblem, Tensor]
VOLUME_SIDE = 28
_BAND_WIDTH, _VOLUME_COILS = 16, 4


def in_a_plane(whole: SenseProblem, coil_images: Tensor, target: Tensor, side: int, rng: np.random.Generator) -> Sample:
    """A square of a calibrated slice, with its measured coil images, along a spiral, blades or spokes."""
    side = min(side, *target.shape[1:])
    window, draw = (..., None, *brightest_window(target, (side, side), rng)[1:]), rng.random()
    if draw < 0.5:
        points = spiral(side, int(rng.integers(3, 13)), rng.uniform(2, 9))
    elif draw < 0.75:
        points = propeller(side, int(rng.integers(3, 9)), int(rng.integers(6, 14)))
    else:
        points = propeller(side, round(side * log_uniform(rng, 0.15, 0.6)), 1)
    cos, sin = np.cos(turn := rng.uniform(0, np.pi)), np.sin(turn)
    points = points.reshape(-1, 2) @ np.array([[cos, sin], [-sin, cos]])
    seen = coil_images[window], whole.maps[0][window], whole.eigenvalues[0][window]
    return _problem(points[np.abs(points).max(1) < side / 2], *seen, whole.noise.deviation), target[:1][window]


def in_bands(whole: SenseProblem, coil_images: Tensor, target: Tensor, rng: np.random.Generator) -> Sample:
    """Strips from across a calibrated slice, as the bands of a multiband scan with CAIPI shifts."""
    bands, rate, (_, rows, lines) = int(rng.integers(2, 4)), int(rng.choice([1, 2, 2])), target.shape
    tops = ((np.arange(bands) + rng.uniform(0.2, 0.8, bands)) / bands * (rows - _BAND_WIDTH)).astype(int)

    def strips(images: Tensor) -> Tensor:
        return torch.stack([images[..., top : top + _BAND_WIDTH, :].mT for top in tops], -3)

    ky, kx = np.mgrid[-(lines // 2) : lines - lines // 2 : rate, -_BAND_WIDTH // 2 : _BAND_WIDTH // 2].reshape(2, -1)
    points = np.column_stack([kx, ky, (ky / rate + bands / 2) % bands - bands / 2])
    seen = strips(coil_images), strips(whole.maps[0]), strips(whole.eigenvalues[0])
    return _problem(points, *seen, whole.noise.deviation), strips(target[:1])


def in_a_volume(planes: Tensor, snr: float, rng: np.random.Generator) -> Sample:
    """The middle of `VOLUME_SIDE` magnitude planes, along spokes in 3D, with known coil maps."""
    side = VOLUME_SIDE
    rows, columns = (min(size, round(side * rng.uniform(1, 2.5))) for size in planes.shape[1:])
    top, left = (int(rng.uniform(0.2, 0.8) * spare) for spare in (planes.shape[1] - rows, planes.shape[2] - columns))
    volume = resample(planes[:, top : top + rows, left : left + columns], (side, side)).clamp_min(0)
    volume /= float(planes[:, ::4, ::4].quantile(0.99)) or 1.0
    ends, height = [coil_array(volume[0], _VOLUME_COILS, rng)[:, None] for _ in range(2)], torch.linspace(0, 1, side)
    maps = ends[0] + height[:, None, None] * (ends[1] - ends[0])
    maps /= volume_rss(maps)
    target, deviation = torch.polar(volume, 0.1 * image_phase(volume[side // 2], rng).expand_as(volume)), 0.5 / snr
    noise = deviation * white_like(maps, torch.Generator().manual_seed(int(rng.integers(2**62))))
    points = spokes_in_3d(side, round(side**2 / log_uniform(rng, 3, 12))).reshape(-1, 3)
    return _problem(points, maps * target + noise, maps, torch.ones_like(volume), deviation), target[None]


def _problem(
    points: np.ndarray, coil_images: Tensor, maps: Tensor, eigenvalues: Tensor, deviation: float
) -> TrajectoryProblem:
    """The noise is in the images (coil, z, y, x) already, so the weighted samples keep all of it."""
    path, same = Trajectory(maps.shape[1:], points), torch.eye(len(maps), dtype=maps.dtype)
    known = torch.ones(1, dtype=torch.bool), maps[None], eigenvalues[None], WhiteNoise(deviation), 1.0, same, same
    return TrajectoryProblem(
        path.sampled(coil_images.contiguous()), *known, trajectory=path.twin(), readouts=np.arange(len(points))
    )
