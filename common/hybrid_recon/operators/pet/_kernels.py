"""A `PetWalk` on the CPU. The image is (pixel, plane), and the sinogram (bin, view, row, column), both float32.

`width` is a tuple whose length is the number of planes in a vector; the image's planes are a multiple of it.
"""

import math

import numpy as np
from numba import njit, prange

from hybrid_recon.operators._lanes import add_scaled, load, store, zeros
from hybrid_recon.operators.pet._walk import PetWalk

Width = tuple[int, ...]
_inline = njit(inline="always")


@_inline
def _crossing(walk: PetWalk, view: int, column: int, step: int) -> tuple[int, np.float32]:
    """The first of a step's two pixels, and the share of the second."""
    cross = walk.cross[view, column] + step * walk.cross_step[view, column]
    pixel = walk.pixel[view, column] + step * walk.step_stride[view, column]
    return pixel + int(cross) * walk.cross_stride[view, column], np.float32(cross - int(cross))


@njit(cache=True)
def _plan(
    walk: PetWalk, view: int, column: int, segment: int, pitch: int, at: np.ndarray, weights: np.ndarray
) -> np.float32:
    """Fills in a segment's steps, and returns their length.

    `at` gets each one's place in the sheet, and then each bin's first and last step. `weights` gets the share of the
    upper plane, and then that of each bin.
    """
    steps, start, length = walk.steps[view, column], walk.start[view, column], walk.length[view, column]
    line, last_entry = (view % len(walk.rise), column, segment), walk.tof_table.shape[1] - 1
    rise, secant = walk.rise[line], walk.secant[line]
    scale = secant * walk.tof_scale
    for step in range(steps):
        distance = start + step * length
        plane = walk.first_plane[segment] + distance * rise
        at[0, step], weights[0, step] = step * pitch + int(plane), plane - int(plane)
        at[1, step] = min(max(int(distance * scale + walk.tof_middle), 0), last_entry)
    first = stop = 0
    for tof in range(len(walk.tof_table)):
        while first < steps and at[1, first] < walk.tof_spans[tof, 0]:
            first += 1
        while stop < steps and at[1, stop] < walk.tof_spans[tof, 1]:
            stop += 1
        at[2, tof], at[3, tof] = first, stop
        for step in range(first, stop):
            weights[1 + tof, step] = walk.tof_table[tof, np.uint64(at[1, step])]
    return np.float32(length * secant)


@_inline
def _buffers(walk: PetWalk, pitch: int, lanes: int) -> tuple[np.ndarray, ...]:
    steps, bins = walk.steps.max() + 1, len(walk.tof_table)
    sheet, shifted, lines = (
        np.zeros(steps * pitch, np.float32),
        np.zeros(steps * lanes, np.float32),
        np.zeros(bins * pitch, np.float32),
    )
    return sheet, shifted, lines, np.zeros((4, max(steps, bins)), np.int64), np.zeros((1 + bins, steps), np.float32)


@njit(cache=True, fastmath=True)
def _gather(walk: PetWalk, image: np.ndarray, sinogram: np.ndarray, first: int, stop: int, width: Width) -> None:
    lanes, planes, source, one = len(width), image.shape[1], image.ravel(), np.float32(1)
    pitch = planes + lanes
    sheet, shifted, lines, at, weights = _buffers(walk, pitch, lanes)
    for number in range(first, stop):
        view, column = divmod(number, sinogram.shape[3])
        steps, across = walk.steps[view, column], walk.cross_stride[view, column] * planes
        for step in range(steps):
            pixel, share = _crossing(walk, view, column, step)
            for z in range(0, planes, lanes):
                near = add_scaled(zeros(width), one - share, load(source, pixel * planes + z, width))
                store(
                    sheet, step * pitch + z, add_scaled(near, share, load(source, pixel * planes + across + z, width))
                )
        for segment in range(len(walk.rows)):
            length = _plan(walk, view, column, segment, pitch, at, weights)
            rows, stride, first_row = walk.rows[segment], walk.stride[segment], walk.first_row[segment]
            for z in range(0, rows * stride + stride - 1, lanes):
                for step in range(steps):
                    share, place = weights[0, step], at[0, step] + z
                    lower = add_scaled(zeros(width), one - share, load(sheet, place, width))
                    store(shifted, step * lanes, add_scaled(lower, share, load(sheet, place + 1, width)))
                for tof in range(len(sinogram)):
                    total, shares = zeros(width), weights[1 + tof]
                    for step in range(at[2, tof], at[3, tof]):
                        total = add_scaled(total, shares[np.uint64(step)], load(shifted, step * lanes, width))
                    store(lines, tof * pitch + z, total)
            for tof in range(len(sinogram)):
                line, out = lines[tof * pitch :], sinogram[tof, view, first_row:, column]
                for row in range(rows):
                    if stride == 1:
                        out[row] = length * line[row]
                    else:
                        out[row] = length * (line[2 * row] + 2 * line[2 * row + 1] + line[2 * row + 2]) / 4


@njit(cache=True, fastmath=True)
def _scatter(walk: PetWalk, image: np.ndarray, sinogram: np.ndarray, first: int, stop: int, width: Width) -> None:
    lanes, planes, target, one = len(width), image.shape[1], image.ravel(), np.float32(1)
    pitch = planes + lanes
    sheet, shifted, lines, at, weights = _buffers(walk, pitch, lanes)
    for number in range(first, stop):
        view, column = divmod(number, sinogram.shape[3])
        steps, across = walk.steps[view, column], walk.cross_stride[view, column] * planes
        sheet[: steps * pitch] = 0
        for segment in range(len(walk.rows)):
            length = _plan(walk, view, column, segment, pitch, at, weights)
            rows, stride, first_row = walk.rows[segment], walk.stride[segment], walk.first_row[segment]
            lines[:] = 0
            for tof in range(len(sinogram)):
                line, values = lines[tof * pitch :], sinogram[tof, view, first_row:, column]
                for row in range(rows):
                    if stride == 1:
                        line[row] = length * values[row]
                    else:
                        for tap in range(3):
                            line[2 * row + tap] += length * values[row] * (1 + tap % 2) / 4
            for z in range(0, rows * stride + stride - 1, lanes):
                shifted[: steps * lanes] = 0
                for tof in range(len(sinogram)):
                    value, shares = load(lines, tof * pitch + z, width), weights[1 + tof]
                    for step in range(at[2, tof], at[3, tof]):
                        total = add_scaled(load(shifted, step * lanes, width), shares[np.uint64(step)], value)
                        store(shifted, step * lanes, total)
                # Two loops, since a load that overlaps the last store would wait for it.
                for upper in range(2):
                    for step in range(steps):
                        share, place = weights[0, step] if upper else one - weights[0, step], at[0, step] + z + upper
                        value = load(shifted, step * lanes, width)
                        store(sheet, place, add_scaled(load(sheet, place, width), share, value))
        for step in range(steps):
            pixel, share = _crossing(walk, view, column, step)
            for z in range(0, planes, lanes):
                value, place = load(sheet, step * pitch + z, width), pixel * planes + z
                store(target, place, add_scaled(load(target, place, width), one - share, value))
                store(target, place + across, add_scaled(load(target, place + across, width), share, value))


@njit(cache=True, parallel=True)
def walk_sheets(
    walk: PetWalk, images: np.ndarray, sinogram: np.ndarray, adjoint: bool, threads: int, width: Width
) -> None:
    """Projects images[0] into `sinogram`; or, as the adjoint, adds each thread's share to an image of its own."""
    share = math.ceil(walk.steps.size / threads)
    for thread in prange(threads):
        first, stop = np.int64(thread) * share, min((np.int64(thread) + 1) * share, walk.steps.size)
        if adjoint:
            _scatter(walk, images[thread], sinogram, first, stop, width)
        else:
            _gather(walk, images[0], sinogram, first, stop, width)
