"""Which voxels a CT scan is reconstructed on."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry

# A grid may be widened to so many times the detector's columns, or in any case to so many voxels.
_MOST_COLUMNS, _AFFORDABLE_SIDE = 3, 768


def _widest_mm(geometry: XrayGeometry) -> float:
    """The side of a square that stays well inside the source's circle."""
    return math.inf if geometry.beam == "parallel" else 1.35 * geometry.source_to_center_mm


def with_grid(
    scanner: XrayGeometry, rows: int, shape: Sequence[int] | None, voxel_mm: Sequence[float] | None
) -> XrayGeometry:
    """`scanner` with an image. What is not given makes it span the detector, with a voxel for each detector pixel."""
    pitch = scanner.column_mm / scanner.magnification
    width = scanner.columns * pitch
    if abs(scanner.column_offset_mm) > scanner.columns * scanner.column_mm / 8:
        width += 2 * abs(scanner.column_offset_mm) / scanner.magnification
    width = min(width, _widest_mm(scanner))
    dx, dy = voxel_mm[:2] if voxel_mm else (width / max(shape[:2]) if shape else pitch,) * 2
    nx, ny = shape[:2] if shape else (max(round(width / size), 1) for size in (dx, dy))
    nz, dz = (given[2] if given and len(given) > 2 else None for given in (shape, voxel_mm))
    if scanner.beam == "cone":
        row_pitch = scanner.row_mm / scanner.magnification
        height = rows * row_pitch + 2 * np.abs(scanner.heights + scanner.row_offset_mm / scanner.magnification).max()
        dz = dz or (height / nz if nz else row_pitch)
        nz = nz or max(round(height / dz), 1)
    elif nz not in (None, rows):
        raise InputError(f"image.shape has {nz} slices, and the data has {rows} rows, each of which is one slice")
    return replace(scanner, image_shape=(nx, ny, int(nz or rows)), voxel_mm=(dx, dy, float(dz or scanner.row_mm)))


def as_plane(scanner: XrayGeometry) -> XrayGeometry:
    """One of its rows, as if that lay in the source's plane."""
    beam = "parallel" if scanner.beam == "parallel" else "fan"
    return replace(scanner, beam=beam, rows=1, row_offset_mm=0.0, source_z_mm=None)  # type: ignore[arg-type]


def with_end_rows(sinogram: Tensor, geometry: XrayGeometry) -> tuple[Tensor, XrayGeometry]:
    """For FDK. Repeating the end rows carries the object on into the slices that only some views see."""
    (nx, ny, nz), (dx, dy, dz) = geometry.image_shape, geometry.voxel_mm
    nearest = max(1 - max(nx * dx, ny * dy) / 2 / geometry.source_to_center_mm, 0.4)
    reach = (nz * dz / 2 + np.abs(geometry.heights).max()) * geometry.magnification / nearest
    extra = math.ceil((reach + abs(geometry.row_offset_mm)) / geometry.row_mm - geometry.rows / 2)
    extra = int(np.clip(extra, 0, geometry.rows // 2 + 2))
    return pad(sinogram, (0, 0, extra, extra), "replicate"), replace(geometry, rows=geometry.rows + 2 * extra)


def covering(geometry: XrayGeometry, line_integrals: Tensor) -> XrayGeometry:
    """With x and y widened evenly to hold all that attenuates, which a solver would otherwise pile up at the rim."""
    (nx, ny, nz), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
    shadow = ndimage.uniform_filter1d(line_integrals.mean((0, 2)).numpy(), 9)
    shadow = shadow > 0.04 * shadow.max()
    distances = np.abs(geometry.axis_distances)
    heading = np.radians(geometry.angles_deg)[:, None] - geometry.fan_angles
    missing = distances > ((nx + 2) * dx * np.abs(np.cos(heading)) + (ny + 2) * dy * np.abs(np.sin(heading))) / 2
    truncated = shadow[:, distances.argmax()].mean() > 0.2
    if truncated or (shadow & missing).mean() > 1e-3:
        width = min(2 * distances[shadow.any(0)].max() * (1.3 if truncated else 1.03), _widest_mm(geometry))
        if width / min(dx, dy) <= max(_MOST_COLUMNS * max(geometry.columns, nx, ny), _AFFORDABLE_SIDE):
            nx, ny = (count + 2 * max(int((width / size - count) / 2), 0) for count, size in ((nx, dx), (ny, dy)))
    return replace(geometry, image_shape=(nx, ny, nz))
