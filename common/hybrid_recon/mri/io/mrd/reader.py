"""ISMRMRD raw data."""

from pathlib import Path

import h5py
import numpy as np
import torch

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.hdf5 import is_hdf5, open_hdf5
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.mrd.dynamic import has_frames, read_dynamic_mrd
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.placement import Accumulator, line_indices, separate_calibration
from hybrid_recon.mri.io.mrd.radial import read_radial_mrd
from hybrid_recon.mri.io.mrd.readouts import FRAME_COUNTERS, Readouts, lengths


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
    heads, encoding = readouts.heads, readouts.encoding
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

    depths, lines = line_indices(readouts, imaging, slice_order)
    coils = int(heads["active_channels"][imaging][0])
    image = Accumulator((frames.max() + 1, matrix[2] if volumetric else len(slice_order), coils, matrix[1], matrix[0]))
    for row, samples in readouts.samples(imaging):
        image.add(frames[row], depths[row], lines[row], heads[row], samples)
    scan = CartesianScan(
        image.mean(),
        volumetric=volumetric,
        grid=grid,
        mask=torch.from_numpy(image.counts > 0),
        reference=separate_calibration(readouts, slice_order),
        noise=readouts.noise_samples(),
    )
    scan.warnings += warnings + geometry_warnings
    return scan
