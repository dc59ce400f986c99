"""The arrays that a scan description names, fitted to its `axes`."""

import re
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
from hybrid_recon.formats.numbers import NotANumberError, convert, read_number, unit_in
from hybrid_recon.formats.stacks import is_pattern
from hybrid_recon.formats.tensors import as_complex_tensor, require_raw
from hybrid_recon.formats.text_table import TABLE_SUFFIXES, counts_rows, read_table

MAX_COILS = 128
_ANGLE_TITLE = re.compile(r"ang[lou]|theta|omega|winkel|deg|\brad\b|°", re.IGNORECASE)


class AngleSteps(Section):
    unit = "deg"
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
    if not isinstance(angles, str):
        return np.array(angles, float)
    path, key = locate(angles, folder)
    if suffix_of(path) not in TABLE_SUFFIXES or is_pattern(path):
        return np.array(read_array(path, key).real, float)
    with reading(path, "a list of angles"):
        return _listed_angles(path, count)


def _listed_angles(path: Path, count: int) -> np.ndarray:
    """Of several columns, the one with an angle's title, or the one beside the rows' numbers."""
    table = read_table(path, "deg", count)
    columns, titles = table.values.T, table.titles
    titled = [column for column, title in enumerate(titles) if _ANGLE_TITLE.search(title)]
    if len(titled) == 1 and len(table.values) > 1:
        chosen = titled[0]
    elif len(columns) == 1 and titles[0] and counts_rows(columns[0]):
        raise InputError(f"its only numbers, under '{titles[0][:40]}', count its rows; title them Angle if they are")
    elif len(columns) == 1 or (len(columns) == 2 and len(table.values) == count and counts_rows(columns[0])):
        chosen = len(columns) - 1
    elif len(table.values) == count != len(columns) and len(columns) < 8:
        raise InputError(f"has {len(columns)} columns; keep only that of the angles, or give it the title Angle")
    else:
        return table.values
    return columns[chosen] * (convert(1, unit_in(titles[chosen]), "deg") or 1)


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
        deviation = read_number(str(value))
    except NotANumberError:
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
