"""The discretisation that the kernels for the CPU and for the GPU both follow.

The image is first resampled along z to planes half a ring apart. All lines of one view and column then lie in one
upright sheet, which is interpolated from the image once, by Joseph's method. A segment's lines are parallel and whole
planes apart, so each step shifts all of them alike, and z can be the vector axis.
"""

import math
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr

from hybrid_recon.operators.blur import FWHM_PER_SIGMA
from hybrid_recon.operators.gpu.ray_table import FIXED_POINT, RayTable, pencils_at
from hybrid_recon.operators.pet.geometry import MM_PER_PS, Lines, PetGeometry
from hybrid_recon.operators.xray.geometry import centred_positions

_Sheets = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_TOF_REACH = 3.5  # in deviations
_TOF_ENTRIES = 64  # for each deviation


class PetWalk(NamedTuple):
    """Pixels are numbered in a slice with a border of one. A sheet's step i is `start + i · length` mm past its middle.

    Attributes:
        steps, pixel, step_stride, cross_stride: integers (view, column). Step i lies between pixel + i · step_stride
            + ⌊c⌋ · cross_stride and the next across, where c = cross + i · cross_step.
        cross, cross_step, start, length: (view, column).
        rise, secant: (view or 1, column, segment): planes for each mm in the slice, and mm of line for each.
        first_row, rows, first_plane, stride: integers (segment). With a stride of 2 a row is 1:2:1 of three planes.
        tof_table: (entry, bin), the share of each bin. Entry ⌊d · tof_scale + tof_middle⌋ is d mm along a line, and
            one more at the end is all zeros.
        tof_reach: (entry, 2), the first bin that is not zero and the one after the last.
    """

    steps: np.ndarray
    pixel: np.ndarray
    step_stride: np.ndarray
    cross_stride: np.ndarray
    cross: np.ndarray
    cross_step: np.ndarray
    start: np.ndarray
    length: np.ndarray
    rise: np.ndarray
    secant: np.ndarray
    first_row: np.ndarray
    rows: np.ndarray
    first_plane: np.ndarray
    stride: np.ndarray
    tof_table: np.ndarray
    tof_reach: np.ndarray
    tof_scale: float
    tof_middle: float


def _margin(geometry: PetGeometry) -> int:
    """The planes beyond the last ring that a segment's mean slope reaches."""
    return 2 + max((high - low + 1) // 2 for low, high in geometry.segments)


def plane_weights(geometry: PetGeometry) -> np.ndarray:
    """(slice, plane): how the planes are made of the image. Past its ends the last slices go on, as a patient does."""
    nz, dz = geometry.image_shape[2], geometry.voxel_mm[2]
    if geometry.beam == "parallel":
        return np.eye(nz)
    slices = centred_positions(nz, dz)
    planes = centred_positions(2 * (geometry.rings + _margin(geometry)) - 1, geometry.ring_mm / 2)
    weights = (1 - abs(slices[:, None] - planes.clip(slices[0], slices[-1])) / max(dz, geometry.ring_mm / 2)).clip(0)
    return weights / weights.sum(0)


def pet_walk(geometry: PetGeometry) -> PetWalk:
    rows, lines = np.array(geometry.segment_rows), geometry.lines()
    if geometry.beam == "parallel":
        slopes = np.zeros((1, geometry.columns, 1))
        rise, first_plane, stride = slopes, np.zeros(1, int), np.ones(1, int)
    else:
        low, high = np.array(geometry.segments).T
        rise = (low + high) / 2 / lines.half_length[..., None]
        slopes, stride = rise * geometry.ring_mm / 2, np.where(low == high, 2, 1)
        first_plane = _margin(geometry) + np.maximum(np.maximum(low, -high), 0) - (stride - 1)
    return PetWalk(
        *_sheets(geometry, lines),
        rise,
        np.hypot(1, slopes),
        rows.cumsum() - rows,
        rows,
        first_plane,
        stride,
        *_tof_table(geometry.tof_bins, geometry.tof_bin_ps * MM_PER_PS, geometry.tof_fwhm_ps * MM_PER_PS),
    )


def ray_table(walk: PetWalk, geometry: PetGeometry) -> tuple[RayTable, np.ndarray | None]:
    """The same lines with a row for each plane; and (3, row), which of those make each row by 1:2:1, if any do."""
    nx, ny, _ = geometry.image_shape
    sign, stride = np.sign(walk.step_stride), np.abs(walk.step_stride)
    # The table's steps always rise, so a sheet that falls starts at its last.
    skipped = np.where(sign < 0, (walk.steps - 1).clip(0), 0)
    first = walk.pixel // stride - 1 - skipped + np.where(stride == 1, ny, 0)
    first = np.where(walk.steps > 0, first, 0)
    change = np.rint(sign * walk.cross_step * FIXED_POINT).astype(np.int64)
    start = np.rint((walk.cross + skipped * walk.cross_step) * FIXED_POINT).astype(np.int64) - first * change
    along = np.stack([walk.start + skipped * walk.length, sign * walk.length])[None]
    rise, secant = (np.moveaxis(each, -1, 0)[:, None] for each in (walk.rise, walk.secant))
    depths = np.concatenate([along * rise, np.zeros_like(along * rise)], 1)
    depths[:, 0] += walk.first_plane[:, None, None]
    depths[:, 2] = 1
    rows = (walk.rows + 1) * walk.stride - 1
    gains = np.repeat((walk.length[..., None] * walk.secant).swapaxes(1, 2).astype(np.float32), rows, 1)
    pencils = pencils_at(geometry.angles_deg, (nx, ny), geometry.voxel_mm)
    table = RayTable(np.stack([first, first + walk.steps]), np.stack([start, change]), pencils, rows, (gains,), depths)
    if geometry.tof_bins > 1:
        entries = along * secant * walk.tof_scale + np.array([walk.tof_middle, 0])[:, None, None]
        table = table._replace(entries=entries, shares=walk.tof_table[:-1])
    taps = [
        begin + step * np.arange(count) + (step - 1) * np.arange(3)[:, None]
        for begin, count, step in zip(rows.cumsum() - rows, walk.rows, walk.stride, strict=True)
    ]
    return table, np.concatenate(taps, 1) if walk.stride.max() > 1 else None


def _sheets(geometry: PetGeometry, lines: Lines) -> _Sheets:
    angle, distance, middle, half_chord = lines
    (nx, ny, _), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
    along_y = abs(np.cos(angle)) / dy >= abs(np.sin(angle)) / dx

    def ordered(of_x: np.ndarray | float, of_y: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Of the axis that is stepped along, and of the other."""
        return np.where(along_y, of_y, of_x), np.where(along_y, of_x, of_y)

    count, cross_count = ordered(nx, ny)
    step_stride, cross_stride = ordered(1, nx + 2)
    point, cross_point = ordered(np.cos(angle) * distance / dx, np.sin(angle) * distance / dy)
    heading, cross_heading = ordered(-np.sin(angle) / dx, np.cos(angle) / dy)
    length, sign = 1 / abs(heading), np.sign(heading).astype(int)
    start = (-(count - 1) / 2 - sign * point) * length
    cross, cross_step = cross_point + start * cross_heading + (cross_count + 1) / 2, length * cross_heading
    start = start - middle
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.sort([(edge - cross) / cross_step for edge in (1e-6, cross_count + 1 - 1e-6)], axis=0)
    first = np.ceil(np.fmax(ends[0], (-half_chord - start) / length).clip(0, count)).astype(int)
    last = np.floor(np.fmin(ends[1], (half_chord - start) / length).clip(-1, count - 1)).astype(int)
    pixel = (np.where(sign > 0, 1, count) + sign * first) * step_stride
    fields = (last + 1 - first).clip(0), pixel, sign * step_stride, cross_stride
    lengths = cross + first * cross_step, cross_step, start + first * length, length
    arrays = (np.array(np.broadcast_to(field, first.shape), order="C") for field in (*fields, *lengths))
    return cast(_Sheets, tuple(arrays))


@lru_cache(8)
def _tof_table(bins: int, bin_mm: float, fwhm_mm: float) -> tuple[np.ndarray, np.ndarray, float, float]:
    if bins == 1:
        return np.array([[1], [0]], np.float32), np.array([[0, 1]]), 0.0, 0.5
    sigma, edges = fwhm_mm / FWHM_PER_SIGMA, centred_positions(bins - 1, bin_mm)
    half = math.ceil((edges[-1] / sigma + _TOF_REACH + 1) * _TOF_ENTRIES)
    offsets = edges[:, None] / sigma - np.arange(-half, half + 1) / _TOF_ENTRIES
    table = np.diff(np.where(abs(offsets) < _TOF_REACH, ndtr(offsets), offsets > 0), axis=0, prepend=0, append=1)
    reach = np.array([np.flatnonzero(shares)[[0, -1]] + np.array([0, 1]) for shares in table.T])
    return np.array(np.pad(table.T, ((0, 1), (0, 0))), np.float32, order="C"), reach, _TOF_ENTRIES / sigma, half + 0.5
