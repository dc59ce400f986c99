"""Joseph's projector for a single slice, which has no depth to fill a vector with.

Neighbouring rays fill it instead, as many as a register holds. At each step they cross a short stretch of one line of
voxels, so one load holds all that they read.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from hybrid_recon.operators._lanes import REGISTER, add_scaled, counting, load, pick, shift, spread, store, zeros
from hybrid_recon.operators.xray._kernels import kernel, part
from hybrid_recon.operators.xray.walks import FIXED_POINT, RayWalk

_WIDTH = (0,) * REGISTER
_ONE, _ZERO = np.float32(1), np.float32(0)
_WIDEST = REGISTER - 2.1  # with its two neighbours, such a stretch fits a vector
_UNEVENNESS = 0.15  # how far a ray may lie from an even spacing, in rays


class RayGroups(NamedTuple):
    """Lanes are in order of rising position. Spare lanes repeat the last ray, and carry no value.

    Attributes:
        spans: int32 (group, 3): the first step, the one after the last, and the number of rays.
        rays: int32 (group, lane), each lane's ray.
        starts, changes: float32 (group, lane), each lane's position at the first step, and its change in a step.
    """

    spans: np.ndarray
    rays: np.ndarray
    starts: np.ndarray
    changes: np.ndarray


def group_rays(walk: RayWalk, ny: int) -> RayGroups:
    """Rays that miss the image are left out."""
    lines = walk.lines / FIXED_POINT
    first_ray, count, first, stop = _find_groups(walk.spans, lines, ny).T
    start, change = lines.T
    last_ray, lane = first_ray + count - 1, np.minimum(np.arange(REGISTER), count[:, None] - 1)
    rising = start[last_ray] + first * change[last_ray] >= start[first_ray] + first * change[first_ray]
    rays = np.where(rising[:, None], first_ray[:, None] + lane, last_ray[:, None] - lane)
    starts, changes = start[rays] + first[:, None] * change[rays], change[rays]
    spans = np.stack([first, stop, count], axis=1)
    return RayGroups(spans.astype(np.int32), rays.astype(np.int32), starts.astype("f4"), changes.astype("f4"))


@part
def _spacing(lines: np.ndarray, ray: int, count: int, step: int) -> float:
    """The signed distance between neighbours of these rays at a step; 0 if they are too wide or uneven for a group."""
    first = lines[ray, 0] + step * lines[ray, 1]
    spacing = (lines[ray + count - 1, 0] + step * lines[ray + count - 1, 1] - first) / (count - 1)
    for lane in range(1, count - 1):
        position = lines[ray + lane, 0] + step * lines[ray + lane, 1]
        if abs(position - first - lane * spacing) > _UNEVENNESS * abs(spacing):
            return 0.0
    return spacing if 1e-2 < abs(spacing) <= _WIDEST / (count - 1) else 0.0


@part
def _find_groups(spans: np.ndarray, lines: np.ndarray, ny: int) -> np.ndarray:
    """Rows of: the first ray, the number of rays, the first step, and the one after the last."""
    groups, found, ray = np.empty((len(spans), 4), np.int64), 0, 0
    while ray < len(spans):
        if spans[ray, 0] >= spans[ray, 1]:
            ray += 1
            continue
        count, limit = 1, min(REGISTER, len(spans) - ray)
        while count < limit and spans[ray + count, 0] < spans[ray + count, 1]:
            if (spans[ray + count, 0] < ny) != (spans[ray, 0] < ny):
                break
            count += 1
        while True:
            first, stop = spans[ray : ray + count, 0].min(), spans[ray : ray + count, 1].max()
            # Positions are linear in the step, so what holds at both ends holds between them.
            if count == 1 or _spacing(lines, ray, count, first) * _spacing(lines, ray, count, stop - 1) > 0:
                break
            count -= 1
        groups[found, 0], groups[found, 1], groups[found, 2], groups[found, 3] = ray, count, first, stop
        found, ray = found + 1, ray + count
    return groups[:found]


@kernel
def gather(groups: Any, source: np.ndarray, cells: np.ndarray) -> None:
    """Fills the cells of the grouped rays from source (step, position, 1), whose lines end in 16 spare zeros."""
    pitch = source.shape[1]
    border, sums = np.float32(pitch - REGISTER), np.empty(groups.rays.shape, np.float32)
    for index in numba.prange(len(sums)):
        group = np.int64(index)
        first, stop, count = groups.spans[group]
        starts, changes = load(groups.starts, group * REGISTER, _WIDTH), load(groups.changes, group * REGISTER, _WIDTH)
        lowest, rate, total = groups.starts[group, 0], groups.changes[group, 0], zeros(_WIDTH)
        for step in range(stop - first):
            base = np.int32(min(max(lowest + np.float32(step) * rate, _ZERO), border))
            window = load(source, (first + step) * pitch + base, _WIDTH)
            positions = add_scaled(starts, np.float32(step), changes)
            total = add_scaled(total, _ONE, pick(window, shift(positions, np.float32(base))))
        store(sums, group * REGISTER, total)
        for lane in range(count):
            cells[groups.rays[group, lane], 0] = sums[group, lane]


@part
def _scatter_band(groups: Any, source: np.ndarray, cells: np.ndarray, first_step: int, band: int) -> None:
    pitch, gathered = source.shape[1], np.empty(REGISTER, np.float32)
    bases, densities, nearests = np.empty(band, np.float32), np.empty(band, np.float32), np.empty(band, np.float32)
    taps = np.empty(band, np.int32)
    border, slack = np.float32(pitch - REGISTER), np.float32(_UNEVENNESS)
    for group in range(len(groups.spans)):
        first, stop, count = groups.spans[group]
        if stop <= first_step or first >= first_step + band:
            continue
        for lane in range(REGISTER):
            gathered[lane] = cells[groups.rays[group, lane], 0] if lane < count else _ZERO
        values, gaps = load(gathered, 0, _WIDTH), np.float32(count - 1)
        starts, changes = load(groups.starts, group * REGISTER, _WIDTH), load(groups.changes, group * REGISTER, _WIDTH)
        lowest, rate = groups.starts[group, 0], groups.changes[group, 0]
        width, widening = groups.starts[group, -1] - lowest, groups.changes[group, -1] - rate
        skipped = max(first_step - first, 0)
        steps = min(stop, first_step + band) - first - skipped
        # Apart from the loop that uses them, these are vectorised, and their division holds nothing up.
        for entry in range(steps):
            along = np.float32(np.int32(skipped + entry))
            low, density = lowest + along * rate, gaps / max(width + along * widening, np.float32(1e-3))
            bases[entry] = np.float32(np.int32(min(max(low, _ZERO), border)))
            densities[entry], nearests[entry] = density, (bases[entry] - _ONE - low) * density + _ONE - slack
            # So many rays, from the nearest on, may pass within one voxel of a lane of the window.
            taps[entry] = np.int32(min(np.float32(2) * (density + slack), gaps) + _ONE)
        for entry in range(steps):
            positions = shift(add_scaled(starts, np.float32(skipped + entry), changes), bases[entry])
            line = spread(values, positions, counting(nearests[entry], densities[entry], _WIDTH), taps[entry])
            at = (first + skipped + entry) * pitch + np.int32(bases[entry])
            store(source, at, add_scaled(load(source, at, _WIDTH), _ONE, line))


@kernel
def scatter(groups: Any, source: np.ndarray, cells: np.ndarray, threads: int) -> None:
    """Adds the adjoint of `gather` to source. Each thread has a band of steps to itself."""
    band = -(-len(source) // threads)
    for thread in numba.prange(threads):
        _scatter_band(groups, source, cells, np.int64(thread) * band, band)
