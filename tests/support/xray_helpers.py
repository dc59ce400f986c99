"""Geometries, and references that share no code with the projectors."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from helpers import describe
from hybrid_recon.operators import XrayGeometry

PARALLEL = XrayGeometry(
    beam="parallel",
    angles_deg=np.arange(180),
    image_shape=(64, 56, 1),
    voxel_mm=(1, 1.1, 1),
    columns=128,
    column_mm=0.7,
)
FAN = replace(
    PARALLEL, beam="fan", angles_deg=np.arange(360), column_mm=1.1, source_to_center_mm=120, source_to_detector_mm=200
)
CONE = replace(FAN, beam="cone", image_shape=(64, 56, 12), voxel_mm=(1, 1.1, 1.5), rows=28, row_mm=1.6)
# Centre, half-axes and attenuation: a body, and an insert on one side of every axis.
ELLIPSOIDS = [((0, 0, 0), (28, 24, 60), 0.02), ((12, -9, 2), (8, 6, 6), 0.02)]


def centred(count, size):
    return (np.arange(count) - (count - 1) / 2) * size


def rays(geometry):
    """A point and a direction of each ray, as (view, row, column, xyz), from the documented conventions."""
    angle = np.radians(geometry.angles_deg)[:, None, None]
    across = np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1)
    along, up = np.stack([-np.sin(angle), np.cos(angle), 0 * angle], -1), np.array([0, 0, 1])
    u = (centred(geometry.columns, geometry.column_mm) + geometry.column_offset_mm)[:, None]
    if geometry.beam == "cone":
        height = geometry.heights[:, None, None, None] * up
        rise = (centred(geometry.rows, geometry.row_mm) + geometry.row_offset_mm)[:, None, None] * up
    else:
        height, rise = centred(geometry.image_shape[2], geometry.voxel_mm[2])[:, None, None] * up, 0
    if geometry.beam == "parallel":
        return np.broadcast_arrays(u * across + height, along)
    distance = geometry.source_to_detector_mm
    if geometry.detector == "arc":
        direction = distance * (np.cos(u / distance) * along + np.sin(u / distance) * across)
    else:
        direction = distance * along + u * across
    return np.broadcast_arrays(height - geometry.source_to_center_mm * along, direction + rise)


def exact_sinogram(geometry, ellipsoids=ELLIPSOIDS):
    return line_integrals_along(*rays(geometry), ellipsoids)


def line_integrals_along(point, direction, ellipsoids):
    direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    total = 0
    for centre, axes, value in ellipsoids:
        p, d = (point - centre) / axes, direction / axes
        a, b, c = (d * d).sum(-1), (p * d).sum(-1), (p * p).sum(-1) - 1
        total += value * 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return total.astype(np.float32)


def voxelised(geometry, ellipsoids=ELLIPSOIDS):
    """(z, y, x), averaged over 4 × 4 points in each voxel, or 4 × 4 × 4 for a cone."""
    (nx, ny, nz), (dx, dy, dz) = geometry.image_shape, geometry.voxel_mm
    layers = 4 if geometry.beam == "cone" else 1
    z, y, x = np.ix_(centred(layers * nz, dz / layers), centred(4 * ny, dy / 4), centred(4 * nx, dx / 4))
    fine = 0
    for (cx, cy, cz), (ax, ay, az), value in ellipsoids:
        fine += value * (((x - cx) / ax) ** 2 + ((y - cy) / ay) ** 2 + ((z - cz) / az) ** 2 < 1)
    return fine.reshape(nz, layers, ny, 4, nx, 4).mean((1, 3, 5)).astype(np.float32)


def describe_ct(folder, geometry, sinogram=None, scanner=None, **keys):
    """Writes the exact sinogram, or another, with its description. `scanner` overrides keys of its `geometry`."""
    names = ["beam", "detector", "column_mm", "column_offset_mm", "row_mm"]
    names += [] if geometry.beam == "parallel" else ["source_to_center_mm", "source_to_detector_mm"]
    section = {name: getattr(geometry, name) for name in names} | {"angles_deg": geometry.angles_deg.tolist()}
    image = {"shape": list(geometry.image_shape), "voxel_mm": list(geometry.voxel_mm)}
    content = {"axes": ["view", "row", "column"], "values": "line_integral", "image": image, **keys}
    sinogram = exact_sinogram(geometry) if sinogram is None else sinogram
    return describe(folder, sinogram, kind="ct", geometry=section | (scanner or {}), **content)


def joseph(geometry):
    """Joseph's projector, one ray at a time."""
    voxel, shape = np.array(geometry.voxel_mm), np.array(geometry.image_shape)

    def project(image):
        points, directions = rays(geometry)
        sinogram = np.zeros(points.shape[:3], image.dtype)
        for ray in np.ndindex(sinogram.shape):
            point, direction = points[ray] / voxel + (shape - 1) / 2, directions[ray] / voxel
            axis = np.abs(direction[:2]).argmax()
            samples = point + np.outer((np.arange(shape[axis]) - point[axis]) / direction[axis], direction)
            values = ndimage.map_coordinates(image.T, samples.T, order=1, mode="grid-constant")
            sinogram[ray] = values.sum() * np.linalg.norm(directions[ray]) / abs(direction[axis])
        return sinogram

    return project


def textbook_fbp(geometry):
    """Kak and Slaney's FBP, or FDK on a flat detector, for a full and even scan."""
    x, y, z = (centred(*axis) for axis in zip(geometry.image_shape, geometry.voxel_mm, strict=True))
    z, y, x = np.meshgrid(z, y, x, indexing="ij")
    radius = 1e12 if geometry.beam == "parallel" else geometry.source_to_center_mm
    scale = 1 if geometry.beam == "parallel" else radius / geometry.source_to_detector_mm
    du, dv, (views, rows, columns) = geometry.column_mm * scale, geometry.row_mm * scale, geometry.sinogram_shape
    lag = np.subtract.outer(np.arange(columns), np.arange(columns))
    ramp = np.where(lag == 0, 1 / 4, -(lag % 2) / (np.pi * np.where(lag == 0, 1, lag)) ** 2) / du
    cosines = radius / np.sqrt(radius**2 + centred(columns, du) ** 2 + centred(geometry.rows, dv)[:, None] ** 2)

    def reconstruct(sinogram):
        image = 0
        for angle, view in zip(np.radians(geometry.angles_deg), (sinogram * cosines) @ ramp, strict=True):
            nearness = radius / (radius - x * np.sin(angle) + y * np.cos(angle))
            column = (x * np.cos(angle) + y * np.sin(angle)) * nearness / du + (columns - 1) / 2
            row = (z * nearness / dv if geometry.beam == "cone" else z / geometry.voxel_mm[2]) + (rows - 1) / 2
            image += nearness**2 * ndimage.map_coordinates(view, [row, column], order=1, mode="grid-constant")
        return image * np.pi / views

    return reconstruct


SMALL_FAN = replace(
    FAN,
    angles_deg=[0, 33, 90, 130, 222, 270, -20],
    image_shape=(11, 8, 3),
    voxel_mm=(1, 1.3, 2),
    columns=17,
    column_mm=1.7,
    column_offset_mm=0.6,
    source_to_center_mm=20,
    source_to_detector_mm=35,
)
SMALL_CONE = replace(SMALL_FAN, beam="cone", image_shape=(11, 8, 9), rows=21, row_mm=1.3, row_offset_mm=-1)
SMALL = {
    "parallel, one slice": replace(SMALL_FAN, beam="parallel", image_shape=(11, 8, 1), column_mm=1),
    "fan": SMALL_FAN,
    "fan, one slice, fine columns": replace(SMALL_FAN, image_shape=(23, 19, 1), columns=90, column_mm=0.4),
    "arc, one slice, coarse columns": replace(SMALL_FAN, image_shape=(23, 19, 1), detector="arc", column_mm=4),
    "arc, 21 slices": replace(SMALL_FAN, detector="arc", image_shape=(7, 9, 21), columns=9),
    "cone": SMALL_CONE,
    "cone, fine rows": replace(SMALL_CONE, row_mm=0.2, rows=19, columns=9),
    "cone, thin slices": replace(SMALL_CONE, voxel_mm=(1, 1.3, 0.2), image_shape=(11, 8, 50), rows=7),
    "helical arc": replace(SMALL_CONE, detector="arc", rows=5).helical(30),
}
EVEN = {
    name: replace(SMALL[name], angles_deg=np.arange(7) * 360 / 7, column_offset_mm=0, row_offset_mm=0)
    for name in ("parallel, one slice", "fan", "cone", "cone, thin slices")
}
