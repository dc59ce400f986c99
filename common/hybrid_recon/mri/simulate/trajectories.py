"""Some usual trajectories, as (readout, sample, axis) in cycles over the field of view of a matrix of `side`."""

import numpy as np

_STEP = 0.5  # from one sample to the next


def spiral(side: int, arms: int, edge_gap: float) -> np.ndarray:
    """Of variable density: fully sampled out to a fifth of its radius, and `edge_gap` times as sparse at its edge."""
    radii = np.linspace(0, side / 2 - 0.01, 200 * side)
    gaps = np.interp(radii, [side / 10, side / 2], [1, edge_gap])
    path = radii * np.exp(2j * np.pi * np.cumsum(radii[1] / (arms * gaps)))
    lengths = np.abs(np.diff(path, prepend=0)).cumsum()
    arm = np.interp(np.arange(0, lengths[-1], _STEP), lengths, path)
    return _pairs(np.exp(2j * np.pi * np.arange(arms) / arms)[:, None] * arm)


def propeller(side: int, blades: int, lines: int) -> np.ndarray:
    blade = np.arange(side) - (side - 1) / 2 + 1j * (np.arange(lines)[:, None] - lines // 2)
    return _pairs((np.exp(1j * np.pi * np.arange(blades) / blades)[:, None, None] * blade).reshape(-1, side))


def spokes_in_3d(side: int, count: int) -> np.ndarray:
    """Through the centre, with their ends on a Fibonacci spiral over half of the sphere."""
    heights, turns = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    directions = np.column_stack([_pairs(np.sqrt(1 - heights**2) * np.exp(1j * turns)), heights])
    return np.arange(-side / 2, side / 2, _STEP)[:, None] * directions[:, None]


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], -1)
