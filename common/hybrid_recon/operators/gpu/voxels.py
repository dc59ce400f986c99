"""The back-projector of FBP, for any scanner that has a matrix for each view; and its adjoint."""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from hybrid_recon.operators.gpu.launching import launch, tile, upload


class VoxelTable(NamedTuple):
    """A view's matrix takes (x, y, z, 1), in voxels from the image's centre, to (u, v, w).

    On a flat detector the voxel reads the column `centre[0]` + `column_scale` · u / w and the row `centre[1]` + v / w,
    with the weight 1 / w². On an `arc`, atan(u / w) stands for u / w, and hypot(u, w) for the other w's.

    Attributes:
        matrices: (view, 3, 4).
        cone: if not, each row is one slice.
    """

    matrices: np.ndarray
    centre: tuple[float, float]
    column_scale: float
    arc: bool
    cone: bool


@triton.jit
def _arctangent(slope):
    """To float32's precision. The interpreter has no libdevice."""
    # Halving the angle three times brings it under π / 16, where five terms of the series do.
    for _ in tl.static_range(3):
        slope = slope / (1 + tl.sqrt(1 + slope * slope))
    square = slope * slope
    return 8 * slope * (1 - square * (1 / 3 - square * (1 / 5 - square * (1 / 7 - square / 9))))


@triton.jit
def read_views(
    sinogram, image, matrices, ny, nx, slices, views, rows, columns, column_centre, row_centre, column_scale,
    ARC: tl.constexpr, CONE: tl.constexpr, UPRIGHT: tl.constexpr, ADJOINT: tl.constexpr,
    SLICES: tl.constexpr, PIXELS: tl.constexpr,
):  # fmt: skip
    """sinogram (batch, view, row, column) -> image (batch, z, y, x). The `ADJOINT` adds to the sinogram instead.

    In an `UPRIGHT` scanner, u and w do not depend on z.
    """
    pixel = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[None, :]
    layer = tl.program_id(1) * SLICES + tl.arange(0, SLICES)[:, None]
    batch, real = tl.program_id(2).to(tl.int64), (pixel < ny * nx) & (layer < slices)
    x, y, z = pixel % nx - (nx - 1) * 0.5, pixel // nx - (ny - 1) * 0.5, layer - (slices - 1) * 0.5
    voxel = image + (batch * slices + layer) * ny * nx + pixel
    total = tl.load(voxel, real, 0.0) if ADJOINT else tl.full((SLICES, PIXELS), 0.0, tl.float32)

    for view in range(views):
        matrix = matrices + 12 * view
        u = tl.load(matrix) * x + tl.load(matrix + 1) * y + tl.load(matrix + 3)
        w = tl.load(matrix + 8) * x + tl.load(matrix + 9) * y + tl.load(matrix + 11)
        if not UPRIGHT:
            u, w = u + tl.load(matrix + 2) * z, w + tl.load(matrix + 10) * z
        nearness = 1 / w
        slope = u * nearness
        if ARC:
            nearness, slope = nearness / tl.sqrt(1 + slope * slope), _arctangent(slope)
        place = column_centre + column_scale * slope
        left = tl.floor(place)
        after = nearness * nearness * (place - left)
        before = nearness * nearness - after
        if CONE:
            v = tl.load(matrix + 4) * x + tl.load(matrix + 5) * y + tl.load(matrix + 7) + tl.load(matrix + 6) * z
            height = row_centre + v * nearness
            below = tl.floor(height)
        else:
            below = layer
        for up in tl.static_range(2 if CONE else 1):
            row = below + up
            share = 1 - tl.abs(height - row) if CONE else 1.0
            at = sinogram + ((batch * views + view) * rows + row.to(tl.int32)) * columns + left.to(tl.int32)
            has_row = real & (row >= 0) & (row < rows)
            has_left, has_right = (
                has_row & (left >= 0) & (left < columns),
                has_row & (left >= -1) & (left < columns - 1),
            )
            if ADJOINT:
                tl.atomic_add(at, share * before * total, has_left, sem="relaxed")
                tl.atomic_add(at + 1, share * after * total, has_right, sem="relaxed")
            else:
                total += share * (before * tl.load(at, has_left, 0.0) + after * tl.load(at + 1, has_right, 0.0))
    if not ADJOINT:
        tl.store(voxel, total, real)


class Voxels:
    """Float32 sinograms (batch, view, row, column) <-> images (batch, z, y, x). Its table is on `device`."""

    def __init__(
        self, table: VoxelTable, sinogram_shape: tuple[int, ...], image_shape: tuple[int, ...], device: torch.device
    ) -> None:
        self._table, self._sinogram_shape, self._image_shape = table, sinogram_shape, image_shape
        self._matrices, self._upright = upload(table.matrices, np.float32, device), not table.matrices[:, ::2, 2].any()

    def forward(self, sinograms: Tensor) -> Tensor:
        self._launch(sinograms.contiguous(), images := sinograms.new_empty(len(sinograms), *self._image_shape), False)
        return images

    def adjoint(self, images: Tensor) -> Tensor:
        """Only training needs it. It adds atomically, so its last bits vary from run to run."""
        self._launch(sinograms := images.new_zeros(len(images), *self._sinogram_shape), images.contiguous(), True)
        return sinograms

    def _launch(self, sinograms: Tensor, images: Tensor, adjoint: bool) -> None:
        (slices, ny, nx), table = self._image_shape, self._table
        tiles = {"SLICES": tile(slices, 8), "PIXELS": tile(ny * nx)}
        grid = triton.cdiv(ny * nx, tiles["PIXELS"]), triton.cdiv(slices, tiles["SLICES"]), len(images)
        numbers = ny, nx, slices, *self._sinogram_shape, *map(float, (*table.centre, table.column_scale))
        kind = {"ARC": table.arc, "CONE": table.cone, "UPRIGHT": self._upright, "ADJOINT": adjoint}
        launch(read_views, grid, sinograms, images, self._matrices, *numbers, **kind, **tiles)
