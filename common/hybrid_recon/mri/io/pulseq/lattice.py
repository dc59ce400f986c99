"""The grid of k-space that a sequence's samples lie on, one axis at a time. k is in cycles per metre."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.ramp_sampling import regridding_matrix

SAME_K = 0.15  # A file rounds its gradients by less, and a field of view of 3 m has twice this step.
_OFF_GRID = 0.1  # of a step
_LARGEST = 2**15  # points along one axis


@dataclass(frozen=True)
class Axis:
    """`size` points, `step` apart, for an image that is `fov` metres wide."""

    size: int
    step: float
    fov: float

    @classmethod
    def around(cls, before: int, after: int, step: float, fov: float) -> Axis:
        """With so many points to either side of the centre. `fov` is the one that the file defines, or 0."""
        if (size := max(2 * max(before, after), before + after + 1)) > _LARGEST:
            raise InputError(f"its sequence encodes {size} points along one axis, more than can be read")
        return cls(size, step, min(fov or np.inf, 1 / step))


def number_lines(places: np.ndarray, fov: float) -> tuple[np.ndarray, int, Axis]:
    """Each place's line from 0, the number of the central line, and their axis. Skipped lines are counted."""
    places, lowest = places - places.min(), places.min()
    gaps = np.diff(np.sort(places))
    step = places.max() / round(places.max() / gaps[gaps > SAME_K].min(initial=places.max()))
    # Lines that are all some steps apart show that only against the field of view.
    if step * fov > 1 - _OFF_GRID and _is_whole(places * fov):
        step = 1 / fov
    if not _is_whole(places / step):
        raise InputError("its sequence has parallel readouts that are not on an even grid of k-space")
    numbers, centre = np.rint(places / step).astype(int), int(np.floor(0.5 + _OFF_GRID - lowest / step))
    if not 0 <= centre <= numbers.max():
        raise InputError("its sequence has phase encodings that do not reach the centre of k-space")
    return numbers, centre, Axis.around(centre, int(numbers.max()) - centre, step, fov)


@dataclass(frozen=True)
class ReadoutPlan:
    """How a readout comes onto the grid. All of it is in the order of rising k.

    Attributes:
        count, centre: its number of grid points, and which of them is the centre of k-space.
        regridding: (sample, grid point); None if its samples are on the grid already.
    """

    count: int
    centre: int
    regridding: np.ndarray | None


def plan_readouts(paths: list[np.ndarray], fov: float) -> tuple[list[ReadoutPlan], float]:
    """For the rising k of each distinct readout; and the grid's step, which the first of them sets."""
    first, step = paths[0], float(np.diff(paths[0]).max())
    if _is_run(first / (even := np.ptp(first) / (len(first) - 1))):
        step, origin = even, first[0] - even * np.floor(first[0] / even + 0.5 - _OFF_GRID)
    else:
        # The grid keeps the oversampling of the flat top, so that nothing folds in.
        step, origin = (1 / (fov * np.ceil(1 / (step * fov) - _OFF_GRID)) if 0 < step * fov < 2 else step), 0.0
    return [_plan((path - origin) / step) for path in paths], step


def _plan(positions: np.ndarray) -> ReadoutPlan:
    first, last = round(positions[0]), round(positions[-1])
    if not first < 0 < last or last - first > _LARGEST:
        raise InputError("its sequence has parallel readouts that do not cross the centre of k-space, as in RESOLVE")
    if _is_run(positions) and _is_whole(positions):
        return ReadoutPlan(len(positions), -first, None)
    return ReadoutPlan(last - first + 1, -first, regridding_matrix(positions, np.arange(first, last + 1)))


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.abs(values - np.rint(values)).max() < _OFF_GRID)


def _is_run(values: np.ndarray) -> bool:
    return bool(np.ptp(values - np.arange(len(values))) < _OFF_GRID)
