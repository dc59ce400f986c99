"""Cartesian k-space in a bare array, with a description of `kind: mri`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.formats.described_arrays import fit_companion, read_data
from hybrid_recon.formats.description import Description, Number, arrange, check_axes, validate
from hybrid_recon.formats.tensors import as_complex_tensor
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.field_map import with_field_map
from hybrid_recon.mri.io.half_copied import checked, ends_in_zeros
from hybrid_recon.mri.io.noise import read_any_noise
from hybrid_recon.mri.io.raw_description import read_raw_description


class MriDescription(Description):
    """Arrays that go with the data are in its axis order.

    Attributes:
        mask: Non-zero where k-space was sampled. By default, zeros were not sampled.
        sensitivities: Coil maps, at any scale.
        noise: Noise samples, a coil covariance, a raw file of noise, or one standard deviation.
        guide: For `dcnwpdc`, an image of another contrast.
        field_map, echo_spacing_ms: For EPI, the off-resonance in Hz, and the time from one line of the matrix to the
            next.
    """

    mask: str | None = None
    sensitivities: str | None = None
    noise: str | float | None = None
    guide: str | None = None
    field_map: str | None = None
    echo_spacing_ms: Number | None = None


def read_mri_description(content: dict[str, Any], folder: Path) -> Scan:
    if (raw := read_raw_description(content, folder)) is not None:
        return raw
    description = validate(content, MriDescription)
    axes = description.axes
    check_axes(axes, ("frame", "slice", "kz", "coil", "ky", "kx"))
    if "slice" in axes and "kz" in axes:
        raise InputError("axes has both slice and kz; a scan is either multi-slice or 3D")
    order = ("frame", "kz" if "kz" in axes else "slice", "coil", "ky", "kx")
    stored = read_data(description, folder, kspace=True)
    kspace, cut_short = arrange(stored, axes, order), ends_in_zeros(stored)
    _, depth, coils, ky, kx = kspace.shape
    sizes = dict(zip(axes, stored.shape, strict=True))

    def companion(name: str, file: str, droppable: Sequence[Sequence[str]]) -> np.ndarray:
        return fit_companion(name, read_array(*locate(file, folder)), sizes, droppable, order)

    mask = sensitivities = None
    if description.mask is not None:
        outer = ("coil", "frame")
        choices = [(), outer[:1], outer, (*outer, "slice"), (*outer, "kx"), (*outer, "kz"), (*outer, order[1], "kx")]
        mask = torch.from_numpy((np.nan_to_num(companion("mask", description.mask, choices)) != 0).any(2))
    if description.sensitivities is not None:
        maps = companion("sensitivities", description.sensitivities, [("frame",), ("frame", "slice"), ()])
        sensitivities = as_complex_tensor(np.broadcast_to(maps[0], kspace.shape[1:])).nan_to_num_(0, 0, 0)
    noise, deviation = read_any_noise(description.noise, folder, axes, coils)
    image = description.image
    shape = [*(image.shape or (kx, ky)), depth][:3]
    grid = ImageGrid.centred(shape, [*(image.voxel_mm or (1.0, 1.0)), 1.0][:3])
    if "kz" not in axes and shape[2] != depth:
        raise InputError(f"image.shape has {shape[2]} slices, and the data has {depth}")
    scan = CartesianScan(
        as_complex_tensor(kspace),
        volumetric="kz" in axes,
        grid=grid,
        mask=mask,
        sensitivities=sensitivities,
        noise=noise,
        noise_deviation=deviation,
    )
    scan.guide_file = None if description.guide is None else locate(description.guide, folder)
    return with_field_map(checked(scan, cut_short), description.field_map, folder, description.echo_spacing_ms)
