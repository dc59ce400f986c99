"""Cartesian k-space in a bare array, with a description of `kind: mri` or, for the usual layout, without one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.io.arrays import locate, read_array
from hybrid_recon.io.description import Description, arrange, check_axes, drop_single_axes, validate
from hybrid_recon.io.files import reading, suffix_of
from hybrid_recon.io.tensors import as_complex_tensor, require_raw
from hybrid_recon.scans import CartesianScan, ImageGrid

_MAX_COILS = 128


class MriDescription(Description):
    mask: str | None = None
    sensitivities: str | None = None
    noise: str | float | None = None
    guide: str | None = None


def read_mri_description(content: dict[str, Any], folder: Path) -> CartesianScan:
    description = validate(content, MriDescription)
    axes = description.axes
    check_axes(axes, ("frame", "slice", "kz", "coil", "ky", "kx"))
    if "slice" in axes and "kz" in axes:
        raise InputError("axes has both slice and kz; a scan is either multi-slice or 3D")
    order = ("frame", "kz" if "kz" in axes else "slice", "coil", "ky", "kx")
    path, key = locate(description.data, folder)
    stored = read_array(path, key)
    with reading(path, "k-space"):
        require_raw(stored)
    if suffix_of(path) in (".cfl", ".hdr", ".mat"):  # These formats drop trailing axes of length one.
        stored = stored.reshape(stored.shape + (1,) * (len(axes) - stored.ndim), order="A")
    stored = drop_single_axes(stored, len(axes))
    if stored.ndim != len(axes):
        raise InputError(f"axes names {len(axes)} axes, but {path.name} has the shape {stored.shape}")
    kspace = arrange(stored, axes, order)
    _, depth, coils, ky, kx = kspace.shape
    if coils > _MAX_COILS:
        raise InputError(f"axes makes {coils} coils of the shape {stored.shape}; check their order")
    sizes = dict(zip(axes, stored.shape, strict=True))

    def companion(name: str, file: str, droppable: Sequence[Sequence[str]]) -> np.ndarray:
        return _companion(name, read_array(*locate(file, folder)), sizes, droppable, order)

    mask = sensitivities = None
    if description.mask is not None:
        outer = ("coil", "frame")
        choices = [(), outer[:1], outer, (*outer, "slice"), (*outer, "kx"), (*outer, "kz"), (*outer, order[1], "kx")]
        mask = torch.from_numpy((np.nan_to_num(companion("mask", description.mask, choices)) != 0).any(2))
    if description.sensitivities is not None:
        maps = companion("sensitivities", description.sensitivities, [("frame",), ("frame", "slice"), ()])
        sensitivities = as_complex_tensor(np.broadcast_to(maps[0], kspace.shape[1:])).nan_to_num_(0, 0, 0)
    noise, deviation = _noise(description.noise, folder, axes, coils)
    image = description.image
    shape = [*(image.shape or (kx, ky)), depth][:3]
    grid = ImageGrid.centred(shape, [*(image.voxel_mm or (1.0, 1.0)), 1.0][:3])
    if "kz" not in axes and shape[2] != depth:
        raise InputError(f"image.shape has {shape[2]} slices, and the data has {depth}")
    return CartesianScan(
        as_complex_tensor(kspace),
        volumetric="kz" in axes,
        grid=grid,
        mask=mask,
        sensitivities=sensitivities,
        noise=noise,
        noise_deviation=deviation,
    )


def _companion(
    name: str, array: np.ndarray, sizes: dict[str, int], droppable: Sequence[Sequence[str]], order: Sequence[str]
) -> np.ndarray:
    """An array in the data's axis order, less the first group of `droppable` axes that makes it fit, in `order`."""
    for stretch in (False, True):
        for dropped in droppable:
            axes = [axis for axis in sizes if axis not in dropped and (stretch or sizes[axis] > 1)]
            fitted = drop_single_axes(array, len(axes)) if stretch else array.squeeze()
            fits = (
                size == sizes[axis] or (stretch and size == 1) for size, axis in zip(fitted.shape, axes, strict=True)
            )
            # An array with all of the data's axes says which it lacks by their length of one.
            if fitted.ndim == len(axes) and all(fits) and (stretch or array.ndim != len(sizes)):
                return arrange(fitted, axes, order)
    raise InputError(f"{name} has the shape {array.shape}, which does not fit the data's {tuple(sizes.values())}")


def _noise(
    value: str | float | None, folder: Path, axes: Sequence[str], coils: int
) -> tuple[Tensor | None, float | None]:
    """Noise samples (coil, sample) from a file of samples or a covariance, or the deviation from a number."""
    if value is None:
        return None, None
    try:
        deviation = float(value)
    except ValueError:
        array = read_array(*locate(str(value), folder))
    else:
        if not 0 <= deviation < np.inf:
            raise InputError(f"noise must be a file, or a deviation of at least 0, not {value}")
        return None, deviation
    if array.shape == (coils, coils) and np.allclose(array, array.conj().T, atol=1e-4 * np.abs(array).max()):
        variances, modes = np.linalg.eigh(array)
        return as_complex_tensor(np.tile(modes * np.sqrt(np.abs(variances) * coils), 4)), None
    if coils == 1:
        return as_complex_tensor(array).view(1, -1), None
    candidates = [axis for axis, size in enumerate(array.shape) if size == coils]
    if not candidates:
        raise InputError(f"noise has the shape {array.shape}, with no axis for the {coils} coils")
    in_place = array.ndim == len(axes) and axes.index("coil") in candidates
    axis = axes.index("coil") if in_place else candidates[-1 if axes[-1] == "coil" else 0]
    return as_complex_tensor(np.moveaxis(array, axis, 0)).view(coils, -1), None


def read_bare_kspace(path: Path) -> CartesianScan:
    """A complex array of ([slice,] [coil,] ky, kx)."""
    array = read_array(path)
    require_raw(array)
    if not 2 <= array.ndim <= 4 or (array.ndim > 2 and array.shape[-3] > min(64, *array.shape[-2:])):
        raise InputError(
            f"its shape {array.shape} is not ([slice,] [coil,] ky, kx); name its axes in a scan description"
        )
    scan = CartesianScan(as_complex_tensor(array).view((1,) * (5 - array.ndim) + array.shape))
    assumed = ", ".join(("slice", "coil", "ky", "kx")[-array.ndim :])
    scan.warnings.append(f"With no scan description, the axes were taken as ({assumed}) and the voxels as 1 mm.")
    return scan
