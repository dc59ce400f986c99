"""The sums of `walks` in plain torch operations, for any device."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_recon.operators.xray.walks import FIXED_POINT, PixelWalk, RayWalk

_VALUES_AT_ONCE = 2**22


class _Readings(NamedTuple):
    """Each is (cell, step). The reading lies between `position` and the next, which get `before` and `after`."""

    position: Tensor
    before: Tensor
    after: Tensor
    start: Tensor
    stride: Tensor


def _ray_readings(walk: RayWalk, cells: slice, step: Tensor) -> Iterator[_Readings]:
    """For a cone, those at the knot before each step, and then those at the knot after it."""
    spans, lines, cones = (torch.from_numpy(table[cells]).to(step.device) for table in walk[:3])
    inside = (step >= spans[:, :1]) & (step < spans[:, 1:])
    position = (lines[:, :1] + step * lines[:, 1:]) * inside
    index, after = position // FIXED_POINT, (position % FIXED_POINT).float() / FIXED_POINT
    if not walk.block:
        yield _Readings(index, (1 - after) * inside, after, after, after)
        return
    multiple = step - step % walk.block
    near, far = multiple.maximum(spans[:, :1]), (multiple + walk.block).minimum(spans[:, 1:])
    onward = (step - near) / (far - near).clamp_min(1)
    for knot, weight in ((near, (1 - onward) * inside), (far, onward * inside))[: walk.block]:
        share = cones[:, 1:2] + knot * cones[:, 2:]
        start, stride = cones[:, :1] + share * float(walk.first_row), share * float(walk.row_size)
        yield _Readings(index, (1 - after) * weight, after * weight, start, stride)


def _pixel_readings(walk: PixelWalk, cells: slice, step: Tensor) -> Iterator[_Readings]:
    x, y = torch.from_numpy(walk.pixels[cells]).to(step.device).split(1, dim=1)
    cos, sin, height = torch.from_numpy(walk.views).to(step.device)
    nearness = 1 / (1 + float(walk.divergence) * (y * cos - x * sin))
    slope = (x * cos + y * sin) * nearness
    if walk.arc:
        nearness, slope = nearness / (1 + slope.square()).sqrt(), slope.atan()
    position = (float(walk.column_centre) + slope * float(walk.column_scale)).clamp(0, float(walk.last_position))
    weight, rise = nearness.square(), nearness * float(walk.row_scale)
    after = weight * position.frac()
    start = float(walk.row_centre) + rise * height
    yield _Readings(position.long(), weight - after, after, start, rise * float(walk.slice_size))


def _terms(
    walk: RayWalk | PixelWalk, source: Tensor, cells: Tensor, limit: int | None
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Runs of cells, with indices into the flat source and their weights, which broadcast to (cell, step, output)."""
    steps, pitch, depths = source.shape
    step, output = (torch.arange(count, device=source.device) for count in (steps, cells.shape[1]))
    count = max(_VALUES_AT_ONCE // (steps * len(output)), 1)
    readings: Any = _ray_readings if isinstance(walk, RayWalk) else _pixel_readings
    runs = (slice(first, first + count) for first in range(0, len(cells), count))
    for run, read in ((own, each) for own in runs for each in readings(walk, own, step)):
        at = ((step * pitch + read.position) * depths)[..., None]
        for line, weight in ((at, read.before[..., None]), (at + depths, read.after[..., None])):
            if limit is None:
                yield run, line + output, weight
            else:
                depth = (read.start[..., None] + output * read.stride[..., None]).clamp(0, limit)
                yield run, line + depth.long(), weight * (1 - depth.frac())
                yield run, line + depth.long() + 1, weight * depth.frac()


def gather(walk: RayWalk | PixelWalk, source: Tensor, cells: Tensor, limit: int | None) -> None:
    """Adds to `cells`. Without a `limit`, each depth is a slice of its own."""
    for run, index, weight in _terms(walk, source, cells, limit):
        cells[run] += (source.view(-1)[index] * weight).sum(1)


def scatter(walk: RayWalk | PixelWalk, source: Tensor, cells: Tensor, limit: int | None) -> None:
    """Adds the adjoint of `gather` to `source`."""
    for run, index, weight in _terms(walk, source, cells, limit):
        source.view(-1).index_add_(0, index.flatten(), (cells[run, None] * weight).flatten())
