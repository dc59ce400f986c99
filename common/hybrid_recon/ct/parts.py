"""How a CT scan is cut into parts that are solved one after another, so that their memory does not grow with it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from hybrid_recon.core.scratch import large_tensor
from hybrid_recon.core.slices import turn_order
from hybrid_recon.core.splitter import Images
from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.operators.xray.geometry import centred_positions

_SLAB_REACHES = 6  # A slab also holds what its rays cross beyond it, so a thinner one is mostly waste.
_NARROW_SLAB_MARGINS = 9  # A slab's margins then add under a quarter to it.
USUAL_SLAB_SLICES, _FEWEST_SLICES = 48, 16
_SLAB_VOXELS = 24 * 2**20  # A learned method needs about 150 bytes for each.
_BLENDED_SLICES = 4
_CONTEXT_SLICES = 3  # are solved beyond those that are kept, for a 3D prior to lean on
_STILL_ROWS = 0.02  # A table that moves by less than this share of a row stands still.


@dataclass(frozen=True, eq=False)
class Part:
    """Slices of a parallel or fan beam, or a slab of a cone, which may be all of a circular one.

    Attributes:
        geometry: its own, with the views in order of angle. Slices share one.
        views, rows: which of the scan's those are.
        kept, target: which slices of its image are used, and where in the scan's image they go.
        weights: of those slices. Where slabs overlap, they sum to one.
        held: boolean (view, row): the rays that stay within its grid; None if all do. The rest serve FBP alone.
    """

    geometry: XrayGeometry
    views: np.ndarray
    rows: slice
    kept: slice
    target: slice
    weights: np.ndarray
    held: np.ndarray | None = None


def cut_into_parts(geometry: XrayGeometry) -> Iterator[Part]:
    """Slices that no view sees belong to no part."""
    nx, ny, nz = geometry.image_shape
    if geometry.is_helical:
        stops = _table_stops(geometry)
        yield from _steps(geometry, stops) if stops else _slabs(geometry)
        return
    order, angles = turn_order(geometry.angles_deg)
    geometry = replace(geometry.subset(order), angles_deg=angles)
    if geometry.beam == "cone":
        whole = nx * ny * nz <= 2 * _SLAB_VOXELS
        yield from [_slab(geometry, order, 0, nz, np.ones(nz))] if whole else _bands(geometry, order)
        return
    single = replace(geometry, image_shape=(nx, ny, 1))
    for row in range(nz):
        yield Part(single, order, slice(row, row + 1), slice(None), slice(row, row + 1), np.ones(1))


def cut_into_slabs(geometry: XrayGeometry, most_slices: int | None = None) -> Iterator[Part]:
    """As `cut_into_parts`, but a parallel or fan beam's slices stay together, up to `most_slices` with the overlap.

    By default that is 48, or fewer of a wide image. A helix's slab holds only the rays that come near its own slices.
    """
    if geometry.is_helical and not _table_stops(geometry):
        margin, room = _margin_slices(geometry), _affordable_slices(geometry)
        yield from map(_narrowed, _slabs(geometry, min(margin * _NARROW_SLAB_MARGINS, max(room - 2 * margin, margin))))
        return
    if geometry.beam == "cone":
        yield from cut_into_parts(geometry)
        return
    nx, ny, nz = geometry.image_shape
    order, angles = turn_order(geometry.angles_deg)
    overlap = _BLENDED_SLICES + 2 * _CONTEXT_SLICES
    most_slices = most_slices or min(_affordable_slices(geometry), USUAL_SLAB_SLICES)
    for first, stop, weights in _blended(nz, 1 if nz <= most_slices else math.ceil(nz / (most_slices - overlap))):
        low, high = max(first - _CONTEXT_SLICES, 0), min(stop + _CONTEXT_SLICES, nz)
        own = replace(geometry.subset(order), angles_deg=angles, image_shape=(nx, ny, high - low))
        yield Part(own, order, slice(low, high), slice(first - low, stop - low), slice(first, stop), weights)


def empty_volumes(energies: int, shape: tuple[int, ...]) -> Images:
    """Zeros (energy, z, y, x) to `blend` into. `shape` is in x, y, z order."""
    return Images(*large_tensor((len(Images._fields), energies, *shape[::-1])))


def blend(volumes: Images, part: Part, energies: int | slice, images: Images) -> None:
    """Adds the part's share of its `images` ([energy,] z, y, x), of which the `volumes` hold the middle."""
    y, x = (
        slice((larger - size) // 2, (larger + size) // 2)
        for size, larger in zip(volumes.image.shape[-2:], images.image.shape[-2:], strict=True)
    )
    weights = torch.from_numpy(part.weights).float()[:, None, None]
    for volume, image in zip(volumes, images, strict=True):
        volume[energies, part.target].addcmul_(image[..., part.kept, y, x], weights)


def with_any(parts: Iterable[Part]) -> list[Part]:
    if not (found := list(parts)):
        raise InputError("has no view that reaches the image; check the geometry")
    return found


def _affordable_slices(geometry: XrayGeometry) -> int:
    return max(_SLAB_VOXELS // math.prod(geometry.image_shape[:2]), _FEWEST_SLICES)


def _bands(geometry: XrayGeometry, views: np.ndarray) -> Iterator[Part]:
    """Slabs of a circular cone, each from the rows that cross it. Off the source's plane they reach far beyond it."""
    nz, dz = geometry.image_shape[2], geometry.voxel_mm[2]
    places = (geometry.heights.mean() + _rises_mm(geometry)) / dz + (nz - 1) / 2
    for first, stop, weights in _blended(nz, math.ceil(nz / (_affordable_slices(geometry) - 2 * _BLENDED_SLICES))):
        near = (places.max(0) >= first - _CONTEXT_SLICES) & (places.min(0) < stop + _CONTEXT_SLICES)
        if len(rows := np.flatnonzero(near)):
            band = replace(geometry, rows=len(rows), row_offset_mm=float(geometry.row_positions[rows].mean()))
            yield replace(_slab(band, views, first, stop, weights), rows=slice(int(rows[0]), int(rows[-1]) + 1))


def _blended(nz: int, count: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """`count` overlapping runs of slices: the first of each, its stop, and weights that sum to one."""
    cuts, rise = np.linspace(0, nz, count + 1).round().astype(int), (np.arange(_BLENDED_SLICES) + 0.5) / _BLENDED_SLICES
    for index in range(count):
        first, stop = max(int(cuts[index]) - _BLENDED_SLICES, 0), int(cuts[index + 1])
        weights = np.ones(stop - first)
        weights[:_BLENDED_SLICES] *= rise if index > 0 else 1
        weights[-_BLENDED_SLICES:] *= 1 - rise if index < count - 1 else 1
        yield first, stop, weights


def _rises_mm(geometry: XrayGeometry) -> np.ndarray:
    """(2, row): how far above the source a row's rays are where they enter the image, and where they leave it."""
    (nx, ny, _), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
    beyond = min(max(nx * dx, ny * dy) / 2, np.abs(geometry.axis_distances).max())
    distances = geometry.source_to_center_mm + np.array([-beyond, beyond])
    return np.outer(distances, geometry.row_positions) / geometry.source_to_detector_mm


def _reach_mm(geometry: XrayGeometry) -> float:
    """How far above or below the source a ray can be within the image."""
    return float(np.abs(_rises_mm(geometry)).max())


def _margin_slices(geometry: XrayGeometry) -> int:
    """So many on each side of some slices hold every ray that crosses those or their context."""
    return math.ceil(np.ptp(_rises_mm(geometry), axis=0).max() / geometry.voxel_mm[2]) + _CONTEXT_SLICES


def _narrowed(part: Part) -> Part:
    """Without the slices that lie beyond that margin. At a pitch of 1 they are two turns' worth."""
    geometry, margin = part.geometry, _margin_slices(part.geometry)
    (nx, ny, nz), dz = geometry.image_shape, geometry.voxel_mm[2]
    low, high = max(part.kept.start - margin, 0), min(part.kept.stop + margin, nz)
    places = (geometry.heights[:, None, None] + _rises_mm(geometry)) / dz + (nz - 1) / 2
    held = ((places.min(1) >= low) | (low == 0)) & ((places.max(1) <= high - 1) | (high == nz))
    own = replace(geometry, image_shape=(nx, ny, high - low), source_z_mm=geometry.heights - (low + high - nz) / 2 * dz)
    kept = slice(part.kept.start - low, part.kept.stop - low)
    return replace(part, geometry=own, kept=kept, held=None if held.all() else held)


def _table_stops(geometry: XrayGeometry) -> list[np.ndarray]:
    """The views at each position of the table, if it stands still for at least half a turn at each; else none."""
    order = np.argsort(geometry.heights, kind="stable")
    stops = np.split(order, np.flatnonzero(np.diff(geometry.heights[order]) > _STILL_ROWS * geometry.row_mm) + 1)
    still = all(
        np.ptp(geometry.heights[views]) <= _STILL_ROWS * geometry.row_mm and np.ptp(geometry.angles_deg[views]) > 170
        for views in stops
    )
    return stops if still else []


def _steps(geometry: XrayGeometry, stops: list[np.ndarray]) -> Iterator[Part]:
    """A circular cone for each stop. Where two see a slice, each counts by how far that is from its edge."""
    nz, dz = geometry.image_shape[2], geometry.voxel_mm[2]
    heights = np.array([geometry.heights[views].mean() for views in stops])
    middles = heights + geometry.row_offset_mm / geometry.magnification
    half = geometry.rows * geometry.row_mm / geometry.magnification / 2
    depths = (half + dz / 4 - np.abs(centred_positions(nz, dz) - middles[:, None])).clip(0)
    for views, height, weights in zip(stops, heights, depths / depths.sum(0).clip(1e-30), strict=True):
        if len(seen := np.flatnonzero(weights)):
            order, angles = turn_order(geometry.angles_deg[views])
            circle = replace(geometry, angles_deg=angles, source_z_mm=np.full(len(views), height))
            yield _slab(circle, views[order], int(seen[0]), int(seen[-1]) + 1, weights[seen])


def _slabs(geometry: XrayGeometry, usual_slices: float = math.inf) -> Iterator[Part]:
    nz, dz, reach = geometry.image_shape[2], geometry.voxel_mm[2], _reach_mm(geometry)
    order = np.argsort(geometry.angles_deg)
    places = geometry.heights[order] / dz + (nz - 1) / 2
    # Half a turn more on each side leaves whole parallel views after rebinning, and context for a prior.
    margin = (reach + 180 * np.ptp(geometry.heights) / np.ptp(geometry.angles_deg)) / dz + 1
    slices = max(min(_SLAB_REACHES * margin, usual_slices), 4 * _BLENDED_SLICES)
    for first, stop, weights in _blended(nz, max(round(nz / slices), 1)):
        distances = np.abs(places - np.clip(places, first, stop - 1))
        if distances.min() <= reach / dz:
            views = order[distances <= max(margin, distances.min() + 2 * (margin - reach / dz))]
            yield _slab(geometry.subset(views), views, first, stop, weights)


def _slab(geometry: XrayGeometry, views: np.ndarray, first: int, stop: int, weights: np.ndarray) -> Part:
    """Those slices of the image, within a grid that holds all that the views' rays cross."""
    (nx, ny, nz), dz, reach = geometry.image_shape, geometry.voxel_mm[2], _reach_mm(geometry)
    below, above = -reach, reach
    bottom, top = geometry.row_positions[[0, -1]]
    if bottom * top > 0:  # All rows are on one side of the source, so no ray comes near its plane.
        share = reach / max(abs(bottom), abs(top))
        nearest = min(abs(bottom), abs(top)) * max(2 / geometry.magnification - share, 0)
        below, above = (nearest, reach) if top > 0 else (-reach, -nearest)
    low = min(math.floor((geometry.heights.min() + below) / dz + (nz - 1) / 2), first)
    high = max(math.ceil((geometry.heights.max() + above) / dz + (nz - 1) / 2) + 1, stop)
    heights = geometry.heights - (low + high - nz) / 2 * dz
    own = replace(geometry, image_shape=(nx, ny, int(high - low)), source_z_mm=heights)
    return Part(own, views, slice(None), slice(first - low, stop - low), slice(first, stop), weights)
