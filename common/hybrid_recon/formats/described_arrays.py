"""The arrays that a scan description names, fitted to its `axes`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, Tag
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.formats.description import LARGEST, Description, Number, Section, arrange, drop_single_axes
from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.formats.tensors import as_complex_tensor, require_raw

MAX_COILS = 128


class AngleSteps(Section):
    start: Number = 0.0
    step: Number


def _form(value: Any) -> str:
    return "<steps>" if isinstance(value, dict) else "<file>" if isinstance(value, str) else "<list>"


Angles = Annotated[
    Annotated[AngleSteps, Tag("<steps>")] | Annotated[str, Tag("<file>")] | Annotated[list[Number], Tag("<list>")],
    Discriminator(_form),
]


def read_angles(angles: AngleSteps | str | list[float], count: int, folder: Path) -> np.ndarray:
    if isinstance(angles, AngleSteps):
        return angles.start + angles.step * np.arange(count)
    return np.array(read_array(*locate(angles, folder)).real if isinstance(angles, str) else angles, float)


def read_data(description: Description, folder: Path, kspace: bool = False, rtk_order: bool = False) -> np.ndarray:
    """`data`, with exactly the axes that `axes` names. `rtk_order` shows NIfTI as ITK does, slowest axis first."""
    path, key = locate(description.data, folder)
    stored, count = read_array(path, key), len(description.axes)
    if kspace:
        with reading(path, "k-space"):
            require_raw(stored)
    if rtk_order and suffix_of(path).startswith(".nii"):
        stored = stored.T
    if suffix_of(path) in (".cfl", ".hdr", ".mat"):  # These formats drop trailing axes of length one.
        stored = stored.reshape(stored.shape + (1,) * (count - stored.ndim), order="A")
    stored = drop_single_axes(stored, count)
    if stored.ndim != count:
        raise InputError(f"axes names {count} axes, but {path.name} has the shape {stored.shape}")
    if "coil" in description.axes and (coils := stored.shape[description.axes.index("coil")]) > MAX_COILS:
        raise InputError(f"axes makes {coils} coils of the shape {stored.shape}; check their order")
    return stored


def fit_companion(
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


def read_noise(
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
        if not 0 <= deviation < LARGEST:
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
