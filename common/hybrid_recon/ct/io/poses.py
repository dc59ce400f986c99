"""A source and a flat detector that lie anywhere in each view, as in a C-arm or in tomosynthesis.

All flat detectors that one source lights show the same rays. So each frame is resampled onto an upright detector that
faces the axis, and only the source's angle, height and distance are left to differ from view to view.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from hybrid_recon.ct.corrections.settings import Corrections
from hybrid_recon.ct.io.assembly import assemble_ct, scanner_geometry
from hybrid_recon.ct.io.frames import Window
from hybrid_recon.ct.io.recording import about_its_rows
from hybrid_recon.ct.io.values import LineIntegrals
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.description import ImageSection
from hybrid_recon.formats.files import check_size
from hybrid_recon.operators import XrayGeometry

_STEADY = 1e-3  # the share by which a source's distance may vary and still count as one
_WANDER = 0.1  # of the detector's size. One that moves further gets an upright one that holds all of its places.
_MOST_GROWTH = 4
_STEEPEST = 1.0  # rise over run. The projector steps through the plane, and would skip the slices of a steeper ray.
_RESAMPLED = "The detector is tilted, mirrored or moves between views, so the projections were resampled."
_UNCORRECTED = "The source follows neither a circle nor a helix, so only bad frames and zingers were corrected."


@dataclass(frozen=True)
class Poses:
    """Each is (view, xyz), in LPS mm: the source, the middle of the first pixel, and the steps to the next ones."""

    source: np.ndarray
    corner: np.ndarray
    column: np.ndarray
    row: np.ndarray

    @classmethod
    def of_vectors(cls, vectors: np.ndarray, rows: int, columns: int) -> Poses:
        """ASTRA's `cone_vec` (view, 12) or `fanflat_vec` (view, 6), whose axes are taken as they are."""
        if vectors.ndim != 2 or vectors.shape[1] not in (6, 12):
            raise InputError(f"geometry.vectors has the shape {vectors.shape}, not (view, 12), or (view, 6) for a fan")
        if vectors.shape[1] == 6:
            flat = np.pad(vectors.reshape(-1, 3, 2), ((0, 0), (0, 0), (0, 1)))
            vectors = np.concatenate([flat, np.linalg.norm(flat[:, 2:], axis=2, keepdims=True) * [0, 0, 1]], 1)
        source, middle, column, row = vectors.reshape(-1, 4, 3).swapaxes(0, 1)
        return cls(source, middle - (columns - 1) / 2 * column - (rows - 1) / 2 * row, column, row)

    @classmethod
    def of_matrices(cls, matrices: np.ndarray) -> Poses:
        """Each takes (x, y, z, 1) to a multiple of (column, row, 1). The detector is put through the origin."""
        if matrices.ndim not in (2, 3) or matrices[0].size != 12 or matrices.shape[1] not in (3, 12):
            raise InputError(f"geometry.matrices has the shape {matrices.shape}, not (view, 3, 4) or (view, 12)")
        matrices = matrices.reshape(-1, 3, 4)
        if not (
            np.isfinite(matrices).all() and matrices[:, 2, 3].all() and (np.linalg.cond(matrices[..., :3]) < 1e12).all()
        ):
            raise InputError("geometry.matrices has one with no source, as of a parallel beam, or with its source at 0")
        inverse = np.linalg.inv((matrices := matrices / matrices[:, 2:, 3:])[..., :3])
        source = -np.einsum("vij,vj->vi", inverse, matrices[..., 3])
        return cls(source, source + inverse[..., 2], inverse[..., 0], inverse[..., 1])

    def within(self, window: Window) -> Poses:
        """Of the window's pixels."""
        (tall, wide), first = window.binning, window.columns.start if window.columns else 0
        corner = self.corner + (first + (wide - 1) / 2) * self.column + (window.rows.start + (tall - 1) / 2) * self.row
        return Poses(self.source, corner, wide * self.column, tall * self.row)

    def subset(self, views: slice) -> Poses:
        return Poses(*(each[views] for each in vars(self).values()))


def posed_scan(
    data: LineIntegrals,
    poses: Poses,
    image: ImageSection | None,
    water_per_mm: float | None,
    corrections: Corrections | None,
    cropped: bool = False,
) -> CtScan:
    """`cropped` says that the data is only some of the detector's rows, on which the image is then centred."""
    data, scanner = _upright(data, poses)
    height = 0.0
    if cropped and scanner.beam == "cone":
        scanner, height, notes = about_its_rows(scanner)
        data.warnings.extend(notes)
    if scanner.source_scale is not None:
        kept = (corrections or Corrections()).model_dump(include={"frames", "zingers", "crosstalk"})
        corrections = Corrections.model_validate(dict.fromkeys(Corrections.model_fields, False) | kept)
        data.warnings.append(_UNCORRECTED)
    scan = assemble_ct(data, scanner, False, image, water_per_mm, corrections)
    return scan.moved(height)


def _upright(data: LineIntegrals, poses: Poses) -> tuple[LineIntegrals, XrayGeometry]:
    energies, views, rows, columns = data.values.shape
    frames = np.stack([poses.column, poses.row, poses.corner - poses.source], -1)
    radii = np.hypot(*poses.source[:, :2].T)
    if not (np.isfinite(frames).all() and radii.all() and (np.linalg.cond(frames) < 1e12).all()):
        raise InputError(
            "its geometry has a view whose source is on the z axis or in the detector's plane, or is not finite"
        )
    angles = np.unwrap(np.arctan2(poses.source[:, 0], -poses.source[:, 1]))
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros(views)
    # From a pixel (column, row, 1) to its ray along the upright detector's columns and rows, and toward the axis.
    to_rays = np.array([[cos, sin, zero], [zero, zero, zero + 1], [-sin, cos, zero]]).transpose(2, 0, 1) @ frames
    # A source that rises and falls is on no helix, and is no small wobble either.
    heights = poses.source[:, 2]
    rocks = (
        np.ptp(heights) > _WANDER * rows * np.linalg.norm(poses.row[0])
        and abs(np.corrcoef(angles, heights)[0, 1]) < 0.95
    )
    scale = radii / radii.mean() if rocks or np.ptp(radii) > _STEADY * radii.mean() else None
    middle = np.array([(columns - 1) / 2, (rows - 1) / 2, 1])
    marks = middle + np.array(
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], *([x * middle[0], y * middle[1], 0] for x in (-1, 1) for y in (-1, 1))]
    )
    if ((rays := to_rays @ marks.T)[:, 2] <= 0).any():
        raise InputError("its geometry has rays that lead away from the z axis; the source must turn about z")
    distance = max(float(rays[:, 2, 0].mean()), float(radii.mean()))
    distances = distance * (np.ones(views) if scale is None else scale)
    places = rays[:, :2] / rays[:, 2:] * distances[:, None, None]
    if np.abs(rays[:, 1] / np.hypot(rays[:, 0], rays[:, 2])).max() > _STEEPEST:
        raise InputError(
            "its geometry has rays that climb at over 45°; give it in axes in which the source turns about z"
        )

    steps = places[..., 1:3] - places[..., :1]
    pitches, sizes = np.linalg.norm(steps, axis=1).mean(0), np.array([columns, rows])
    if np.abs(steps[:, 0, 0]).mean() < 0.7 * pitches[0]:  # It lies on its side.
        pitches, sizes = pitches[::-1], sizes[::-1]
    low, high, centres = places.min((0, 2)), places.max((0, 2)), places[..., 0]
    wanders = (high - low) / pitches > (1 + 2 * _WANDER) * sizes
    wanders[1] &= rows > 1
    sizes = np.where(wanders, np.minimum(np.ceil((high - low) / pitches) + 1, _MOST_GROWTH * sizes), sizes).astype(int)
    offsets = np.where(wanders, (low + high) / 2, centres.mean(0))
    check_size((energies, views, *sizes), 5)
    fields: dict[str, Any] = {
        "column_mm": float(pitches[0]),
        "row_mm": float(pitches[1]),
        "column_offset_mm": float(offsets[0]),
    }
    fields |= {"source_to_center_mm": float(radii.mean()), "source_to_detector_mm": distance, "source_scale": scale}
    if rows > 1 or poses.source[:, 2].any():
        fields |= {"beam": "cone", "row_offset_mm": float(offsets[1]), "source_z_mm": poses.source[:, 2].round(6)}
    scanner = scanner_geometry(
        (energies, views, *sizes[::-1].tolist()), np.degrees(angles), **({"beam": "fan"} | fields)
    )
    return _resampled(data, scanner, np.linalg.inv(to_rays), distances), scanner


def _resampled(
    data: LineIntegrals, scanner: XrayGeometry, to_pixels: np.ndarray, distances: np.ndarray
) -> LineIntegrals:
    (energies, views, rows, columns), moved = data.values.shape, False
    u, v = np.meshgrid(scanner.column_positions, scanner.row_positions)
    values = np.empty((energies, views, *u.shape), np.float32)
    measured = np.empty(values.shape, bool)
    for view, (matrix, distance) in enumerate(zip(to_pixels, distances, strict=True)):
        column, row, depth = np.tensordot(matrix, [u, v, np.full_like(u, distance)], 1)
        column, row = (np.where(depth > 0, each / np.where(depth > 0, depth, 1), -1) for each in (column, row))
        moved = moved or u.shape != (rows, columns) or not np.allclose([row, column], np.indices(u.shape), atol=0.01)
        measured[:, view] = (abs(column - (columns - 1) / 2) <= columns / 2) & (abs(row - (rows - 1) / 2) <= rows / 2)
        for energy, frames in enumerate(data.values):
            values[energy, view] = ndimage.map_coordinates(frames[view], [row, column], order=1, mode="nearest")
            if data.measured is not None:
                known = ndimage.map_coordinates(data.measured[energy, view], [row, column], order=0, mode="nearest")
                measured[energy, view] &= known
    if not moved:
        return data
    # A flat field no longer lies on these pixels, and interpolation has changed the noise.
    changes: dict[str, Any] = {"measured": None if measured.all() else measured, "noise": None, "transmission": None}
    return replace(data, values=values, warnings=[*data.warnings, _RESAMPLED], **changes)
