"""Spikes: a spark in the scanner room puts one huge sample in k-space, and stripes over the whole image.

An object has a size, so its own peaks are wider than one line, and they come in pairs to either side of the centre.
"""

import numpy as np
import torch
from torch import Tensor

_TIMES = 30  # A spike's power over that of its surroundings. Noise in one coil reaches it once in 1e13 samples.
_TAIL_TIMES = 5  # the same for its neighbours along the readout, over which the receiver's filter spreads it
_HARMLESS = 1e-6  # of the energy
_REACH = 8  # in samples
_NEAR_CENTRE = 3  # samples from the peak of k-space, where the object itself is as sharp
_MOST_CANDIDATES = 256


def find_spikes(kspace: Tensor, mask: Tensor, opposite: Tensor) -> Tensor:
    """Which samples of (coil, ky, kx) are spikes, as a boolean (ky, kx) like its `mask`.

    `opposite` is the plane at the negative kz, or for a slice the same one.
    """
    spikes, sampled = np.zeros(mask.shape, bool), mask.numpy()
    if min(mask.shape) <= 2 * _REACH or not (scale := float(torch.view_as_real(kspace).abs().max())):
        return torch.from_numpy(spikes)
    power = _power(kspace, scale)
    along = sum(np.roll(power, shift, 1) for shift in (-7, -5, -3, 3, 5, 7)) / 6
    if not len(candidates := np.argwhere((power > _TIMES / 2 * along + _HARMLESS * power.sum()) & (along > 0))):
        return torch.from_numpy(spikes)
    # Clipped to the neighbours in other lines, the power peaks where the object's does.
    across = np.max([np.roll(power, shift, 0) for shift in (-2, -1, 1, 2)], axis=0)
    centre = np.array(np.unravel_index(np.minimum(power, _TIMES * across).argmax(), power.shape))
    middle, mirror = np.array(power.shape) // 2, power if opposite is kspace else _power(opposite, scale)
    for place in candidates[np.argsort(-power[*candidates.T])[:_MOST_CANDIDATES]]:
        if min(np.abs(place - centre).max(), np.abs(place - middle).max()) <= _NEAR_CENTRE:
            continue
        level = max(_surroundings(power, sampled, *place), _around(mirror, 2 * centre - place, 2, 2).max() / 6)
        if power[*place] > _TIMES * level:
            row, column = place
            near = slice(max(column - _REACH, 0), column + _REACH + 1)
            spikes[row, near] |= power[row, near] > _TAIL_TIMES * level
    return torch.from_numpy(spikes)


def _power(kspace: Tensor, scale: float) -> np.ndarray:
    return (torch.view_as_real(kspace) / scale).square().sum(0).sum(-1).numpy()


def _around(values: np.ndarray, place: np.ndarray | tuple[int, int], rows: int, columns: int) -> np.ndarray:
    near = (np.arange(at - reach, at + reach + 1) for at, reach in zip(place, (rows, columns), strict=True))
    return values[np.ix_(*(index % size for index, size in zip(near, values.shape, strict=True)))]


def _surroundings(power: np.ndarray, sampled: np.ndarray, row: int, column: int) -> float:
    """The greater mean of two: further along its readout, and in the nearest lines. Straight edges make ridges."""
    own, known = (_around(values, (row, column), 0, _REACH)[0] for values in (power, sampled))
    known[_REACH - 2 : _REACH + 3] = False
    lines = np.flatnonzero(sampled[:, column])
    nearest = lines[np.argsort(np.abs(lines - row))[1:5]]
    if not known.any() or not len(nearest):
        return np.inf
    return float(max(own[known].mean(), power[nearest, max(column - 1, 0) : column + 2].mean()))
