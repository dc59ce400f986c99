"""Joseph's projector and its exact adjoint, for X-rays and for PET. Both gather, so their results repeat to the bit."""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from hybrid_recon.operators.gpu.launching import launch, tile, upload
from hybrid_recon.operators.gpu.ray_table import RayTable, column_finder


@triton.jit
def project_rays(
    source, sinogram, spans, lines, segments, depths, entries, shares,
    ny, nx, pitch, slices, views, rows, columns, bins, last_entry, row_tiles, bin_tiles,
    BLOCK: tl.constexpr, RESAMPLED: tl.constexpr, TOF: tl.constexpr,
    BINS: tl.constexpr, ROWS: tl.constexpr, RAYS: tl.constexpr,
):  # fmt: skip
    """source (batch, slice, step, position) -> sinogram (batch, bin, view, row, column)."""
    rays = views * columns
    ray = tl.program_id(0).to(tl.int64) * RAYS + tl.arange(0, RAYS)[None, None, :]
    segment = (tl.program_id(1) // row_tiles).to(tl.int64)
    first_row, own_rows = tl.load(segments + 2 * segment), tl.load(segments + 2 * segment + 1)
    tile_row = tl.program_id(1) % row_tiles * ROWS
    row = tile_row + tl.arange(0, ROWS)[None, :, None]
    batch = (tl.program_id(2) // bin_tiles).to(tl.int64)
    tof = tl.program_id(2) % bin_tiles * BINS + tl.arange(0, BINS)[:, None, None]
    real = ray < tl.where(tile_row < own_rows, rays, 0)

    first, stop = tl.load(spans + ray, real, 0), tl.load(spans + rays + ray, real, 0)
    start, change = tl.load(lines + ray, real, 0), tl.load(lines + rays + ray, real, 0)
    if RESAMPLED:
        own = depths + 4 * segment * rays + ray
        depth_at_first = tl.load(own, real, 0.0) + row * tl.load(own + rays + rays, real, 0.0)
        climb = tl.load(own + rays, real, 0.0) + row * tl.load(own + rays + rays + rays, real, 0.0)
    if TOF:
        own = entries + 2 * segment * rays + ray
        entry_at_first, entry_rate = tl.load(own, real, 0.0), tl.load(own + rays, real, 0.0)
    plane = (ny + nx) * pitch
    source += batch * slices * plane
    total = tl.full((BINS, ROWS, RAYS), 0.0, tl.float32)

    # The lanes cross each line of voxels together, wherever they entered the image.
    lead = tl.where(first >= ny, ny, 0)
    for line in range(tl.min(tl.where(first < stop, first - lead, ny + nx)), tl.max(stop - lead)):
        step = lead + line
        live = (step >= first) & (step < stop)
        position = start + step * change
        after = (position & 0xFFFFFFFF).to(tl.float32) * 2.0**-32
        here = source + (step * pitch + (position >> 32))
        if RESAMPLED:
            near, far = tl.maximum(step & -BLOCK, first), tl.minimum((step & -BLOCK) + BLOCK, stop)
            onward = (step - near) / tl.maximum(far - near, 1)
            value = tl.full((1, ROWS, RAYS), 0.0, tl.float32)
            for knot in tl.static_range(2 if BLOCK > 1 else 1):
                depth = depth_at_first + ((far if knot else near) - first) * climb
                below = tl.floor(depth)
                at, upward = here + below.to(tl.int32).to(tl.int64) * plane, depth - below
                has = live & (below >= 0) & (below < slices)
                low = tl.load(at, has, 0.0) * (1 - after) + tl.load(at + 1, has, 0.0) * after
                has = live & (below >= -1) & (below < slices - 1)
                high = tl.load(at + plane, has, 0.0) * (1 - after) + tl.load(at + plane + 1, has, 0.0) * after
                value += (onward if knot else 1 - onward) * (low + upward * (high - low))
        else:
            at, has = here + row.to(tl.int64) * plane, live & (row < slices)
            value = tl.load(at, has, 0.0) * (1 - after) + tl.load(at + 1, has, 0.0) * after
        if TOF:
            entry = tl.minimum(tl.maximum(entry_at_first + (step - first) * entry_rate, 0.0), last_entry).to(tl.int32)
            total += tl.load(shares + entry * bins + tof, live & (tof < bins), 0.0) * value
        else:
            total += value

    cell = (((batch * bins + tof) * views + ray // columns) * rows + first_row + row) * columns + ray % columns
    tl.store(sinogram + cell, total, real & (row < own_rows) & (tof < bins))


@triton.jit
def back_project_rays(
    sinogram, image, spans, lines, segments, depths, entries, shares, first_bins, pencils, finder,
    ny, nx, slices, views, rows, columns, bins, last_entry, reach, cells, segment_count,
    BLOCK: tl.constexpr, RESAMPLED: tl.constexpr, TOF: tl.constexpr, SLICES: tl.constexpr, PIXELS: tl.constexpr,
):  # fmt: skip
    """sinogram (batch, bin, view, row, column) -> image (batch, slice, y, x), with the weights of `project_rays`."""
    rays = views * columns
    pixel = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[None, :]
    z = tl.program_id(1) * SLICES + tl.arange(0, SLICES)[:, None]
    batch, real = tl.program_id(2).to(tl.int64), pixel < ny * nx
    x, y = pixel % nx, pixel // nx
    view_size = tl.full((), 1, tl.int64) * rows * columns
    sinogram += batch * bins * views * view_size
    total = tl.full((SLICES, PIXELS), 0.0, tl.float32)

    for view in range(views):
        pencil, found = pencils + 6 * view, finder + 2 * view * cells
        ax, ay, bx, by = tl.load(pencil), tl.load(pencil + 1), tl.load(pencil + 3), tl.load(pencil + 4)
        divisor = bx * x + by * y + tl.load(pencil + 5)
        place = (ax * x + ay * y + tl.load(pencil + 2)) / divisor
        # The rays that count pass between this pixel and one of its four neighbours.
        spread = tl.maximum(tl.abs(ax - place * bx), tl.abs(ay - place * by))
        spread /= divisor - tl.maximum(tl.abs(bx), tl.abs(by))
        lowest = tl.minimum(tl.maximum(place - spread, 0.0), cells - 1).to(tl.int32)
        highest = tl.minimum(tl.maximum(place + spread, 0.0), cells - 1).to(tl.int32)
        first_column = tl.load(found + lowest, real, 0)
        count = tl.load(found + cells + highest, real, 0) - first_column
        for tap in range(tl.max(count)):
            column, has = first_column + tap, tap < count
            ray = view * columns + column
            first, stop = tl.load(spans + ray, has, 0), tl.load(spans + rays + ray, has, 0)
            step, across = tl.where(first >= ny, ny + x, y), tl.where(first >= ny, y, x) + 1
            position = tl.load(lines + ray, has, 0) + step * tl.load(lines + rays + ray, has, 0)
            weight = 1 - tl.abs((position - (across.to(tl.int64) << 32)).to(tl.float32)) * 2.0**-32
            live = (step >= first) & (step < stop) & (weight > 0)
            here = sinogram + view * view_size + column
            if not RESAMPLED:
                total += weight * tl.load(here + z.to(tl.int64) * columns, live & (z < slices), 0.0)
            else:
                near, far = tl.maximum(step & -BLOCK, first), tl.minimum((step & -BLOCK) + BLOCK, stop)
                onward = (step - near) / tl.maximum(far - near, 1)
                for segment in range(segment_count):
                    first_row, own_rows = tl.load(segments + 2 * segment), tl.load(segments + 2 * segment + 1)
                    before = tl.full((), 2, tl.int64) * segment * rays
                    own = depths + 2 * before + ray
                    depth_at_first, climb = tl.load(own, live, 0.0), tl.load(own + rays, live, 0.0)
                    stride_at_first = tl.load(own + rays + rays, live, 1.0)
                    widening = tl.load(own + rays + rays + rays, live, 0.0)
                    if TOF:
                        own = entries + before + ray
                        rough = tl.load(own, live, 0.0) + (step - first) * tl.load(own + rays, live, 0.0)
                        entry = tl.minimum(tl.maximum(rough, 0.0), last_entry).to(tl.int32)
                        first_bin = tl.load(first_bins + entry)
                    for knot in tl.static_range(2 if BLOCK > 1 else 1):
                        walked = (far if knot else near) - first
                        stride = tl.maximum(stride_at_first + walked * widening, 1e-6)
                        above, density = z - (depth_at_first + walked * climb), 1 / stride
                        # The rows that pass within one slice of z.
                        lowest_row = tl.minimum(tl.maximum((above - 1) * density + 1, 0.0), own_rows).to(tl.int32)
                        stop_row = tl.minimum(tl.maximum(tl.ceil((above + 1) * density), 0.0), own_rows).to(tl.int32)
                        crossing = tl.where(live & (z < slices), stop_row - lowest_row, 0)
                        share = weight * (onward if knot else 1 - onward)
                        for index in range(tl.max(crossing)):
                            row, crosses = lowest_row + index, index < crossing
                            at = here + (first_row + row).to(tl.int64) * columns
                            if TOF:
                                value = tl.full((SLICES, PIXELS), 0.0, tl.float32)
                                for later in range(reach):
                                    tof = first_bin + later
                                    counts = tl.load(at + tof * (views * view_size), crosses, 0.0)
                                    value += tl.load(shares + entry * bins + tof) * counts
                            else:
                                value = tl.load(at, crosses, 0.0)
                            total += share * tl.maximum(1 - tl.abs(row * stride - above), 0.0) * value

    tl.store(image + (batch * slices + z) * ny * nx + pixel, total, real & (z < slices))


class Rays:
    """Float32 images (batch, slice, y, x) <-> sinograms (batch, bin, view, row, column). Its tables are on `device`."""

    def __init__(self, table: RayTable, image_shape: tuple[int, ...], device: torch.device) -> None:
        self._image_shape, (views, columns) = image_shape, table.spans.shape[1:]
        shares = np.ones((1, 1)) if table.shares is None else table.shares
        self._shape, self._last_entry = (shares.shape[1], views, int(table.rows.sum()), columns), len(shares) - 1
        self._segments, self._most_rows = len(table.rows), int(table.rows.max())
        self._kind = {"BLOCK": table.block, "RESAMPLED": table.depths is not None, "TOF": table.shares is not None}
        self._tables = (
            upload(table.spans, np.int32, device),
            upload(table.lines, np.int64, device),
            upload(np.stack([table.rows.cumsum() - table.rows, table.rows], 1), np.int32, device),
            *(upload([0] if each is None else each, np.float32, device) for each in (table.depths, table.entries)),
            upload(shares, np.float32, device),
        )
        self._gains = [upload(each, np.float32, device) for each in table.gains]
        # Each entry has `reach` neighbouring bins, from its first on, that hold all of its shares.
        first_bins, last_bins = (shares != 0).argmax(1), shares.shape[1] - 1 - (shares[:, ::-1] != 0).argmax(1)
        self._reach = int((last_bins - first_bins).max()) + 1
        pencils, finder = column_finder(table, image_shape[1])
        self._finding = (
            upload(first_bins.clip(0, shares.shape[1] - self._reach), np.int32, device),
            upload(pencils, np.float32, device),
            upload(finder, np.int32, device),
        )

    def forward(self, images: Tensor) -> Tensor:
        (slices, ny, nx), (bins, views, rows, columns) = self._image_shape, self._shape
        # Rays along x walk a transposed copy, so that neighbouring rays always read neighbouring values.
        source = images.new_zeros(len(images), slices, ny + nx, pitch := max(ny, nx) + 3)
        source[:, :, :ny, 1 : nx + 1] = images
        source[:, :, ny:, 1 : ny + 1] = images.mT
        sinograms = images.new_empty(len(images), *self._shape)
        tiles = {"BINS": tile(bins, 16), "ROWS": tile(self._most_rows, 4), "RAYS": tile(views * columns)}
        row_tiles, bin_tiles = triton.cdiv(self._most_rows, tiles["ROWS"]), triton.cdiv(bins, tiles["BINS"])
        grid = triton.cdiv(views * columns, tiles["RAYS"]), self._segments * row_tiles, len(images) * bin_tiles
        sizes = ny, nx, pitch, slices, views, rows, columns, bins, self._last_entry, row_tiles, bin_tiles
        launch(project_rays, grid, source, sinograms, *self._tables, *sizes, **self._kind, **tiles)
        for gain in self._gains:
            sinograms *= gain
        return sinograms

    def adjoint(self, sinograms: Tensor) -> Tensor:
        (slices, ny, nx), (bins, views, rows, columns) = self._image_shape, self._shape
        weighted = (sinograms.reshape(-1, *self._shape) * self._gains[0]).contiguous()
        for gain in self._gains[1:]:
            weighted *= gain
        images = weighted.new_empty(len(weighted), *self._image_shape)
        tiles = {"SLICES": tile(slices, 8), "PIXELS": tile(ny * nx)}
        grid = triton.cdiv(ny * nx, tiles["PIXELS"]), triton.cdiv(slices, tiles["SLICES"]), len(images)
        sizes = ny, nx, slices, views, rows, columns, bins, self._last_entry, self._reach
        sizes += self._finding[2].shape[2], self._segments
        launch(back_project_rays, grid, weighted, images, *self._tables, *self._finding, *sizes, **self._kind, **tiles)
        return images


class RaysOnPlanes:
    """`Rays` through planes that are made of an image's slices, by `weights` (slice, plane).

    With `taps` (3, row), each row is three of the table's, weighed 1:2:1.
    """

    def __init__(
        self,
        table: RayTable,
        weights: np.ndarray,
        taps: np.ndarray | None,
        slice_shape: tuple[int, ...],
        device: torch.device,
    ) -> None:
        self._rays, self._slice_shape = Rays(table, (weights.shape[1], *slice_shape), device), slice_shape
        self._weights, self._rows = upload(weights, np.float32, device), int(table.rows.sum())
        self._taps = None if taps is None else upload(taps, np.int64, device)

    def forward(self, images: Tensor) -> Tensor:
        lines = self._rays.forward((self._weights.T @ images.flatten(2)).unflatten(2, self._slice_shape))
        if self._taps is None:
            return lines
        low, middle, high = (lines.index_select(-2, rows) for rows in self._taps)
        return low.add_(high).add_(middle, alpha=2).div_(4)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        if self._taps is not None:
            lines = sinograms.new_zeros(*sinograms.shape[:-2], self._rows, sinograms.shape[-1])
            for rows, share in zip(self._taps, (0.25, 0.5, 0.25), strict=True):
                lines.index_add_(-2, rows, sinograms, alpha=share)
            sinograms = lines
        return self._weights @ self._rays.adjoint(sinograms).flatten(2)
