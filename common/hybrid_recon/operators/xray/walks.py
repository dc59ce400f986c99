"""The one sum behind projection and back-projection, and the tables that describe it.

A *cell* walks over *steps*. At each it reads a *source* of (step, position, depth), linearly between two positions:

| Table | Cell | Step | Position | Depth |
|---|---|---|---|---|
| `RayWalk`, Joseph's projector | a view's column | a line of voxels | along that line | z |
| `PixelWalk`, the back-projector of FBP | an (x, y) | a view | a column | a row |

For a cone beam the reading is also resampled in depth: output j lies at `start + j · stride`. All the rays of a column
share their path in the plane, which is what makes a cone almost as cheap as a stack of fans.

A ray climbs only a little in a step, so a `RayWalk` resamples only at *knots*: the ray's first step, the one after its
last, and each multiple of `block` between them. A step's reading is shared between the knots on either side, by its
nearness to each. Where no ray passes the middle of a slice between two knots, that is exact.

Positions and depths count from a border of zeros, so the first real one is 1.
"""

from typing import NamedTuple

import numpy as np

from hybrid_recon.operators.xray.geometry import XrayGeometry, centred_positions

FIXED_POINT = 2**32
# In slices, between knots. That climb adds a quarter to the variance of the blur that interpolating along z causes.
LARGEST_CLIMB = 0.5
_LONGEST_BLOCK = 16
_MOST_EXACT_VOXELS = 2**17  # So small an image takes no time, and gets a knot at every step.


class RayWalk(NamedTuple):
    """Rays that run mostly along y take steps 0 to ny − 1, and the others the next nx, through the transposed image.

    Attributes:
        spans: int32 (ray, 2), the first step and the one after the last.
        lines: int64 (ray, 2), the position at step 0 and its change in a step, times FIXED_POINT. Being exact, these
            give an operator and its adjoint the same weights.
        cones: float32 (ray, 3), the source's depth; and the share of the way to the detector at step 0, and its change.
        first_row, row_size: the height of the first row above the source, and the rows' spacing, in voxels.
        block: the steps from one knot to the next, a power of two; 0 without a cone.
    """

    spans: np.ndarray
    lines: np.ndarray
    cones: np.ndarray
    first_row: np.float32
    row_size: np.float32
    block: int


class PixelWalk(NamedTuple):
    """Lengths are in units of the source's distance from the axis; for a parallel beam, in columns.

    Attributes:
        pixels: float32 (pixel, 2), x and y.
        views: float32 (4, view): the cosine, the sine, the height of the first slice above the source, and the
            divergence, which is 0 for a parallel beam and otherwise 1 over the source's distance.
        column_scale, row_scale: columns, and rows, for a unit of slope seen from the source.
        column_centre, row_centre: where a slope of zero lands.
        last_position: the border after the last column.
    """

    pixels: np.ndarray
    views: np.ndarray
    arc: bool
    column_scale: np.float32
    column_centre: np.float32
    last_position: np.float32
    row_scale: np.float32
    row_centre: np.float32
    slice_size: np.float32

    def largest_stride(self) -> float:
        return float(
            self.row_scale * self.slice_size / (1 - self.views[3].max() * np.linalg.norm(self.pixels, axis=1).max())
        )


def ray_walk(geometry: XrayGeometry) -> tuple[RayWalk, np.ndarray]:
    """The table, and the length in mm within the plane of each ray's step, as (view, column)."""
    (nx, ny, nz), voxel = geometry.image_shape, np.array(geometry.voxel_mm)
    points, directions = geometry.rays()
    points = points / voxel[:2, None, None] + (np.array([nx, ny])[:, None, None] - 1) / 2
    directions = directions / voxel[:2, None, None]
    along_x = np.abs(directions[0]) > np.abs(directions[1])
    (side, main), (side_rate, main_rate) = (np.where(along_x, pair[::-1], pair) for pair in (points, directions))
    first_step, steps, width = np.where(along_x, ny, 0), np.where(along_x, nx, ny), np.where(along_x, ny, nx)

    slope = side_rate / main_rate
    start, change = (np.rint(value * FIXED_POINT).astype(np.int64) for value in (side + 1 - main * slope, slope))
    # The steps with 0 <= position <= width + 1, in the kernel's own integers so that no read leaves the border.
    low, high = -start, (width + 1) * FIXED_POINT - start
    low, high = np.where(change < 0, -high, low), np.where(change < 0, -low, high)
    rate = np.maximum(np.abs(change), 1)
    first, stop = np.clip(-(-low // rate), 0, steps), np.clip(high // rate + 1, 0, steps)

    cones, block = np.zeros((0, 3)), 0
    if geometry.beam == "cone":
        share = 1 / (main_rate * geometry.view_column_distances)
        depth = np.broadcast_to(geometry.heights[:, None] / voxel[2] + (nz + 1) / 2, share.shape)
        cones = np.stack([depth, -(main + first_step) * share, share], axis=-1)
        climb = np.abs(share).max() * np.abs(geometry.row_positions).max() / voxel[2]
        longest = _LONGEST_BLOCK if nx * ny * nz > _MOST_EXACT_VOXELS else 1
        block = 2 ** int(np.log2(np.clip(LARGEST_CLIMB / max(climb, 1e-9), 1, longest)))
    walk = RayWalk(
        np.stack([first + first_step, stop + first_step], axis=-1).reshape(-1, 2).astype(np.int32),
        np.stack([start - first_step * change, change], axis=-1).reshape(-1, 2),
        cones.reshape(-1, 3).astype(np.float32),
        np.float32(geometry.row_positions[0] / voxel[2]),
        np.float32(geometry.row_mm / voxel[2]),
        block,
    )
    return walk, 1 / np.abs(main_rate)


def pixel_walk(geometry: XrayGeometry) -> PixelWalk:
    parallel = geometry.beam == "parallel"
    unit = geometry.column_mm if parallel else geometry.source_to_center_mm
    x, y, z = (centred_positions(*axis) for axis in zip(geometry.image_shape, geometry.voxel_mm, strict=True))
    angles = np.radians(geometry.angles_deg)
    divergence = np.zeros_like(angles) if parallel else unit / geometry.source_distances
    return PixelWalk(
        pixels=(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2) / unit).astype(np.float32),
        views=np.stack([np.cos(angles), np.sin(angles), (z[0] - geometry.heights) / unit, divergence]).astype(
            np.float32
        ),
        arc=not parallel and geometry.detector == "arc",
        column_scale=np.float32(1 if parallel else geometry.source_to_detector_mm / geometry.column_mm),
        column_centre=np.float32(1 - geometry.column_positions[0] / geometry.column_mm),
        last_position=np.float32(geometry.columns + 1),
        row_scale=np.float32(geometry.source_to_detector_mm / geometry.row_mm),
        row_centre=np.float32(1 - geometry.row_positions[0] / geometry.row_mm),
        slice_size=np.float32(geometry.voxel_mm[2] / unit),
    )
