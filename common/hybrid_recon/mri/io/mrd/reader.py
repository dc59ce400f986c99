"""ISMRMRD raw data."""

from pathlib import Path

import h5py
import numpy as np
import torch

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.hdf5 import is_hdf5, open_hdf5
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.mrd.dynamic import has_frames, read_dynamic_mrd
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.radial import read_radial_mrd
from hybrid_recon.mri.io.mrd.readouts import FRAME_COUNTERS, Readouts, lengths, place, placed_samples


class MrdReader(Reader):
    def recognises(self, path: Path) -> bool:
        if not is_hdf5(path):
            return False
        with open_hdf5(path) as file:
            return bool(_datasets(file))

    def read(self, path: Path, options: ReadOptions) -> Scan:
        with open_hdf5(path) as file:
            names = _datasets(file)
            if "dataset" not in names and len(names) > 1:
                raise InputError(f"holds several ISMRMRD datasets ({', '.join(names)}); save each to a file of its own")
            return read_mrd(file["dataset" if "dataset" in names else names[0]], options.dynamic)


def _datasets(file: h5py.File) -> list[str]:
    return [name for name, item in file.items() if isinstance(item, h5py.Group) and "xml" in item]


def read_mrd(group: h5py.Group, dynamic: bool = False) -> Scan:
    """With `dynamic`, a Cartesian scan of several frames is a `DynamicScan`."""
    readouts = Readouts(group)
    kind, traced = readouts.encoding.trajectory, (readouts.heads["trajectory_dimensions"][readouts.imaging] > 1).all()
    if kind in ("radial", "goldenangle") or (kind == "other" and traced):
        return read_radial_mrd(readouts)
    readouts.encoding.require_cartesian()
    return read_dynamic_mrd(readouts) if dynamic and has_frames(readouts) else _read_cartesian(readouts)


def _read_cartesian(readouts: Readouts) -> CartesianScan:
    """Sorts readouts by their counters. Averages are averaged, and the other repeats become frames."""
    heads, encodings, encoding = readouts.heads, readouts.encodings, readouts.encoding
    imaging, calibrating, warnings = readouts.imaging, readouts.calibrating, readouts.warnings
    matrix, volumetric = encoding.padded_matrix(), bool(encoding.matrix[2] > 1)
    if (longest := int(lengths(heads[imaging]).max())) > matrix[0]:
        raise InputError(f"has readouts of {longest} samples, and its header encodes only {matrix[0]}")
    grid, slice_order, geometry_warnings = arrange_slices(heads[imaging], encoding, matrix)
    counters = heads["idx"]
    names = ("slice", *FRAME_COUNTERS) if volumetric else FRAME_COUNTERS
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
            lines[rows] = place(counters["kspace_encode_step_1"][rows], encodings[space], matrix, 1)
            if volumetric:
                depths[rows] = place(counters["kspace_encode_step_2"][rows], encodings[space], matrix, 2)
            else:
                depths[rows] = [slice_order.index(number) for number in counters["slice"][rows]]

    coils = int(heads["active_channels"][imaging][0])
    shape = (matrix[2] if volumetric else len(slice_order), coils, matrix[1], matrix[0])
    image = _Accumulator((frames.max() + 1, *shape))
    reference = _Accumulator((1, *shape)) if calibrating.any() else None
    for row, samples in readouts.samples(imaging | calibrating):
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
        noise=readouts.noise_samples(),
    )
    scan.warnings += warnings + geometry_warnings
    return scan


class _Accumulator:
    """K-space (frame, z, coil, ky, kx) that averages the readouts that land on one line."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        check_size(shape, 8)
        self._sum = np.zeros(shape, np.complex64)
        self.counts = np.zeros(shape[:2] + shape[3:], np.uint16)

    def add(self, frame: int, depth: int, line: int, head: np.ndarray, samples: np.ndarray) -> None:
        columns, samples = placed_samples(head, samples, self._sum.shape[-1])
        self._sum[frame, depth, :, line][:, columns] += samples
        self.counts[frame, depth, line, columns] += 1

    def mean(self) -> torch.Tensor:
        if self.counts.max() > 1:
            self._sum /= np.maximum(self.counts, 1)[:, :, None]
        return torch.from_numpy(self._sum)
