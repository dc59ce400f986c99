"""Radial k-space in a bare array, with a description of `kind: mri_radial`."""

from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.projections import refuse_radians
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.described_arrays import Angles, fit_companion, read_angles, read_data
from hybrid_recon.formats.description import Description, Section, arrange, check_axes, validate
from hybrid_recon.formats.tensors import as_complex_tensor
from hybrid_recon.mri.io.half_copied import checked, ends_in_zeros
from hybrid_recon.mri.io.noise import read_any_noise
from hybrid_recon.mri.io.raw_description import read_raw_description
from hybrid_recon.mri.io.trajectory_keys import Delays, Oversampling
from hybrid_recon.mri.radial.scan import RadialScan

_ORDER = ("frame", "slice", "coil", "spoke", "sample")


class TrajectorySection(Section):
    """A spoke runs along (cos a, sin a) in (kx, ky).

    Attributes:
        angles_deg: A list, `{start, step}` or an array.
        oversampling: Of the readout.
        delays_samples: The gradient delays [Sxx, Syy, Sxy]. By default the data gives them.
    """

    angles_deg: Angles
    oversampling: Oversampling = 1.0
    delays_samples: Delays = None


class RadialDescription(Description):
    """Spokes with their centre at n // 2.

    Attributes:
        noise: As for Cartesian scans.
    """

    trajectory: TrajectorySection
    noise: str | float | None = None


def read_radial_description(content: dict[str, Any], folder: Path) -> Scan:
    if (raw := read_raw_description(content, folder)) is not None:
        return raw
    description = validate(content, RadialDescription)
    axes, trajectory, image = description.axes, description.trajectory, description.image
    check_axes(axes, _ORDER)
    stored = read_data(description, folder, kspace=True)
    kspace, cut_short = arrange(stored, axes, _ORDER), ends_in_zeros(stored)
    _, slices, coils, spokes, samples = kspace.shape

    angles = read_angles(trajectory.angles_deg, spokes, folder)
    if angles.squeeze().ndim <= 1 and angles.size != spokes:
        raise InputError(f"has {angles.size} angles for {spokes} spokes; check the order of the axes")
    sizes = {axis: size for axis, size in zip(axes, stored.shape, strict=True) if axis not in ("coil", "sample")}
    droppable = [(), ("slice",), ("frame",), ("frame", "slice")]
    angles = fit_companion("angles_deg", angles, sizes, droppable, ("frame", "slice", "spoke"))
    for row in angles.reshape(-1, angles.shape[-1]):
        refuse_radians(row)

    side = round(samples / trajectory.oversampling)
    grid = ImageGrid.centred([*(image.shape or (side, side)), slices][:3], [*(image.voxel_mm or (1.0, 1.0)), 1.0][:3])
    noise, _ = read_any_noise(description.noise, folder, axes, coils)
    delays = None if trajectory.delays_samples is None else np.array(trajectory.delays_samples)
    scan = RadialScan(as_complex_tensor(kspace), angles, side, grid=grid, noise=noise, delays=delays)
    return checked(scan, cut_short)
