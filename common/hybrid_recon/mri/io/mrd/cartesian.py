"""Cartesian readouts, on the grid of k-space."""

import math
from collections import Counter

import numpy as np
import torch

from hybrid_recon.mri.calibration.averages import Fate
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.mrd.frames import Frames
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.layout import lengths
from hybrid_recon.mri.io.mrd.placement import Accumulator, line_indices, separate_calibration
from hybrid_recon.mri.io.mrd.readouts import Readouts

# Larger k-space loses its readout oversampling line by line, so that memory never holds it. In smaller k-space a
# broken sample does not take its whole line with it.
LARGE_BYTES = 2**27
_FATES = {
    Fate.ALIGNED: "differed from the first in phase or position, and were aligned with it.",
    Fate.LEFT_OUT: "could not be aligned with the first, and were left out. The subject may have moved.",
}


def read_cartesian_mrd(readouts: Readouts) -> CartesianScan:
    """Sorts readouts by their counters. Averages are averaged, and the other repeats become frames."""
    heads, encoding, imaging = readouts.heads, readouts.encoding, readouts.imaging
    matrix, volumetric = encoding.padded_matrix(), bool(encoding.matrix[2] > 1)
    grid, slice_order, geometry_warnings = arrange_slices(heads[imaging], encoding, matrix)
    frames = Frames.of(readouts)
    depths, lines = line_indices(readouts, imaging, slice_order)
    shape = (frames.count, int(matrix[2]) if volumetric else len(slice_order), readouts.coils, int(matrix[1]))
    large = 8 * math.prod(shape) * int(matrix[0]) > LARGE_BYTES
    width = grid.shape[0] if large and _fill_their_lines(readouts, int(matrix[0])) else int(matrix[0])
    image = _averaged(readouts, (*shape, width), frames.numbers, depths, lines)
    if "slice" in frames.labels and readouts.calibrating.any():
        readouts.warn("The calibration scan was left out, since each slab needs maps of its own.")
    scan = CartesianScan(
        image.mean(),
        volumetric=volumetric,
        grid=grid,
        mask=torch.from_numpy(image.counts > 0),
        reference=None if "slice" in frames.labels else separate_calibration(readouts, slice_order, width),
        noise=readouts.noise_samples(),
    )
    scan.frame_times = frames.series_times(readouts)
    scan.acquisition = frames.acquisition(readouts, grid) | readout_facts(readouts)
    scan.warnings += readouts.warnings + geometry_warnings
    # Skipped lines come last, and a line that is read again counts from the first time.
    scan.line_turns = np.full(image.counts.shape[:3], len(heads))
    np.minimum.at(scan.line_turns, (frames.numbers[imaging], depths[imaging], lines[imaging]), np.flatnonzero(imaging))
    return scan


def _averaged(
    readouts: Readouts, shape: tuple[int, ...], frames: np.ndarray, depths: np.ndarray, lines: np.ndarray
) -> Accumulator:
    """Each average is aligned with the mean of those before it. The last three give each row's place in `shape`."""
    heads, encoding = readouts.heads, readouts.encoding
    encoded, averages = int(encoding.padded_matrix()[0]), heads["idx"]["average"]
    # An image is a whole frame of a 3D scan, and otherwise one slice. Only one further average of one is held.
    volumetric = bool(encoding.matrix[2] > 1)
    images = frames * shape[1] + depths * (not volumetric)
    firsts = np.full(images.max() + 1, averages.max())
    np.minimum.at(firsts, images[readouts.imaging], averages[readouts.imaging])
    later, total, fates = readouts.imaging & (averages > firsts[images]), Accumulator(shape, encoded), Counter[Fate]()
    for row, samples in readouts.take(readouts.imaging & ~later):
        total.add(frames[row], depths[row], lines[row], heads[row], samples)
    for image, average in np.unique(np.column_stack([images, averages])[later], axis=0):
        frame, start = divmod(int(image), shape[1])
        part = Accumulator((1, shape[1] if volumetric else 1, *shape[2:]), encoded)
        for row, samples in readouts.take(rows := later & (images == image) & (averages == average)):
            part.add(0, depths[row] - start, lines[row], heads[row], samples)
        fates[fate := total.merge(part, frame, start)] += 1
        if fate is Fate.LEFT_OUT:
            readouts.ledger.leave_out("averages that could not be aligned", rows)
    readouts.warnings += [f"{fates[fate]} of the averages {told}" for fate, told in _FATES.items() if fates[fate]]
    return total


def readout_facts(readouts: Readouts) -> dict[str, str | float]:
    """Under DICOM's keywords."""
    dwell_us = float(readouts.heads["sample_time_us"][readouts.imaging][0])
    bandwidth = {"PixelBandwidth": 1e6 / dwell_us / int(readouts.encoding.padded_matrix()[0])} if dwell_us > 0 else {}
    return {"InPlanePhaseEncodingDirection": "COL", **bandwidth}


def _fill_their_lines(readouts: Readouts, width: int) -> bool:
    """Whether no readout is a partial echo, or one that was padded with zeros."""
    first = next(readouts.samples(readouts.imaging))[1]
    return bool((lengths(readouts.heads[readouts.imaging]) == width).all() and first[:, [0, -1]].any(0).all())
