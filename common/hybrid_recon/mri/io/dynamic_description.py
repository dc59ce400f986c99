"""Dynamic Cartesian MRI in a bare array of readouts, with a description of `kind: mri_dynamic`."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.formats.described_arrays import read_data
from hybrid_recon.formats.description import Count, Description, Number, Positive, arrange, check_axes, validate
from hybrid_recon.formats.tensors import as_complex_tensor
from hybrid_recon.mri.dynamic.scan import check_series_size, frame_spacing
from hybrid_recon.mri.dynamic.stack import split_slices
from hybrid_recon.mri.io.half_copied import checked, ends_in_zeros
from hybrid_recon.mri.io.noise import read_any_noise
from hybrid_recon.mri.io.raw_description import read_raw_description

_ORDER = ("readout", "coil", "kx")
MAX_FRAMES = 5000


class DynamicDescription(Description):
    """A list of readouts, each with its place.

    Attributes:
        lines: An array with each readout's frame, ky and kz, from 0. A fourth column numbers 2D slices.
        frame_seconds, frame_times_s: The time between frames, or each frame's time.
        rank, basis: The number of temporal components, or the components themselves. By default the data gives them.
        sensitivities, noise: Coil maps (coil, z, y, x), and noise samples or a covariance.
    """

    lines: str
    frame_seconds: Positive | None = None
    frame_times_s: list[Number] | None = None
    rank: Count | None = None
    basis: str | None = None
    sensitivities: str | None = None
    noise: str | None = None


def read_dynamic_description(content: dict[str, Any], folder: Path) -> Scan:
    if (raw := read_raw_description(content, folder)) is not None:
        return raw
    description = validate(content, DynamicDescription)
    check_axes(description.axes, _ORDER)
    stored = read_data(description, folder, kspace=True)
    readouts, cut_short = as_complex_tensor(arrange(stored, description.axes, _ORDER)), ends_in_zeros(stored)
    count, coils, kx = readouts.shape
    lines, image, warnings = _read_lines(description.lines, folder, count), description.image, []
    if sliced := lines.shape[1] == 4:
        if lines[:, 2].any():
            raise InputError("lines has both kz and slice; a scan is either multi-slice or 3D")
        lines = lines[:, [0, 1, 3]]
    frames, ky, kz = (int(last) + 1 for last in lines.max(0))
    if image.shape is None:
        ny, nz = ky, kz
        # The outermost lines may have been skipped, and the centre is the one that is read most.
        points, repeats = np.unique(lines[:, 1:] * [1, not sliced], axis=0, return_counts=True)
        if (repeats == repeats.max()).sum() == 1:
            ny, nz = (
                max(size, 2 * int(centre)) for size, centre in zip((ky, kz), points[repeats.argmax()], strict=True)
            )
        shape = [kx, ny, nz]
    else:
        shape = [*image.shape, kz][:3]
        if ky > shape[1] or kz > shape[2]:
            raise InputError(f"lines reach (ky, kz) = {(ky - 1, kz - 1)}, beyond the image.shape of {shape}")
    check_series_size(shape, frames, coils)
    times = _checked_times(description, frames)
    if description.frame_seconds is None and times is None:
        warnings.append("There is no frame_seconds, so the frames were taken to be 1 s apart.")
    maps = description.sensitivities
    noise, deviation = read_any_noise(description.noise, folder, description.axes, coils)
    scan = split_slices(
        readouts,
        torch.from_numpy(lines),
        (shape[1], 1 if sliced else shape[2]),
        ImageGrid.centred(shape, [*(image.voxel_mm or (1.0, 1.0)), 1.0][:3]),
        frame_seconds=description.frame_seconds or frame_spacing(times),
        frame_times=times,
        rank=description.rank,
        given_basis=None if description.basis is None else _read_basis(description.basis, folder, frames),
        sensitivities=None if maps is None else _read_maps(maps, folder, (coils, *shape[:0:-1], kx)),
        noise=noise,
        noise_deviation=deviation,
        warnings=warnings,
    )
    return checked(scan, cut_short)


def _checked_times(description: DynamicDescription, frames: int) -> np.ndarray | None:
    if (times := description.frame_times_s) is None:
        return None
    if len(times) != frames or (np.diff(times) <= 0).any() or description.frame_seconds is not None:
        raise InputError(
            f"frame_times_s takes the place of frame_seconds, with a rising time for each of {frames} frames"
        )
    return np.array(times)


def _read_lines(name: str, folder: Path, count: int) -> np.ndarray:
    lines = read_array(*locate(name, folder))
    lines = lines.T if lines.shape in ((3, count), (4, count)) and count > 4 else lines
    if lines.shape not in ((count, 3), (count, 4)):
        raise InputError(f"lines has the shape {lines.shape}; it needs a frame, ky and kz for each of {count} readouts")
    if not ((lines == np.rint(lines.real)) & (lines.real >= 0) & (lines.real < 2**31)).all():
        raise InputError("lines must hold whole numbers, counted from 0")
    if lines[:, 0].real.max() >= MAX_FRAMES:
        raise InputError(f"lines has over the {MAX_FRAMES} frames allowed; its columns are frame, ky and kz")
    return np.array(lines.real, np.int64, order="C")


def _read_basis(name: str, folder: Path, frames: int) -> Tensor:
    basis = np.atleast_2d(read_array(*locate(name, folder)))
    basis = basis.T if len(basis) > basis.shape[-1] else basis
    if basis.ndim != 2 or not frames <= basis.shape[1] <= MAX_FRAMES:
        raise InputError(f"basis has the shape {basis.shape}, not (rank, frame) for {frames} frames")
    if not np.isfinite(basis).all() or np.linalg.matrix_rank(basis.astype(complex)) < len(basis):
        raise InputError("basis must be finite, and its rows independent")
    return as_complex_tensor(basis / abs(basis).max())


def _read_maps(name: str, folder: Path, shape: tuple[int, ...]) -> Tensor:
    """(coil, z, y, x) -> (z, coil, y, x)."""
    maps = read_array(*locate(name, folder))
    if maps.squeeze().shape != tuple(size for size in shape if size > 1):
        raise InputError(f"sensitivities has the shape {maps.shape}, not (coil, z, y, x) = {shape}")
    return as_complex_tensor(maps.reshape(shape)).nan_to_num_(0, 0, 0).transpose(0, 1)
