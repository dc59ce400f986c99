"""Radial ISMRMRD raw data: slices, or a stack of stars."""

import numpy as np
import torch

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.readouts import FRAME_COUNTERS, REVERSE, Readouts, flagged, lengths, place
from hybrid_recon.mri.radial.problem import GOLDEN_DEG
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.operators import ifftc
from hybrid_recon.operators.fourier import resize_centred


def read_radial_mrd(readouts: Readouts) -> RadialScan:
    """Averages become further spokes, and the other repeats become frames."""
    encoding, warnings, rows = readouts.encoding, readouts.warnings, np.flatnonzero(readouts.imaging)
    heads = readouts.heads[rows]
    counters, volumetric = heads["idx"], bool(encoding.matrix[2] > 1)
    angles, centres = _spoke_paths(readouts, rows)
    half = int(np.maximum(centres, lengths(heads) - centres).max())
    oversampling = encoding.fov_mm[0] / encoding.image_fov_mm[0]
    if oversampling > 1.05 and abs(2 * half - encoding.matrix[0]) <= 2:
        side = round(encoding.matrix[0] / oversampling)
    else:  # Some headers leave the readout's oversampling out of the encoded space.
        side = min(int(encoding.image_matrix[0]), 2 * half)
    square = encoding.with_plane(side, encoding.image_fov_mm[0])
    grid, slice_order, geometry_warnings = arrange_slices(heads, square, square.matrix)

    names = ("slice", *FRAME_COUNTERS) if volumetric else FRAME_COUNTERS
    frames = np.unique(np.stack([counters[name] for name in names], axis=1), axis=0, return_inverse=True)[1].ravel()
    if volumetric:
        depths = place(counters["kspace_encode_step_2"], encoding, encoding.matrix, 2)
    else:
        depths = np.array([slice_order.index(number) for number in counters["slice"]])
    shape = (frames.max() + 1, int(encoding.matrix[2]) if volumetric else len(slice_order))
    check_size(shape, 8)
    spokes, taken = np.empty(len(rows), int), np.zeros(shape, int)
    for number, index in enumerate(zip(frames, depths, strict=True)):
        spokes[number], taken[index] = taken[index], taken[index] + 1
    full_shape = (*shape, int(heads["active_channels"][0]), int(taken.max()), 2 * half)
    check_size(full_shape, 8)
    kspace, all_angles = np.zeros(full_shape, np.complex64), np.zeros((*shape, taken.max()))
    all_angles[frames, depths, spokes] = angles
    for number, (_, samples) in enumerate(readouts.samples(readouts.imaging)):
        start = half - centres[number]
        kspace[frames[number], depths[number], :, spokes[number], start : start + samples.shape[1]] = samples

    tensor = torch.from_numpy(kspace)
    if volumetric:
        if taken.min() != taken.max() or np.ptp(all_angles, axis=1).max() > 0.01:
            raise InputError("a stack of stars must have the same spokes in every partition, and all its partitions")
        tensor = resize_centred(ifftc(tensor, (1,)).movedim(1, -1), grid.shape[2:]).movedim(-1, 1).contiguous()
        all_angles = all_angles[:, :1]
    scan = RadialScan(tensor, all_angles, side, grid=grid, noise=readouts.noise_samples())
    scan.warnings += warnings + geometry_warnings
    return scan


def _spoke_paths(readouts: Readouts, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each spoke's angle in degrees, and the sample at its centre. Neither depends on the trajectory's units."""
    heads = readouts.heads[rows]
    if (heads["trajectory_dimensions"] < 2).any():
        steps, golden = heads["idx"]["kspace_encode_step_1"].astype(int), readouts.encoding.trajectory == "goldenangle"
        step = GOLDEN_DEG if golden else 180 / max(readouts.encoding.lines or 0, steps.max() + 1)
        readouts.warnings.append(f"The file has no trajectory, so spoke n was taken to lie at n × {step:.4f}°.")
        given = heads["center_sample"].astype(int)
        centres = np.where(given > 0, given - heads["discard_pre"], lengths(heads) // 2)
        angles = steps * step + 180 * flagged(heads, REVERSE)
    else:
        paths = [_straight_line(row, points) for row, points in readouts.trajectories(readouts.imaging)]
        angles, centres = np.array(paths).T
    if (centres < 0).any() or (centres > lengths(heads)).any():
        raise InputError("has spokes that do not reach the centre of k-space")
    # What rounding leaves of the centre is found later, as a gradient delay.
    return angles, np.floor(centres + 0.51).astype(int)


def _straight_line(row: int, points: np.ndarray) -> tuple[float, float]:
    """Of (sample, dimension), whose first two dimensions are kx and ky."""
    path = points[:, 0] + 1j * points[:, 1].astype(float)
    step = (path[-1] - path[0]) / max(len(path) - 1, 1)
    with np.errstate(all="ignore"):
        along = path / step
        straight = np.abs(along - along[0] - np.arange(len(path))).max() < 0.25 and abs(along[0].imag) < 3
    if not straight:
        raise InputError(f"readout {row} is not an evenly sampled line through the centre, as a radial spoke is")
    return float(np.degrees(np.angle(step))), float(-along[0].real)
