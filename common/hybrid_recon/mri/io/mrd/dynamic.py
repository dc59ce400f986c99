"""Dynamic Cartesian readouts, kept as they are: a grid for each frame would be almost empty, and very large."""

import numpy as np
import torch

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.dynamic.scan import DynamicScan, check_series_size, frame_spacing
from hybrid_recon.mri.dynamic.stack import DynamicStack, split_slices
from hybrid_recon.mri.io.mrd import layout
from hybrid_recon.mri.io.mrd.cartesian import readout_facts
from hybrid_recon.mri.io.mrd.frames import Frames
from hybrid_recon.mri.io.mrd.geometry import arrange_slices, directions
from hybrid_recon.mri.io.mrd.layout import FRAME_COUNTERS, flagged
from hybrid_recon.mri.io.mrd.placement import line_indices, separate_calibration
from hybrid_recon.mri.io.mrd.readouts import Readouts, placed_samples

_SAME_PLACE_MM, _SAME_DIRECTION = 1.0, 0.02
_LEAST_LIKENESS = 0.5  # the correlation of navigators with the image's own central lines


def has_frames(readouts: Readouts) -> bool:
    return bool(Frames.of(readouts, dynamic=True).labels.keys() - {"slice"})


def read_dynamic_mrd(readouts: Readouts) -> DynamicScan | DynamicStack:
    """Readouts that are flagged as navigators count too, if they are central lines of the image."""
    heads, encoding, imaging = readouts.heads, readouts.encoding, readouts.imaging
    matrix, series = encoding.padded_matrix(), Frames.of(readouts, dynamic=True)
    if "slice" in series.labels:
        raise InputError("has several 3D slabs; give each a file of its own, or use acs")
    grid, slice_order, warnings = arrange_slices(heads[imaging], encoding, matrix)
    navigators, frames = _navigators(readouts, series)
    depths, lines = line_indices(readouts, imaging, slice_order)
    # A navigator is not phase-encoded, whatever its counters say.
    lines[navigators] = matrix[1] // 2
    depths[navigators] = (
        matrix[2] // 2 if matrix[2] > 1 else [slice_order.index(each) for each in heads["idx"]["slice"][navigators]]
    )
    wanted = imaging | navigators
    check_size(shape := (int(wanted.sum()), readouts.coils, int(matrix[0])), 8)
    check_series_size((*matrix[:2], max(matrix[2], len(slice_order))), series.count, readouts.coils)
    data = np.zeros(shape, np.complex64)
    for target, (row, samples) in zip(data, readouts.take(wanted), strict=True):
        columns, samples = placed_samples(heads[row], samples, shape[2])
        target[:, columns] = samples
    central = imaging & (lines == matrix[1] // 2) & ((depths == matrix[2] // 2) | (matrix[2] == 1))
    if not _are_alike(data[navigators[wanted]], data[central[wanted]]):
        readouts.warn("The navigators do not resemble the image's central line, and were left out.")
        readouts.ledger.leave_out("navigators from another place", navigators)
        data, wanted = data[imaging[wanted]], imaging

    if (times := series.times(readouts)) is None:
        several = f"The frames differ in {' and '.join(series.labels)}, as image.json lists"
        cause = several if len(series.labels) > 1 else "The readouts have no time stamps"
        warnings.append(f"{cause}, so the frames were taken to be 1 s apart.")
    return split_slices(
        torch.from_numpy(data),
        torch.from_numpy(np.column_stack([frames, lines, depths])[wanted]),
        (int(matrix[1]), int(matrix[2])),
        grid,
        frame_seconds=frame_spacing(times),
        frame_times=times,
        noise=readouts.noise_samples(),
        warnings=readouts.warnings + warnings,
        reference=separate_calibration(readouts, slice_order),
        acquisition=series.acquisition(readouts, grid) | readout_facts(readouts),
    )


def _navigators(readouts: Readouts, series: Frames) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are navigators that have an image's coils, samples, place and frame; and every row's frame."""
    heads, imaging, frames = readouts.heads, readouts.imaging, series.numbers.copy()
    all_navigators = flagged(heads, layout.NAVIGATOR) & ~flagged(heads, layout.PHASE_CORRECTION, layout.DUMMY)
    # Feedback comes from an excitation of its own, such as a column through the diaphragm.
    candidates = all_navigators & ~flagged(heads, layout.RT_FEEDBACK, layout.HP_FEEDBACK)
    usable, slices = np.zeros(len(heads), bool), heads["idx"]["slice"]
    for number in np.unique(slices[imaging]):
        first, rows = heads[imaging & (slices == number)][:1], candidates & (slices == number)
        own = heads[rows]
        alike = np.all([own[name] == first[name] for name in ("active_channels", "number_of_samples")], 0)
        alike &= (np.abs(own["position"] - first["position"]) < _SAME_PLACE_MM).all(1)
        usable[rows] = alike & (np.abs(directions(own) - directions(first)) < _SAME_DIRECTION).all((1, 2))
    if series.labels.keys() <= set(FRAME_COUNTERS):
        same = np.all([heads["idx"][name][usable, None] == values for name, values in series.labels.items()], 0)
        frames[usable] = same.argmax(1)
        usable[np.flatnonzero(usable)] = same.any(1)
    else:
        rows = np.flatnonzero(imaging)
        frames[usable] = frames[rows[np.searchsorted(rows, np.flatnonzero(usable)).clip(max=len(rows) - 1)]]
    if strays := int((all_navigators & ~usable).sum()):
        readouts.warn(f"{strays} navigators are not central lines of the image, and were left out.")
    return usable, frames


def _are_alike(navigators: np.ndarray, central_lines: np.ndarray) -> bool:
    """Of readouts (readout, coil, kx), by their mean profiles. With none to compare, the header is believed."""
    if not len(navigators) or not len(central_lines):
        return True
    one, other = (np.nan_to_num(np.abs(np.fft.ifft(part))).mean(0, dtype=float) for part in (navigators, central_lines))
    one, other = one - one.mean(), other - other.mean()
    return bool(np.vdot(one, other) >= _LEAST_LIKENESS * np.linalg.norm(one) * np.linalg.norm(other))
