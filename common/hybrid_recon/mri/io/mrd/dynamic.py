"""Dynamic Cartesian ISMRMRD, kept as readouts: a grid for each frame would be almost empty, and very large."""

import numpy as np
import torch

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.placement import line_indices, separate_calibration
from hybrid_recon.mri.io.mrd.readouts import (
    FRAME_COUNTERS,
    NAVIGATOR,
    Readouts,
    flagged,
    lengths,
    placed_samples,
)

_TICK_S = 0.0025  # The format leaves the unit of its time stamps open. This is Siemens'.


def has_frames(readouts: Readouts) -> bool:
    counters = readouts.heads["idx"][readouts.imaging]
    return any(len(np.unique(counters[name])) > 1 for name in FRAME_COUNTERS)


def read_dynamic_mrd(readouts: Readouts) -> DynamicScan:
    """Readouts that are flagged as navigators count too, if they have the image's coils and samples."""
    heads, encoding, imaging = readouts.heads, readouts.encoding, readouts.imaging
    matrix, counters, first = encoding.padded_matrix(), heads["idx"], heads[imaging][0]
    if len(np.unique(counters["slice"][imaging])) > 1:
        raise InputError("has several slices or slabs; give each a file of its own, or use acs")
    varying = [name for name in FRAME_COUNTERS if len(np.unique(counters[name][imaging])) > 1]
    if len(varying) > 1:
        raise InputError(f"varies in both {' and '.join(varying)}; a dynamic series has one axis of time")
    if (longest := int(lengths(heads[imaging]).max())) > matrix[0]:
        raise InputError(f"has readouts of {longest} samples, and its header encodes only {matrix[0]}")
    alike = np.all([heads[name] == first[name] for name in ("active_channels", "number_of_samples")], 0)
    navigators = flagged(heads, NAVIGATOR) & alike & np.isin(counters[varying[0]], counters[varying[0]][imaging])
    grid, slice_order, warnings = arrange_slices(heads[imaging], encoding, matrix)
    steps = np.column_stack(line_indices(readouts, imaging, slice_order)[::-1])
    steps[navigators] = matrix[1:] // 2  # A navigator is not phase-encoded, whatever its counters say.
    wanted = imaging | navigators
    frames = np.unique(counters[varying[0]][wanted], return_inverse=True)[1]
    check_size(shape := (len(frames), int(first["active_channels"]), int(matrix[0])), 8)
    check_size((*matrix, max(frames.max() + 1, 30 * shape[1])), 4)
    data = np.zeros(shape, np.complex64)
    for target, (row, samples) in zip(data, readouts.samples(wanted), strict=True):
        columns, samples = placed_samples(heads[row], samples, shape[2])
        target[:, columns] = samples

    stamps = np.bincount(frames, heads["acquisition_time_stamp"][wanted]) / np.bincount(frames)
    seconds = float(np.median(np.diff(stamps))) * _TICK_S
    if seconds <= 0:
        warnings.append("The readouts have no time stamps, so the frames were taken to be 1 s apart.")
    return DynamicScan(
        torch.from_numpy(data),
        torch.from_numpy(np.column_stack([frames, steps[wanted]])),
        (int(matrix[1]), int(matrix[2])),
        grid,
        seconds if seconds > 0 else 1.0,
        noise=readouts.noise_samples(),
        warnings=readouts.warnings + warnings,
        reference=separate_calibration(readouts, slice_order),
    )
