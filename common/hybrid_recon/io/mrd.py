"""Cartesian ISMRMRD raw data."""

from collections.abc import Iterator

import h5py
import numpy as np
import torch

from hybrid_recon.errors import InputError
from hybrid_recon.io.files import check_size
from hybrid_recon.io.mrd_geometry import arrange_slices
from hybrid_recon.io.mrd_header import Encoding, parse_encodings
from hybrid_recon.scans import CartesianScan

_CHUNK = 256
_FRAME_COUNTERS = ("repetition", "phase", "set", "contrast")

# Flag numbers from ismrmrd.h. Its Python package is not imported, because it resets the process's warning filters.
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, _REVERSE = 19, 20, 21, 22
# Navigator, phase correction, feedback (two kinds), dummy, surface-coil correction, phase stabilisation (two kinds).
_NOT_IMAGING = (_NOISE, 23, 24, 26, 28, 27, 29, 30, 31)


def _flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return (heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags))) != 0


def _commonest(values: np.ndarray) -> int:
    return int(np.bincount(values).argmax())


def read_mrd(group: h5py.Group) -> CartesianScan:
    """Sorts readouts by their flags and counters. Averages are averaged, and the other repeats become frames."""
    encodings = parse_encodings(np.ravel(group["xml"][()])[0])
    if "data" not in group or not len(table := group["data"]):
        raise InputError("has an ISMRMRD header but no readouts")
    check_size(table.shape, table.dtype.itemsize)
    # Whole rows, because h5py leaks the samples of rows that it reads only the heads of.
    heads = np.concatenate([table[start : start + _CHUNK]["head"].copy() for start in range(0, len(table), _CHUNK)])
    imaging, calibrating, noise, warnings = _sort_readouts(heads, encodings)
    encoding = encodings[heads["encoding_space_ref"][imaging][0]]
    encoding.require_cartesian()

    matrix, volumetric = encoding.padded_matrix(), bool(encoding.matrix[2] > 1)
    if (longest := int(_lengths(heads[imaging]).max())) > matrix[0]:
        raise InputError(f"has readouts of {longest} samples, and its header encodes only {matrix[0]}")
    grid, slice_order, geometry_warnings = arrange_slices(heads[imaging], encoding, matrix)
    counters = heads["idx"]
    names = ("slice", *_FRAME_COUNTERS) if volumetric else _FRAME_COUNTERS
    repeats = np.stack([counters[name] for name in names], axis=1)
    frames = np.zeros(len(heads), int)
    frames[imaging] = np.unique(repeats[imaging], axis=0, return_inverse=True)[1].ravel()
    if volumetric and len(np.unique(counters["slice"][imaging])) > 1:
        warnings.append("The slabs of this 3D scan are stored along the fourth axis, at the first slab's position.")
        calibrating[:] = False
    calibrating &= np.isin(counters["slice"], slice_order)

    lines, depths = np.zeros(len(heads), int), np.zeros(len(heads), int)
    for chosen in (calibrating, imaging):
        for space in np.unique(heads["encoding_space_ref"][chosen]):
            rows = chosen & (heads["encoding_space_ref"] == space)
            lines[rows] = _place(counters["kspace_encode_step_1"][rows], encodings[space], matrix, 1)
            if volumetric:
                depths[rows] = _place(counters["kspace_encode_step_2"][rows], encodings[space], matrix, 2)
            else:
                depths[rows] = [slice_order.index(number) for number in counters["slice"][rows]]

    coils = int(heads["active_channels"][imaging][0])
    shape = (matrix[2] if volumetric else len(slice_order), coils, matrix[1], matrix[0])
    image = _Accumulator((frames.max() + 1, *shape))
    reference = _Accumulator((1, *shape)) if calibrating.any() else None
    noise_samples = []
    for row, samples in _readouts(table, heads, imaging | calibrating | noise):
        if noise[row]:
            noise_samples.append(samples)
        if imaging[row]:
            image.add(frames[row], depths[row], lines[row], heads[row], samples)
        # A repeated calibration may have moved or changed its contrast, so only the first counts.
        if reference is not None and calibrating[row] and not reference.counts[0, depths[row], lines[row]].any():
            reference.add(0, depths[row], lines[row], heads[row], samples)
    scan = CartesianScan(
        image.mean(),
        volumetric=volumetric,
        grid=grid,
        mask=torch.from_numpy(image.counts > 0),
        reference=None if reference is None else reference.mean()[0],
        noise=torch.from_numpy(np.concatenate(noise_samples, axis=1)) if noise_samples else None,
    )
    scan.warnings += warnings + geometry_warnings
    return scan


def _sort_readouts(
    heads: np.ndarray, encodings: list[Encoding]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Which readouts are of the image, of a separate calibration and of noise; and warnings."""
    spaces, channels = heads["encoding_space_ref"], heads["active_channels"]
    wanted = ~_flagged(heads, *_NOT_IMAGING)
    both = _flagged(heads, _CALIBRATION_AND_IMAGING)
    only_calibration = wanted & _flagged(heads, _CALIBRATION) & ~both
    imaging = wanted & ~only_calibration
    if not imaging.any():
        raise InputError("has no imaging readouts, only noise, navigator or calibration ones")
    if spaces[wanted].max() >= len(encodings):
        raise InputError(f"has readouts of encoding {spaces[wanted].max()}, which its header does not describe")
    space, coils = _commonest(spaces[imaging]), _commonest(channels[imaging])
    fitting = (spaces == space) & (channels == coils)
    warnings = []
    if strays := int((imaging & ~fitting).sum()):
        warnings.append(f"{strays} readouts with another coil count or encoding than the image's were left out.")
    imaging &= fitting
    if encodings[space].shared_calibration:
        imaging |= only_calibration & fitting
    same_view = np.array([np.allclose(e.fov_mm[:2], encodings[space].fov_mm[:2], rtol=0.02) for e in encodings])
    calibrating = only_calibration & ~imaging & (channels == coils)
    usable = calibrating & np.isin(spaces, np.flatnonzero(same_view))
    if (calibrating & ~usable).any():
        warnings.append("The calibration scan has another field of view than the image, and was left out.")
    if usable.any():
        usable |= both & imaging
    noise = _flagged(heads, _NOISE) & (channels == coils)
    return imaging, usable, noise, warnings


def _lengths(heads: np.ndarray) -> np.ndarray:
    return heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]


def _place(steps: np.ndarray, encoding: Encoding, matrix: np.ndarray, axis: int) -> np.ndarray:
    """Encoding steps as indices of centred k-space. Those past an edge wrap, as they do in a discrete transform."""
    steps, size = steps.astype(int), int(matrix[axis])
    if steps.max() - steps.min() >= size or steps.max() >= 2 * size:
        raise InputError(f"has encoding steps up to {steps.max()}, and its header encodes only {size}")
    centre = encoding.centres[axis - 1]
    return (steps - (encoding.matrix[axis] // 2 if centre is None else centre) + size // 2) % size


def _readouts(table: h5py.Dataset, heads: np.ndarray, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each wanted row's number and samples (coil, sample), less those marked for discarding."""
    for start in range(0, len(heads), _CHUNK):
        for row, values in enumerate(table[start : start + _CHUNK]["data"], start):
            if not wanted[row]:
                continue
            head = heads[row]
            coils, count = int(head["active_channels"]), int(head["number_of_samples"])
            if values.size != 2 * coils * count or _lengths(head) < 1:
                raise InputError(f"readout {row} does not hold the {coils} x {count} samples that it declares")
            samples = values.astype(np.float32, copy=False).view(np.complex64).reshape(coils, count)
            yield row, samples[:, int(head["discard_pre"]) : count - int(head["discard_post"])]


class _Accumulator:
    """K-space (frame, z, coil, ky, kx) that averages the readouts that land on one line."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        check_size(shape, 8)
        self._sum = np.zeros(shape, np.complex64)
        self.counts = np.zeros(shape[:2] + shape[3:], np.uint16)

    def add(self, frame: int, depth: int, line: int, head: np.ndarray, samples: np.ndarray) -> None:
        width, count = self._sum.shape[-1], samples.shape[1]
        centre = int(head["center_sample"]) - int(head["discard_pre"]) if head["center_sample"] else count // 2
        if _flagged(head, _REVERSE):
            samples = samples[:, ::-1]
            centre = centre if centre == count // 2 else count - 1 - centre
        start = width // 2 - centre
        columns = (
            slice(start, start + count) if 0 <= start <= width - count else np.arange(start, start + count) % width
        )
        self._sum[frame, depth, :, line][:, columns] += samples
        self.counts[frame, depth, line, columns] += 1

    def mean(self) -> torch.Tensor:
        if self.counts.max() > 1:
            self._sum /= np.maximum(self.counts, 1)[:, :, None]
        return torch.from_numpy(self._sum)
