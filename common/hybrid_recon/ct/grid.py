"""Which voxels a CT scan is reconstructed on."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.description import ImageSection
from hybrid_recon.operators import XrayGeometry

# A grid may be widened to so many times the detector's columns, or in any case to so many voxels.
_MOST_COLUMNS, _AFFORDABLE_SIDE = 3, 768


def _widest_mm(geometry: XrayGeometry) -> float:
    """The side of a square that stays well inside the source's circle."""
    return math.inf if geometry.beam == "parallel" else 1.35 * geometry.source_distances.min()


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


def is_region(scanner: XrayGeometry, image: ImageSection) -> bool:
    """Whether that image is best cut from one that spans the detector: it is off the axis, or small and very fine."""
    if getattr(image, "centre_mm", None):
        return True
    if not (image.shape and image.voxel_mm):
        return False
    pitch = scanner.column_mm / scanner.magnification
    return max(image.voxel_mm[:2]) < pitch / 2 and image.shape[0] * image.voxel_mm[0] < scanner.columns * pitch / 2


def region_of(whole: ImageGrid, image: ImageSection) -> ImageGrid:
    """What `image` leaves out is as in the whole. Its place along z counts from the whole's middle."""
    if not image.shape:
        raise InputError("image.centre_mm needs image.shape, the size of the region")
    voxel_mm, centre = (
        np.array([*(image.voxel_mm or whole.voxel_mm[:2]), whole.voxel_mm[2]][:3]),
        getattr(image, "centre_mm", None),
    )
    extent, centre = np.multiply(whole.shape, whole.voxel_mm), np.array([*(centre or (0, 0)), 0][:3])
    shape = [*image.shape, max(round(extent[2] / voxel_mm[2]), 1)][:3]
    if (np.abs(centre) + (np.array(shape) - 1) * voxel_mm / 2 > extent / 2).any():
        raise InputError(
            f"its region reaches beyond the scan's field, which is {extent.round(3).tolist()} mm about the origin"
        )
    return ImageGrid.centred(shape, voxel_mm.tolist()).moved(centre.tolist())


def as_plane(scanner: XrayGeometry) -> XrayGeometry:
    """One of its rows, as if that lay in the source's plane."""
    beam = "parallel" if scanner.beam == "parallel" else "fan"
    return replace(scanner, beam=beam, rows=1, row_offset_mm=0.0, source_z_mm=None, source_scale=None)  # type: ignore[arg-type]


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
