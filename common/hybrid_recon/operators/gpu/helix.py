"""Helical FBP after the steps of `xray.helical`: rebin, filter, tabulate each direction's mean, and read the tables."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from hybrid_recon.operators.gpu.launching import launch, tile, upload

if TYPE_CHECKING:
    from hybrid_recon.operators.xray.helical import Helix

_VALUES_AT_ONCE = 2**26  # of the tables


@triton.jit
def tabulate_means(
    filtered, table, whole, fractional, alongs, heights,
    first_direction, half_turn, views, rows, offsets, knots, places, slices, slice_mm, central_row, steepness, gain,
    SLICES: tl.constexpr, SPOTS: tl.constexpr,
):  # fmt: skip
    """filtered (direction, row, offset) -> table (direction, z, knot, place). See `_sides` for the other tables."""
    spot = tl.program_id(0) * SPOTS + tl.arange(0, SPOTS)[None, :]
    z = tl.program_id(1) * SLICES + tl.arange(0, SLICES)[:, None]
    direction, real, place = tl.program_id(2), spot < knots * places, spot % places
    along = tl.load(alongs + spot // places, real, 0.0)
    total, weights = tl.full((SLICES, SPOTS), 0.0, tl.float32), tl.full((SLICES, SPOTS), 0.0, tl.float32)

    for view in range(first_direction + direction, views, half_turn):
        side = view // half_turn % 2
        own, other = whole + 3 * side * places + place, fractional + 4 * side * places + place
        right, distance = tl.load(other), tl.load(other + places) + (1 - 2 * side) * along
        rise = tl.load(other + 2 * places) / distance
        row = central_row + rise * (z * slice_mm - tl.load(heights + view) - tl.load(other + 3 * places))
        inward = rows * 0.5 - tl.abs(row - (rows - 1) * 0.5)
        sees = real & (view >= tl.load(own + places)) & (view < tl.load(own + 2 * places)) & (distance > 0)
        sees = sees & (inward > 0)
        edge = tl.minimum(steepness * inward, 1.0)
        weight = tl.where(sees, edge * edge * (3 - 2 * edge) + tl.minimum(inward, 1e-9), 0.0)
        row = tl.minimum(tl.maximum(tl.where(sees, row, 0.0), 0.0), rows - 1)
        below = row.to(tl.int32)
        at, inner = filtered + (below.to(tl.int64) + view * rows) * offsets + tl.load(own), sees & (below < rows - 1)
        low = (1 - right) * tl.load(at, sees, 0.0) + right * tl.load(at + 1, sees, 0.0)
        high = (1 - right) * tl.load(at + offsets, inner, 0.0) + right * tl.load(at + offsets + 1, inner, 0.0)
        total += weight * (low + (row - below) * (high - low))
        weights += weight

    cell = (direction.to(tl.int64) * slices + z) * knots * places + spot
    tl.store(table + cell, gain * total / tl.maximum(weights, 1e-30), real & (z < slices))


@triton.jit
def add_directions(
    table, image, headings, first_direction, directions, ny, nx, slices, knots, places,
    dx, dy, first_along, knots_a_mm, first_across, pairs_a_mm, odd,
    SLICES: tl.constexpr, PIXELS: tl.constexpr,
):  # fmt: skip
    """Adds each direction of the table to image (z, y, x). `headings` is (direction, 2), their cosines and sines."""
    pixel = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[None, :]
    z = (tl.program_id(1) * SLICES + tl.arange(0, SLICES)[:, None]).to(tl.int64)
    real, voxel = (pixel < ny * nx) & (z < slices), image + z * ny * nx + pixel
    x, y = (pixel % nx - (nx - 1) * 0.5) * dx, (pixel // nx - (ny - 1) * 0.5) * dy
    total = tl.load(voxel, real, 0.0)

    for direction in range(directions):
        heading = headings + 2 * (first_direction + direction)
        cos, sin = tl.load(heading), tl.load(heading + 1)
        pair = tl.maximum((x * cos + y * sin - first_across) * pairs_a_mm, 0.0)
        past = pair - tl.floor(pair)
        place = 2 * tl.floor(pair) + tl.minimum(past, odd) / odd + tl.maximum(past - odd, 0.0) / (1 - odd)
        place = tl.minimum(place, places - 1.001)
        knot = tl.minimum(tl.maximum((y * cos - x * sin - first_along) * knots_a_mm, 0.0), knots - 1.001)
        near_knot, left = tl.minimum(knot.to(tl.int32), knots - 2), tl.minimum(place.to(tl.int32), places - 2)
        at, right = table + ((direction * slices + z) * knots + near_knot) * places + left, place - left
        near = (1 - right) * tl.load(at, real, 0.0) + right * tl.load(at + 1, real, 0.0)
        far = (1 - right) * tl.load(at + places, real, 0.0) + right * tl.load(at + places + 1, real, 0.0)
        total += near + (knot - near_knot) * (far - near)
    tl.store(voxel, total, real)


def reconstruct(sinogram: Tensor, helix: "Helix", ramp: Callable[[Tensor], Tensor]) -> Tensor:
    """Float32 line integrals (view, row, column) -> attenuation (z, y, x)."""
    scan, alongs, acrosses, device = helix.scan, helix.alongs, helix.acrosses, sinogram.device
    (nx, ny, nz), (dx, dy, _) = helix.geometry.image_shape, helix.geometry.voxel_mm
    filtered = ramp(_rebinned(sinogram, helix)).contiguous()
    whole, fractional = _sides(helix)
    tables = [upload(whole, np.int32, device)]
    tables += [
        upload(each, np.float32, device) for each in (fractional, alongs, scan.base + scan.feed * scan.directions)
    ]
    headings = upload(np.stack([np.cos(scan.directions), np.sin(scan.directions)], 1), np.float32, device)

    knots, places, layers = len(alongs), len(acrosses), tile(nz, 8)
    weighing = scan.slice_mm, scan.central_row, scan.steepness, np.pi / scan.half_turn
    pair_mm, odd_mm = acrosses[2] - acrosses[0], acrosses[1] - acrosses[0]
    placing = dx, dy, alongs[0], 1 / (alongs[1] - alongs[0]), acrosses[0], 1 / pair_mm, odd_mm / pair_mm
    at_once = min(max(_VALUES_AT_ONCE // (nz * knots * places), 1), scan.half_turn)
    table, image = sinogram.new_empty(at_once, nz, knots, places), sinogram.new_zeros(nz, ny, nx)
    spots, pixels = tile(knots * places), tile(ny * nx)
    for first in range(0, scan.half_turn, at_once):
        count = min(at_once, scan.half_turn - first)
        grid = triton.cdiv(knots * places, spots), triton.cdiv(nz, layers), count
        numbers = first, scan.half_turn, *filtered.shape, knots, places, nz, *map(float, weighing)
        launch(tabulate_means, grid, filtered, table, *tables, *numbers, SLICES=layers, SPOTS=spots)
        grid = triton.cdiv(ny * nx, pixels), triton.cdiv(nz, layers), 1
        numbers = first, count, ny, nx, nz, knots, places, *map(float, placing)
        launch(add_directions, grid, table, image, headings, *numbers, SLICES=layers, PIXELS=pixels)
    return image


def _rebinned(sinogram: Tensor, helix: "Helix") -> Tensor:
    """To parallel rays (direction, row, offset)."""
    geometry, fan, device = helix.geometry, helix.scan.rays[0], sinogram.device

    def between(values: Tensor, axis: int, wanted: np.ndarray, known: np.ndarray, order: np.ndarray) -> Tensor:
        position = np.interp(wanted, known, np.arange(len(known)))
        shape = [*values.shape[:axis], position.shape[axis], *values.shape[axis + 1 :]]
        below, above = (
            values.gather(axis, upload(order[index.astype(int)], np.int64, device).expand(shape))
            for index in (position, np.ceil(position))
        )
        return below.lerp_(above, upload(position % 1, np.float32, device))

    weighted = sinogram * upload(geometry.cone_cosines, np.float32, device)
    columns = between(weighted, 2, fan[None, None], geometry.fan_angles, np.arange(geometry.columns))
    return between(columns, 0, helix.scan.directions[:, None, None] + fan, helix.angles, helix.order)


def _sides(helix: "Helix") -> tuple[np.ndarray, np.ndarray]:
    """For each place across the rays, seen in even and in odd half-turns. It is settled here, in double precision.

    Returns:
        (2, 3, place): the offset on its left, the first direction that was measured there, and the one after the last;
        and (2, 4, place): the next offset's share, the half-chord, the distance to the detector, and the source's rise.
    """
    scan = helix.scan
    position = (np.stack([helix.acrosses, -helix.acrosses]) - scan.first_offset) / scan.spacing
    inside = (position >= 0) & (position < scan.rays.shape[1] - 1)
    inside[:, [0, -1]] = False
    left, fan = (position * inside).astype(int), np.interp(position, np.arange(scan.rays.shape[1]), scan.rays[0])
    first = np.searchsorted(scan.directions, scan.first_angle - fan)
    stop = np.searchsorted(scan.directions, scan.last_angle - fan, "right") * inside
    return np.stack([left, first, stop], 1), np.stack([position - left, *scan.rays[1:, left], scan.feed * fan], 1)
