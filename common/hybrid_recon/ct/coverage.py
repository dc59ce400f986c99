"""Which voxels the rays see from every direction. Only there is the image determined by the data."""

import numpy as np

from hybrid_recon.core.caution import Caution
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.operators.xray.geometry import centred_positions
from hybrid_recon.operators.xray.weights import angular_spacing

_SHIFTED_SHARE = 0.05  # of the detector's width; from there on FBP weighs the two sides apart
_SIDE, _MOST_DIRECTIONS = 24, 36


def is_half_fan(scanner: XrayGeometry) -> bool:
    """Whether the detector is shifted to one side, and a full turn shows it the other."""
    full_turn = angular_spacing(np.radians(scanner.angles_deg), 2 * np.pi)[2] >= 2 * np.pi
    return bool(full_turn and abs(scanner.column_offset_mm) > _SHIFTED_SHARE * np.ptp(scanner.column_positions))


def seen_radius_mm(scanner: XrayGeometry) -> float:
    """Of the circle that every direction covers."""
    first, last = scanner.axis_distances[[0, -1]]
    return float(max(-first, last) if is_half_fan(scanner) and first < 0 < last else max(min(-first, last), 0))


def missing_views(geometry: XrayGeometry) -> list[str]:
    """A caution, if the views fall short of what an image needs."""
    if not (missing := geometry.missing_deg):
        return []
    start, span = np.degrees(angular_spacing(np.radians(geometry.angles_deg), 2 * np.pi)[1:])
    edge = (start + span / 2) % 180
    sentence = (
        f"The views cover {span:.0f}° of the {span + missing:.0f}° needed, so some edges will be lost: those that run "
        f"at about {edge:.0f}° from x toward y. What the image shows of them comes from its prior."
    )
    return [Caution(sentence)]


def within(geometry: XrayGeometry, radius_mm: float) -> np.ndarray:
    """Boolean (y, x)."""
    (nx, ny, _), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
    return np.hypot(centred_positions(ny, dy)[:, None], centred_positions(nx, dx)) <= radius_mm


def seen_along_z(geometry: XrayGeometry) -> np.ndarray:
    """Boolean (z, y, x): whether a cone beam's rows hold the voxel in some view of each direction."""
    (nx, ny, nz), (dx, dy, dz) = geometry.image_shape, geometry.voxel_mm
    coarse = [np.linspace(0, count - 1, min(count, _SIDE)) for count in (ny, nx)]
    y, x = np.meshgrid((coarse[0] - (ny - 1) / 2) * dy, (coarse[1] - (nx - 1) / 2) * dx, indexing="ij")
    order = np.argsort(geometry.angles_deg)
    step = max(float(np.median(np.diff(geometry.angles_deg[order]))), 1e-3)
    # The direction turns faster than the source for a voxel near it, and no sector may be skipped.
    directions = int(np.clip(90 / step, 2, _MOST_DIRECTIONS))
    views = order[:: max(int(90 / directions / step), 1)]
    changes, pixels = np.zeros((directions, x.size, nz + 1), np.int32), np.arange(x.size)
    edges = geometry.row_positions[[0, -1]] + np.array([-0.5, 0.5]) * geometry.row_mm
    for angle, height in zip(np.radians(geometry.angles_deg[views]), geometry.heights[views], strict=True):
        across = (x * np.cos(angle) + y * np.sin(angle)).ravel()
        along = (y * np.cos(angle) - x * np.sin(angle)).ravel() + geometry.source_to_center_mm
        sector = ((angle - np.arctan2(across, along)) % np.pi / np.pi * directions).astype(int) % directions
        distance = np.hypot(across, along) if geometry.detector == "arc" else along
        low, high = (height + edges[:, None] * distance / geometry.source_to_detector_mm) / dz + (nz - 1) / 2
        changes[sector, pixels, np.ceil(low).clip(0, nz).astype(int)] += 1
        changes[sector, pixels, (np.floor(high) + 1).clip(0, nz).astype(int)] -= 1
    seen = (changes.cumsum(2, np.int32)[..., :nz] > 0).all(0).T.reshape(nz, *x.shape)
    rows, columns = (
        np.interp(np.arange(count), places, np.arange(len(places))).round().astype(int)
        for count, places in zip((ny, nx), coarse, strict=True)
    )
    return seen[:, rows][:, :, columns]
