"""Cartesian readouts, on the grid of k-space."""

import math

import torch

from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.mrd.frames import Frames
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.layout import lengths
from hybrid_recon.mri.io.mrd.placement import Accumulator, line_indices, separate_calibration
from hybrid_recon.mri.io.mrd.readouts import Readouts

# Larger k-space loses its readout oversampling line by line, so that memory never holds it. In smaller k-space a
# broken sample does not take its whole line with it.
LARGE_BYTES = 2**27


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
    image = Accumulator((*shape, width), int(matrix[0]))
    for row, samples in readouts.samples(imaging):
        image.add(frames.numbers[row], depths[row], lines[row], heads[row], samples)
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
    return scan


def readout_facts(readouts: Readouts) -> dict[str, str | float]:
    """Under DICOM's keywords."""
    dwell_us = float(readouts.heads["sample_time_us"][readouts.imaging][0])
    bandwidth = {"PixelBandwidth": 1e6 / dwell_us / int(readouts.encoding.padded_matrix()[0])} if dwell_us > 0 else {}
    return {"InPlanePhaseEncodingDirection": "COL", **bandwidth}


def _fill_their_lines(readouts: Readouts, width: int) -> bool:
    """Whether no readout is a partial echo, or one that was padded with zeros."""
    first = next(readouts.samples(readouts.imaging))[1]
    return bool((lengths(readouts.heads[readouts.imaging]) == width).all() and first[:, [0, -1]].any(0).all())
