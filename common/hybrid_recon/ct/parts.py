"""How a CT scan is cut into parts that are solved one after another, so that their memory does not grow with it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.slices import turn_order
from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry

_SLAB_REACHES = 6  # A slab also holds what its rays cross beyond it, so a thinner one is mostly waste.
_BLENDED_SLICES = 4
_CONTEXT_SLICES = 3  # are solved beyond those that are kept, for a 3D prior to lean on


@dataclass(frozen=True)
class Part:
    """Slices of a parallel or fan beam, all of a circular cone, or a slab of a helical one.

    Attributes:
        geometry: its own, with the views in order of angle. Slices share one.
        views, rows: which of the scan's those are.
        kept, target: which slices of its image are used, and where in the scan's image they go.
        weights: of those slices. Where slabs overlap, they sum to one.
    """

    geometry: XrayGeometry
    views: np.ndarray
    rows: slice
    kept: slice
    target: slice
    weights: np.ndarray


def cut_into_parts(geometry: XrayGeometry) -> Iterator[Part]:
    """Slices that no view sees belong to no part."""
    nx, ny, nz = geometry.image_shape
    if geometry.is_helical:
        yield from _slabs(geometry)
        return
    order, angles = turn_order(geometry.angles_deg)
    geometry = replace(geometry.subset(order), angles_deg=angles)
    if geometry.beam == "cone":
        yield _slab(geometry, order, 0, nz, np.ones(nz))
        return
    single = replace(geometry, image_shape=(nx, ny, 1))
    for row in range(nz):
        yield Part(single, order, slice(row, row + 1), slice(None), slice(row, row + 1), np.ones(1))


def cut_into_slabs(geometry: XrayGeometry, most_slices: int) -> Iterator[Part]:
    """As `cut_into_parts`, but a parallel or fan beam's slices stay together, up to `most_slices` with the overlap."""
    if geometry.beam == "cone":
        yield from cut_into_parts(geometry)
        return
    nx, ny, nz = geometry.image_shape
    order, angles = turn_order(geometry.angles_deg)
    overlap = _BLENDED_SLICES + 2 * _CONTEXT_SLICES
    for first, stop, weights in _blended(nz, 1 if nz <= most_slices else math.ceil(nz / (most_slices - overlap))):
        low, high = max(first - _CONTEXT_SLICES, 0), min(stop + _CONTEXT_SLICES, nz)
        own = replace(geometry, angles_deg=angles, image_shape=(nx, ny, high - low))
        yield Part(own, order, slice(low, high), slice(first - low, stop - low), slice(first, stop), weights)


def assemble(parts: Iterable[Part], solve: Callable[[Part], Tensor], shape: tuple[int, ...]) -> Tensor:
    """Blends each part's images (n, energy, z, y, x) into those of the middle `shape`, which is in x, y, z order."""
    volume = None
    for part in parts:
        y, x = (
            slice((larger - size) // 2, (larger + size) // 2)
            for size, larger in zip(shape[1::-1], part.geometry.image_shape[1::-1], strict=True)
        )
        images = solve(part)
        volume = images.new_zeros(*images.shape[:2], *shape[::-1]) if volume is None else volume
        volume[:, :, part.target] += (
            images[:, :, part.kept, y, x] * torch.from_numpy(part.weights).float()[:, None, None]
        )
    if volume is None:
        raise InputError("has no view that reaches the image; check the geometry")
    return volume


def _blended(nz: int, count: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """`count` overlapping runs of slices: the first of each, its stop, and weights that sum to one."""
    cuts, rise = np.linspace(0, nz, count + 1).round().astype(int), (np.arange(_BLENDED_SLICES) + 0.5) / _BLENDED_SLICES
    for index in range(count):
        first, stop = max(int(cuts[index]) - _BLENDED_SLICES, 0), int(cuts[index + 1])
        weights = np.ones(stop - first)
        weights[:_BLENDED_SLICES] *= rise if index > 0 else 1
        weights[-_BLENDED_SLICES:] *= 1 - rise if index < count - 1 else 1
        yield first, stop, weights


def _reach_mm(geometry: XrayGeometry) -> float:
    """How far above or below the source a ray can be within the image."""
    (nx, ny, _), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
    beyond = min(max(nx * dx, ny * dy) / 2, np.abs(geometry.axis_distances).max())
    return (
        np.abs(geometry.row_positions).max() * (geometry.source_to_center_mm + beyond) / geometry.source_to_detector_mm
    )


def _slabs(geometry: XrayGeometry) -> Iterator[Part]:
    nz, dz, reach = geometry.image_shape[2], geometry.voxel_mm[2], _reach_mm(geometry)
    order = np.argsort(geometry.angles_deg)
    places = geometry.heights[order] / dz + (nz - 1) / 2
    # Half a turn more on each side leaves whole parallel views after rebinning, and context for a prior.
    margin = (reach + 180 * np.ptp(geometry.heights) / np.ptp(geometry.angles_deg)) / dz + 1
    for first, stop, weights in _blended(nz, max(round(nz / max(_SLAB_REACHES * margin, 4 * _BLENDED_SLICES)), 1)):
        distances = np.abs(places - np.clip(places, first, stop - 1))
        if distances.min() <= reach / dz:
            views = order[distances <= max(margin, distances.min() + 2 * (margin - reach / dz))]
            yield _slab(geometry.subset(views), views, first, stop, weights)


def _slab(geometry: XrayGeometry, views: np.ndarray, first: int, stop: int, weights: np.ndarray) -> Part:
    """Those slices of the image, within a grid that holds all that the views' rays cross."""
    (nx, ny, nz), dz, reach = geometry.image_shape, geometry.voxel_mm[2], _reach_mm(geometry)
    low = min(math.floor((geometry.heights.min() - reach) / dz + (nz - 1) / 2), first)
    high = max(math.ceil((geometry.heights.max() + reach) / dz + (nz - 1) / 2) + 1, stop)
    heights = geometry.heights - (low + high - nz) / 2 * dz
    own = replace(geometry, image_shape=(nx, ny, int(high - low)), source_z_mm=heights)
    return Part(own, views, slice(None), slice(first - low, stop - low), slice(first, stop), weights)
