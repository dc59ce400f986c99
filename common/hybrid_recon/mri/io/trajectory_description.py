"""K-space along any trajectory in a bare array, with a description of `kind: mri_trajectory`."""

from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.formats.described_arrays import fit_companion, read_data
from hybrid_recon.formats.description import Description, Positive, Section, arrange, check_axes, validate
from hybrid_recon.formats.tensors import as_complex_tensor
from hybrid_recon.mri.io.field_map import with_field_map
from hybrid_recon.mri.io.half_copied import checked, ends_in_zeros
from hybrid_recon.mri.io.noise import read_any_noise
from hybrid_recon.mri.io.raw_description import read_raw_description
from hybrid_recon.mri.io.trajectory_keys import Unit
from hybrid_recon.mri.trajectory.conversions import of_arrays
from hybrid_recon.mri.trajectory.scan import TrajectoryScan
from hybrid_recon.mri.trajectory.units import in_cycles

_ORDER = ("frame", "slice", "coil", "readout", "sample")


class PointsSection(Section):
    """Where and when each sample was read.

    Attributes:
        points: An array of kx + i·ky, or with a last axis of kx, ky and any kz.
        units: Such as `cycles/fov`, `rad/pixel` or `1/m`. By default it is the one that fills the matrix.
        dwell_us: The time between samples, for a field map.
    """

    points: str
    units: Unit = None
    dwell_us: Positive | None = None


class TrajectoryDescription(Description):
    """It needs `image.shape`.

    Attributes:
        noise: As for Cartesian scans.
        field_map: The off-resonance in Hz, as NIfTI or as an array (z, y, x).
    """

    trajectory: PointsSection
    noise: str | None = None
    field_map: str | None = None


def read_trajectory_description(content: dict[str, Any], folder: Path) -> Scan:
    if (raw := read_raw_description(content, folder)) is not None:
        return raw
    description = validate(content, TrajectoryDescription)
    axes, keys, image = description.axes, description.trajectory, description.image
    check_axes(axes, _ORDER)
    if image.shape is None:
        raise InputError("needs `image.shape`, since a trajectory does not give the image's matrix")
    stored = read_data(description, folder, kspace=True)
    kspace, cut_short = arrange(stored, axes, _ORDER), ends_in_zeros(stored)
    sizes = {axis: size for axis, size in zip(axes, stored.shape, strict=True) if axis != "coil"}
    points = _points(read_array(*locate(keys.points, folder)), sizes)
    if points.shape[-1] == 3 and (len(image.shape) < 3 or kspace.shape[1] > 1):
        raise InputError("its trajectory has a kz, so `image.shape` needs three sizes, and `axes` no slice")
    shape = image.shape if points.shape[-1] == 3 else [*image.shape[:2], kspace.shape[1]]
    grid = ImageGrid.centred(shape, [*(image.voxel_mm or (1.0, 1.0)), 1.0][:3])
    points, warnings = in_cycles(points, np.array(shape), np.multiply(shape, grid.voxel_mm), keys.units)
    blocks = of_arrays(as_complex_tensor(kspace), points, grid.shape, keys.dwell_us and keys.dwell_us / 1e6)
    scan = TrajectoryScan(blocks, grid, read_any_noise(description.noise, folder, axes, kspace.shape[2])[0])
    scan.warnings += warnings
    return with_field_map(checked(scan, cut_short), description.field_map, folder)


def _points(array: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    """(frame, slice, readout, sample, axis), from kx + i·ky, or from a last or first axis of kx, ky, kz."""
    if np.iscomplexobj(array) and array.imag.any():
        parts = np.stack([array.real, array.imag])
    elif array.ndim > 1 and (array.shape[-1] in (2, 3) or array.shape[0] in (2, 3)):
        parts = np.moveaxis(array.real, -1 if array.shape[-1] in (2, 3) else 0, 0)
    else:
        raise InputError(
            f"trajectory.points has the shape {array.shape}; give kx + i·ky, or a last axis of kx, ky and any kz"
        )
    droppable, order = [(), ("slice",), ("frame",), ("frame", "slice")], ("frame", "slice", "readout", "sample")
    parts = parts[:2] if len(parts) == 3 and not np.ptp(parts[2]) else parts
    return np.stack([fit_companion("trajectory.points", each, sizes, droppable, order) for each in parts], -1).astype(
        float
    )
