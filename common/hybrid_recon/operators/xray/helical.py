"""Weighted filtered back-projection for a helical cone beam (Stierstorfer et al. 2004).

Each detector row is rebinned to parallel rays and filtered. A voxel then takes, for each direction, the weighted mean
of all the half-turns that see it, which makes the method hold at any pitch that leaves no gap.
"""

import math

import numba
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import SettingError, ShapeError
from hybrid_recon.operators._cpu import follow_torch_threads
from hybrid_recon.operators.xray.geometry import XrayGeometry, centred_positions
from hybrid_recon.operators.xray.ramp import RampFilter

_TAPER = 0.3  # the share of each half of the detector over which a row's weight falls to zero


def helical_fbp(sinogram: Tensor, geometry: XrayGeometry, window: str, cutoff: float) -> Tensor:
    """Runs on the CPU, and is not differentiable. A voxel that some direction misses comes out too low."""
    if sinogram.shape != geometry.sinogram_shape:
        raise ShapeError(f"the geometry has a sinogram of {geometry.sinogram_shape}, not {tuple(sinogram.shape)}")
    order = np.argsort(geometry.angles_deg)
    angles, heights = np.radians(geometry.angles_deg[order]), geometry.heights[order]
    feed, base = np.polyfit(angles, heights, 1)
    if np.abs(base + feed * angles - heights).max() > 0.1 * geometry.row_mm or np.ptp(angles) < np.pi:
        raise SettingError(
            "helical FBP needs a constant feed, over at least 180° of angles that keep counting past 360"
        )
    radius, distance = geometry.source_to_center_mm, geometry.source_to_detector_mm
    half_turn = round(np.pi * (len(angles) - 1) / np.ptp(angles))
    spacing = geometry.column_mm * radius / distance
    low, high = radius * np.sin(geometry.fan_angles[[0, -1]])
    offsets = np.arange(low, high, spacing)
    fan = np.arcsin(offsets / radius)
    directions = np.arange(angles[0] - fan[-1], angles[-1] - fan[0], np.pi / half_turn)

    columns = _interpolate(
        sinogram.detach().cpu().float() * torch.from_numpy(geometry.cone_cosines).float(), 2, fan, geometry.fan_angles
    )
    rebinned = torch.empty(len(directions), geometry.rows, len(fan))
    for index, angle in enumerate(fan):
        rebinned[..., index] = _interpolate(columns[order, :, index], 0, directions + angle, angles)
    filtered = RampFilter(len(fan), spacing, window, cutoff)(rebinned).mT.contiguous()

    x, y, z = (centred_positions(*axis) for axis in zip(geometry.image_shape, geometry.voxel_mm, strict=True))
    reach = np.interp(fan, geometry.fan_angles, geometry.column_distances) / geometry.row_mm
    rays = np.stack([fan, radius * np.cos(fan), reach])
    scan = (
        angles[0],
        angles[-1],
        base - z[0],
        feed,
        geometry.voxel_mm[2],
        -geometry.row_positions[0] / geometry.row_mm,
    )
    image = np.zeros((len(y), len(x), len(z)), np.float32)
    follow_torch_threads()
    _backproject(filtered.numpy(), directions, half_turn, low, spacing, rays, tuple(map(float, scan)), x, y, image)
    return torch.from_numpy(image).permute(2, 0, 1).contiguous().to(sinogram.device)


def _interpolate(values: Tensor, axis: int, wanted: np.ndarray, known: np.ndarray) -> Tensor:
    """Linearly along `axis`, holding the end values."""
    position = torch.from_numpy(np.interp(wanted, known, np.arange(len(known))))
    below = position.long()
    fraction = position.frac().float().view(-1, *[1] * (values.ndim - 1 - axis))
    return values.index_select(axis, below).lerp_(
        values.index_select(axis, (below + 1).clamp_max(len(known) - 1)), fraction
    )


@numba.njit(parallel=True, cache=True, fastmath=True, error_model="numpy")
def _backproject(
    filtered: np.ndarray,
    directions: np.ndarray,
    half_turn: int,
    first_offset: float,
    spacing: float,
    rays: np.ndarray,
    scan: tuple[float, ...],
    xs: np.ndarray,
    ys: np.ndarray,
    image: np.ndarray,
) -> None:
    """`filtered` is (direction, offset, row), `rays` is each offset's fan angle, half-chord and reach in rows."""
    first_angle, last_angle, base, feed, slice_mm, central_row = scan
    _, offsets, rows = filtered.shape
    slices = image.shape[2]
    for line in numba.prange(len(ys)):
        total, weights = np.zeros(slices), np.zeros(slices)
        for phase in range(half_turn):
            cos, sin = math.cos(directions[phase]), math.sin(directions[phase])
            for pixel in range(len(xs)):
                across, along = xs[pixel] * cos + ys[line] * sin, ys[line] * cos - xs[pixel] * sin
                for view in range(phase, len(directions), half_turn):
                    sign = 1 - 2 * (view // half_turn % 2)
                    position = (sign * across - first_offset) / spacing
                    if not 0 <= position < offsets - 1:
                        continue
                    left = int(position)
                    right = position - left
                    source_angle = directions[view] + rays[0, left] + right * (rays[0, left + 1] - rays[0, left])
                    if not first_angle <= source_angle <= last_angle:
                        continue
                    rise = rays[2, left] / (rays[1, left] + sign * along)
                    start, stride = central_row - rise * (base + feed * source_angle), rise * slice_mm
                    first, last = math.ceil((-0.5 - start) / stride), math.floor((rows - 0.5 - start) / stride)
                    for z in range(max(first, 0), min(last + 1, slices)):
                        row = start + z * stride
                        edge = min(min(row + 0.5, rows - 0.5 - row) / (_TAPER * rows / 2), 1.0)
                        weight = edge * edge * (3 - 2 * edge) + 1e-9
                        row = min(max(row, 0.0), rows - 1.0)
                        low, high = int(row), min(int(row) + 1, rows - 1)
                        below = (1 - right) * filtered[view, left, low] + right * filtered[view, left + 1, low]
                        above = (1 - right) * filtered[view, left, high] + right * filtered[view, left + 1, high]
                        total[z] += weight * (below + (row - low) * (above - below))
                        weights[z] += weight
                for z in range(slices):
                    image[line, pixel, z] += total[z] / max(weights[z], 1e-30) * (np.pi / half_turn)
                    total[z] = weights[z] = 0
