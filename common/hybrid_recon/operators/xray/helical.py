"""Weighted filtered back-projection for a helical cone beam (Stierstorfer et al. 2004).

Each detector row is rebinned to parallel rays and filtered. A voxel then takes, for each direction, the weighted mean
of all the half-turns that see it, which makes the method hold at any pitch that leaves no gap.

That mean changes slowly along a ray, so it is tabulated for each direction at a few knots along the rays, and a voxel
interpolates in the table.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import SettingError, ShapeError
from hybrid_recon.operators._cpu import follow_torch_threads, inner
from hybrid_recon.operators._lanes import load, store, zeros
from hybrid_recon.operators._placement import Kernel, placed, random_like_a_scan
from hybrid_recon.operators._resampling import EIGHT, accumulate, clip, divide, hat, ramp, take, whole
from hybrid_recon.operators.xray._kernels import aligned_zeros, kernel, swap_last_axes, tiled
from hybrid_recon.operators.xray.geometry import XrayGeometry, centred_positions
from hybrid_recon.operators.xray.ramp import RampFilter
from hybrid_recon.operators.xray.walks import LARGEST_CLIMB

_TAPER = 0.3  # the share of each half of the detector over which a row's weight falls to zero
_DIRECTIONS_AT_ONCE = 6
_TILE = 16  # pixels a side
_EIGHT, _ONE, _ZERO = (0,) * EIGHT, np.float32(1), np.float32(0)


class _Scan(NamedTuple):
    """The rebinned data. Lengths are in mm, and angles in radians.

    Attributes:
        filtered: (direction, offset, row), with a last row that repeats the one before it. The CPU fills it in.
        rays: (3, offset), the fan angle, the half-chord, and the distance to the detector in rows.
        half_turn: the number of directions in 180°.
        base, feed: the source's height above the first slice at the angle 0, and its rise in a radian.
        steepness: of a row's weight at the detector's edge, for each row.
    """

    filtered: np.ndarray
    directions: np.ndarray
    rays: np.ndarray
    half_turn: int
    first_offset: float
    spacing: float
    first_angle: float
    last_angle: float
    base: float
    feed: float
    slice_mm: float
    central_row: float
    steepness: float


class Helix(NamedTuple):
    """All that follows from the geometry. `order` sorts the views, to `angles`; the last two are the table's places."""

    geometry: XrayGeometry
    scan: _Scan
    order: np.ndarray
    angles: np.ndarray
    alongs: np.ndarray
    acrosses: np.ndarray


def helical_fbp(sinogram: Tensor, geometry: XrayGeometry, window: str, cutoff: float) -> Tensor:
    """It is not differentiable. A voxel that some direction misses comes out too low."""
    if sinogram.shape != geometry.sinogram_shape:
        raise ShapeError(f"the geometry has a sinogram of {geometry.sinogram_shape}, not {tuple(sinogram.shape)}")
    helix = _helix(geometry)
    ramp = RampFilter(helix.scan.rays.shape[1], helix.scan.spacing, window, cutoff)
    maps = (partial(each, helix=helix, ramp=ramp) for each in (_on_device, _on_cpu))
    return placed(Kernel("helical FBP", "Triton", None, _both_ways), sinogram.detach().float(), *maps)


def _helix(geometry: XrayGeometry) -> Helix:
    order = np.argsort(geometry.angles_deg)
    angles, heights = np.radians(geometry.angles_deg[order]), geometry.heights[order]
    feed, base = np.polyfit(angles, heights, 1)
    if np.abs(base + feed * angles - heights).max() > 0.1 * geometry.row_mm or np.ptp(angles) < np.pi:
        raise SettingError(
            "helical FBP needs a constant feed, over at least 180° of angles that keep counting past 360"
        )
    radius, distance = geometry.source_to_center_mm, geometry.source_to_detector_mm
    half_turn = round(np.pi * (len(angles) - 1) / np.ptp(angles))
    spacing = geometry.column_mm * radius / distance
    low, high = radius * np.sin(geometry.fan_angles[[0, -1]])
    fan = np.arcsin(np.arange(low, high, spacing) / radius)
    directions = np.arange(angles[0] - fan[-1], angles[-1] - fan[0], np.pi / half_turn)
    reach = np.interp(fan, geometry.fan_angles, geometry.column_distances) / geometry.row_mm
    rays, (nx, ny, nz), (dx, dy, dz) = (
        np.stack([fan, radius * np.cos(fan), reach]),
        geometry.image_shape,
        geometry.voxel_mm,
    )
    base -= centred_positions(nz, dz)[0]
    central_row, steepness = -geometry.row_positions[0] / geometry.row_mm, 2 / (_TAPER * geometry.rows)
    known = low, spacing, angles[0], angles[-1], base, feed, dz, central_row, steepness
    scan = _Scan(np.zeros(0), directions, rays, half_turn, *map(float, known))

    corner = math.hypot((nx - 1) * dx, (ny - 1) * dy) / 2
    slope = geometry.rows * geometry.row_mm / 2 + abs(geometry.row_offset_mm)
    step = max(LARGEST_CLIMB * dz * distance / slope, min(dx, dy) / 2)
    alongs = np.linspace(-corner, corner + 1e-6, math.ceil(2 * corner / step) + 2)
    return Helix(geometry, scan, order, angles, alongs, _acrosses(scan, corner))


def _on_device(sinogram: Tensor, helix: Helix, ramp: RampFilter) -> Tensor:
    from hybrid_recon.operators.gpu.helix import reconstruct

    return reconstruct(sinogram, helix, ramp)


def _both_ways(device: torch.device) -> list[tuple[Tensor, Tensor]]:
    cone = XrayGeometry(
        beam="cone",
        angles_deg=np.arange(40) * 18.0,
        image_shape=(12, 10, 5),
        voxel_mm=(1, 1, 1),
        columns=20,
        column_mm=1.5,
        source_to_center_mm=40,
        source_to_detector_mm=60,
    )
    helix = _helix(replace(cone, rows=6, row_mm=1.5).helical(5))
    sinogram = random_like_a_scan(helix.geometry.sinogram_shape)
    ramp = RampFilter(helix.scan.rays.shape[1], helix.scan.spacing, "hann", 1)
    return [(_on_device(sinogram.to(device), helix, ramp), _on_cpu(sinogram, helix, ramp))]


def _on_cpu(sinogram: Tensor, helix: Helix, ramp: RampFilter) -> Tensor:
    geometry, scan, order, angles = helix[:4]
    fan, directions = scan.rays[0], scan.directions
    follow_torch_threads()
    by_column = aligned_zeros(geometry.columns, len(angles), geometry.rows)
    swap_last_axes(sinogram.resolve_neg().numpy(), by_column.swapaxes(0, 1))
    weighted = torch.from_numpy(by_column).mul_(torch.from_numpy(geometry.cone_cosines.T).float()[:, None])
    columns, rebinned = (
        _interpolate(weighted, fan, geometry.fan_angles),
        torch.empty(len(directions), geometry.rows, len(fan)),
    )
    parallel = torch.stack(
        [_interpolate(views[order], directions + angle, angles) for views, angle in zip(columns, fan, strict=True)]
    )
    del by_column, weighted, columns
    swap_last_axes(parallel.numpy().swapaxes(0, 1), rebinned.numpy())
    filtered = aligned_zeros(len(directions), len(fan), geometry.rows + 1)
    swap_last_axes(ramp(rebinned).numpy(), filtered[..., :-1])
    filtered[..., -1] = filtered[..., -2]
    del parallel, rebinned
    return _backproject(scan._replace(filtered=filtered), geometry, helix.alongs, helix.acrosses)


def _backproject(scan: _Scan, geometry: XrayGeometry, alongs: np.ndarray, acrosses: np.ndarray) -> Tensor:
    (nx, ny, nz), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
    x, y = centred_positions(nx, dx), centred_positions(ny, dy)
    table = aligned_zeros(_DIRECTIONS_AT_ONCE, len(alongs), len(acrosses), nz + -nz % EIGHT)
    sums, order = aligned_zeros(ny, nx, table.shape[3]), tiled(ny, nx, _TILE, _TILE)
    for first in range(0, scan.half_turn, _DIRECTIONS_AT_ONCE):
        own = table[: scan.half_turn - first]
        _tabulate(scan, first, alongs, acrosses, own)
        _add_directions(own, scan.directions[first:], alongs, acrosses, x, y, order, sums)
    image = aligned_zeros(nz, ny, nx)
    swap_last_axes(sums[..., :nz], image.swapaxes(0, 1))
    return torch.from_numpy(image)


def _acrosses(scan: _Scan, corner: float) -> np.ndarray:
    """The table's places across the rays: in turn those of even and of odd half-turns, so that it blurs neither."""
    first, spacing = scan.first_offset, scan.spacing
    widest = min(max(-first, first + spacing * len(scan.rays[0])), corner)
    even = first + spacing * np.arange((-widest - first) // spacing - 1, (widest - first) // spacing + 2)
    return (even[:, None] + [0, spacing * np.clip(-2 * first / spacing % 1, 0.01, 0.99)]).ravel()


def _interpolate(values: Tensor, wanted: np.ndarray, known: np.ndarray) -> Tensor:
    """Linearly along the first axis, holding the end values."""
    position = torch.from_numpy(np.interp(wanted, known, np.arange(len(known))))
    below, fraction = position.long(), position.frac().float().view(-1, *[1] * (values.ndim - 1))
    return values.index_select(0, below).lerp_(values.index_select(0, (below + 1).clamp_max(len(known) - 1)), fraction)


@inner
def _add_half_turn(scan: Any, view: int, across: float, along: float, sums: np.ndarray) -> None:
    """Adds what that view gives each slice at a place in the plane: to sums[0] with its weight, and that to sums[1]."""
    (_, offsets, pitch), slices, rays = scan.filtered.shape, sums.shape[1], scan.rays
    position, rows = (across - scan.first_offset) / scan.spacing, pitch - 1
    if not 0 <= position < offsets - 1:
        return
    left = int(position)
    right = position - left
    source_angle = scan.directions[view] + rays[0, left] + right * (rays[0, left + 1] - rays[0, left])
    if not scan.first_angle <= source_angle <= scan.last_angle or rays[1, left] + along <= 0:
        return
    rise = rays[2, left] / (rays[1, left] + along)
    start, stride = scan.central_row - rise * (scan.base + scan.feed * source_angle), rise * scan.slice_mm
    first, stop = max((-0.5 - start) / stride, 0.0), min((rows - 0.5 - start) / stride + 1, slices)
    at, share, span = (view * offsets + left) * pitch, np.float32(right), np.float32((EIGHT - 1) * stride)
    half, steepness = np.float32(rows / 2), np.float32(scan.steepness)
    for z in range(int(min(first, slices)) // EIGHT * EIGHT, int(max(stop, 0.0)), EIGHT):
        row = ramp(np.float32(start + z * stride), np.float32(stride))
        inward = half * hat((_ONE / half) * (np.float32((1 - rows) / 2) + row))
        edge = clip(steepness * inward, _ZERO, _ONE)
        weight = edge * edge * (np.float32(3) - np.float32(2) * edge) + clip(inward, _ZERO, np.float32(1e-9))
        row = clip(row, _ZERO, np.float32(rows - 1))
        below = (_ONE - share) * take(scan.filtered, at, row, span) + share * take(scan.filtered, at + pitch, row, span)
        above = (_ONE - share) * take(scan.filtered, at + 1, row, span)
        above = above + share * take(scan.filtered, at + pitch + 1, row, span)
        store(sums, z, load(sums, z, _EIGHT) + weight * (below + (row - whole(row)) * (above - below)))
        store(sums, slices + z, load(sums, slices + z, _EIGHT) + weight)


@kernel
def _tabulate(scan: Any, first: int, alongs: np.ndarray, acrosses: np.ndarray, table: np.ndarray) -> None:
    """Fills table (direction, along, across, z) with the weighted means, times the angle between directions."""
    count, knots, places, slices = table.shape
    for index in numba.prange(count * knots):
        (direction, knot), sums = divmod(np.int64(index), knots), np.zeros((2, slices), np.float32)
        for place in range(1, places - 1):
            for turn in range(-((first + direction - len(scan.directions)) // scan.half_turn)):
                sign, view = 1 - 2 * (turn % 2), first + direction + turn * scan.half_turn
                _add_half_turn(scan, view, sign * acrosses[place], sign * alongs[knot], sums)
            for z in range(0, slices, EIGHT):
                weights = clip(load(sums, slices + z, _EIGHT), np.float32(1e-30), np.float32(1e30))
                mean = divide(load(sums, z, _EIGHT), weights)
                store(table, (np.int64(index) * places + place) * slices + z, np.float32(np.pi / scan.half_turn) * mean)
                store(sums, z, zeros(_EIGHT))
                store(sums, slices + z, zeros(_EIGHT))


@inner
def _add_reading(table: np.ndarray, direction: int, knot: float, place: float, sums: np.ndarray, pixel: int) -> None:
    _, knots, places, slices = table.shape
    knot, place = min(max(knot, 0.0), knots - 1.001), min(max(place, 0.0), places - 1.001)
    onward, right = np.float32(knot - int(knot)), np.float32(place - int(place))
    at, further = ((direction * knots + int(knot)) * places + int(place)) * slices, places * slices
    for z in range(0, slices, EIGHT):
        near = (_ONE - right) * load(table, at + z, _EIGHT) + right * load(table, at + slices + z, _EIGHT)
        far = (_ONE - right) * load(table, at + further + z, _EIGHT)
        far = far + right * load(table, at + further + slices + z, _EIGHT)
        to = pixel * slices + z
        store(sums, to, accumulate(load(sums, to, _EIGHT), (_ONE - onward) * near + onward * far))


@kernel
def _add_directions(
    table: Any, angles: Any, alongs: Any, acrosses: Any, xs: Any, ys: Any, order: Any, sums: Any
) -> None:
    """Adds each direction of the table to sums (y, x, z). `order` lists the pixels tile by tile."""
    knots_a_mm, pairs_a_mm = 1 / (alongs[1] - alongs[0]), 1 / (acrosses[2] - acrosses[0])
    odd = (acrosses[1] - acrosses[0]) * pairs_a_mm
    before_odd, after_odd = 1 / odd, 1 / (1 - odd)
    for tile in numba.prange(-(-len(order) // _TILE**2)):
        for direction in range(len(table)):
            cos, sin = math.cos(angles[direction]), math.sin(angles[direction])
            for pixel in order[np.int64(tile) * _TILE**2 :][: _TILE**2]:
                x, y = xs[pixel % len(xs)], ys[pixel // len(xs)]
                knot = (y * cos - x * sin - alongs[0]) * knots_a_mm
                pair = max((x * cos + y * sin - acrosses[0]) * pairs_a_mm, 0.0)
                past = pair - int(pair)
                place = 2 * int(pair) + min(past, odd) * before_odd + max(past - odd, 0.0) * after_odd
                _add_reading(table, direction, knot, place, sums, pixel)
