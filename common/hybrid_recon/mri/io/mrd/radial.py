"""Radial readouts: slices, or a stack of stars."""

from collections.abc import Callable

import numpy as np
import torch

from hybrid_recon.core.projections import refuse_radians
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.io.mrd.frames import Frames
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.header import ROUNDING
from hybrid_recon.mri.io.mrd.layout import REVERSE, STEPS, echo_centres, flagged, group_numbers, lengths, occurrences
from hybrid_recon.mri.io.mrd.readouts import Readouts, place
from hybrid_recon.mri.io.mrd.trajectory import Paths
from hybrid_recon.mri.radial.problem import GOLDEN_DEG
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.radial.stack_of_stars import partitions_to_slices

_USUAL_OVERSAMPLING = 2  # Siemens always has it, and its converter leaves it out of a radial header.
_SHADOW = 0.1  # of the brightest projection; more is the object
_SAME_ANGLE_DEG = 0.01


def read_radial_mrd(
    readouts: Readouts,
    paths: Paths | None = None,
    angles_for: Callable[[int], np.ndarray] | None = None,
    oversampling: float | None = None,
    delays: np.ndarray | None = None,
    dynamic: bool = False,
) -> RadialScan:
    """Averages become further spokes, and the other repeats become frames.

    Args:
        paths: the stored trajectory, if it has been read.
        angles_for: the user's angles in degrees, given how many spokes the counters number.
        oversampling, delays: the user's, as in a description.
    """
    encoding, heads = readouts.encoding, readouts.heads[readouts.imaging]
    volumetric = bool(encoding.matrix[2] > 1)
    paths = paths or (None if angles_for else Paths.of(readouts, readouts.imaging))
    angles, centres = _counted_spokes(readouts, angles_for) if paths is None else _traced_spokes(readouts, paths)
    # Samples that are discarded still count towards the header's matrix.
    half = int(np.maximum(centres + heads["discard_pre"], lengths(heads) - centres + heads["discard_post"]).max())
    half = min(half, max(int(np.maximum(centres, lengths(heads) - centres).max()), _whole_half(readouts, half)))
    oversampling = oversampling or _oversampling(readouts, paths, 2 * half)
    side = round(2 * half / oversampling)
    square = encoding.with_plane(side, encoding.image_fov_mm[0] * side * oversampling / (2 * half))
    grid, slice_order, geometry_warnings = arrange_slices(heads, square, square.matrix)

    series = Frames.of(readouts, radial=True, dynamic=dynamic)
    frames = series.numbers[readouts.imaging]
    if volumetric:
        depths = place(heads["idx"][STEPS[1]], encoding, encoding.matrix, 2)
    else:
        depths = np.array([slice_order.index(number) for number in heads["idx"]["slice"]])
    check_size(shape := (series.count, int(encoding.matrix[2]) if volumetric else len(slice_order)), 8)
    spokes, taken = occurrences(group_numbers(frames, depths)), np.zeros(shape, int)
    np.add.at(taken, (frames, depths), 1)
    check_size(full_shape := (*shape, readouts.coils, int(taken.max()), 2 * half), 8)
    kspace, all_angles = np.zeros(full_shape, np.complex64), np.zeros((*shape, taken.max()))
    all_angles[frames, depths, spokes] = angles
    for number, (_, samples) in enumerate(readouts.take(readouts.imaging)):
        start = half - centres[number]
        kspace[frames[number], depths[number], :, spokes[number], start : start + samples.shape[1]] = samples

    tensor = torch.from_numpy(kspace)
    if volumetric:
        measured = taken.sum(0) > 0
        if np.ptp(taken[:, measured], axis=1).any() or np.ptp(all_angles[:, measured], axis=1).max() > _SAME_ANGLE_DEG:
            raise InputError("a stack of stars must have the same spokes in every partition that it measures")
        tensor, all_angles = partitions_to_slices(tensor, measured, grid.shape[2]), all_angles[:, measured][:, :1]
    scan = RadialScan(tensor, all_angles, side, grid=grid, noise=readouts.noise_samples(), delays=delays)
    scan.frame_times, scan.acquisition = series.series_times(readouts), series.acquisition(readouts, grid)
    scan.warnings += readouts.warnings + geometry_warnings
    return scan


def _whole_half(readouts: Readouts, half: int) -> int:
    """`half` if the header counts the discarded samples; 0 if they are extra ones, beyond its matrix."""
    encoding = readouts.encoding
    counted = (abs(2 * half - factor * encoding.matrix[0]) <= 2 for factor in (1, _USUAL_OVERSAMPLING))
    return half if any(counted) else 0


def _oversampling(readouts: Readouts, paths: Paths | None, samples: int) -> float:
    """The field of view that a spoke's samples resolve, over that of the image."""
    encoding, header = readouts.encoding, readouts.header
    stated, matrix = encoding.fov_mm[0] / encoding.image_fov_mm[0], int(encoding.matrix[0])
    if header.from_sequence:
        return stated
    if header.is_placeholder:
        factor = 1.0 if _fills_the_readout(readouts) else _USUAL_OVERSAMPLING
    elif stated > 1 + ROUNDING:
        if abs(samples - matrix) <= 2:
            return stated
        factor = stated
    elif header.is_from("siemens"):
        return _USUAL_OVERSAMPLING
    else:
        factor = max(samples / encoding.image_matrix[0], 1)
        # An interpolated image doubles x and leaves y. So does a header whose y counts the spokes.
        spokes = len(np.unique(readouts.heads["idx"][STEPS[0]][readouts.imaging]))
        doubled = matrix == 2 * encoding.matrix[1] and encoding.matrix[1] != spokes
        half_steps = paths is not None and np.allclose(np.abs(paths.steps), 1 / _USUAL_OVERSAMPLING, rtol=1e-3)
        if factor >= _USUAL_OVERSAMPLING or not (doubled or half_steps) or _fills_the_readout(readouts):
            if factor in (1, _USUAL_OVERSAMPLING):
                return factor
        else:
            factor = _USUAL_OVERSAMPLING
    readouts.warn(
        f"The header, with a matrix of {matrix} for spokes of {samples} samples, leaves their oversampling in doubt. "
        f"It was taken to be {factor:.3g}; a description can give `trajectory.oversampling`."
    )
    return factor


def _fills_the_readout(readouts: Readouts) -> bool:
    """Whether the object reaches well beyond the middle half of the projections, which oversampling rules out."""
    rows = np.flatnonzero(readouts.imaging)
    probed = np.isin(np.arange(len(readouts.heads)), rows[:: len(rows) // 32 + 1])
    profiles = [np.nan_to_num(np.linalg.norm(np.fft.ifft(samples), axis=0)) for _, samples in readouts.samples(probed)]
    outer = max(profile[np.abs(np.fft.fftfreq(len(profile))) > 0.3].mean() for profile in profiles)
    floor = np.median([np.quantile(profile, 0.05) for profile in profiles])
    return bool(outer - floor > _SHADOW * max(profile.max() for profile in profiles))


def _traced_spokes(readouts: Readouts, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Each spoke's angle in degrees, and the sample at its centre."""
    # What rounding leaves of the centre is found later, as a gradient delay.
    return np.degrees(np.angle(paths.steps)), _reaching(readouts, np.floor(paths.regrid(readouts) + 0.51).astype(int))


def _counted_spokes(
    readouts: Readouts, angles_for: Callable[[int], np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The same without a trajectory."""
    heads, encoding = readouts.heads[readouts.imaging], readouts.encoding
    counters = heads["idx"]
    in_turn = occurrences(group_numbers(counters["slice"], counters[STEPS[1]], counters["contrast"]))
    numbers = counters[STEPS[0]].astype(int) if np.ptp(counters[STEPS[0]]) else in_turn
    if angles_for is None:
        even = 180 / max(encoding.lines or 0, numbers.max() + 1)
        step = GOLDEN_DEG if encoding.trajectory == "goldenangle" else even
        readouts.warn(
            f"The file has no trajectory, so spoke n was taken to lie at n × {step:.4f}°; a description can give "
            "`trajectory.angles_deg`."
        )
        angles = numbers * step
    else:
        given = angles_for(numbers.max() + 1).ravel()
        refuse_radians(given)
        choices = {len(heads): np.arange(len(heads)), in_turn.max() + 1: in_turn, numbers.max() + 1: numbers}
        if len(given) not in choices:
            raise InputError(f"has {len(given)} angles for {' or '.join(map(str, sorted(choices)))} spokes")
        angles = given[choices[len(given)]]
    return angles + 180 * flagged(heads, REVERSE), _reaching(readouts, echo_centres(heads))


def _reaching(readouts: Readouts, centres: np.ndarray) -> np.ndarray:
    if (centres < 0).any() or (centres > lengths(readouts.heads[readouts.imaging])).any():
        raise InputError("has spokes that do not reach the centre of k-space")
    return centres
