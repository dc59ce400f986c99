"""Lengths and angles in HDF5 files, whose units are attributes that are spelt in many ways."""

import re

import h5py
import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.hdf5 import dataset_names, text_of

_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
_SPELLINGS = {"met(er|re)": "m", "micron": "um", "centi": "c", "milli": "m", "micro|µ|μ|mu(?=m)": "u", "nano": "n"}
_ANGLE_NAME = re.compile(r"theta|angle|omega|rot", re.IGNORECASE)
NO_ANGLES = "The file has no angles, so they were taken as even steps from 0° to just under 180°."
NO_PIXEL_SIZE = (
    "The file gives no pixel size, so 1 mm was taken: the values are attenuation a pixel. The key is "
    "geometry.column_mm."
)


def units_of(dataset: h5py.Dataset) -> str:
    return text_of(dataset.attrs.get("units", dataset.attrs.get("unit", "")))


def length_mm(group: h5py.Group, name: str, default_unit: str | None = None, of: float | None = None) -> float | None:
    """The size of its first value, or `of` in its units. None if it is missing or 0, or its units cannot be told."""
    dataset = group.get(name)
    if not isinstance(dataset, h5py.Dataset) or not 0 < dataset.size <= 10**6 or dataset.dtype.kind not in "iuf":
        return None
    size = abs(float(np.ravel(dataset[()])[0] if of is None else of))
    units = re.sub(r"[\s_-]|s$|/pi?x(el)?$", "", units_of(dataset))
    for spelling, symbol in _SPELLINGS.items():
        units = re.sub(spelling, symbol, units)
    # The formats' default is metres, but some beamlines write microns without saying so.
    unit = _MM.get(units or default_unit or ("m" if size < 0.01 else ""))
    return size * unit if unit and 1e-9 < size * unit < 1e9 else None


def angles_deg(dataset: h5py.Dataset, warnings: list[str]) -> np.ndarray:
    check_size(dataset.shape, 8)
    angles, units = np.ravel(dataset[()]).astype(float), units_of(dataset)
    if units and not units.startswith(("rad", "deg", "°")):
        raise InputError(
            f"its angles, {dataset.name}, are in '{units[:20]}'; give geometry.angles_deg in a description"
        )
    if not units and 1 < np.ptp(angles) < 2.1 * np.pi:
        warnings.append(f"The angles have no units and span {np.ptp(angles):.3g}, so they were taken as radians.")
        return np.degrees(angles)
    return np.degrees(angles) if units.startswith("rad") else angles


def find_angles(group: h5py.Group, counts: tuple[int, ...]) -> h5py.Dataset | None:
    """The dataset below `group` that is named as angles are, has one of those lengths, and varies the most."""
    datasets = (group[name] for name in dataset_names(group) if _ANGLE_NAME.search("/".join(name.split("/")[-2:])))
    fitting = [each for each in datasets if each.ndim == 1 and len(each) in counts and each.dtype.kind in "iuf"]
    fitting = [each for each in fitting if units_of(each)[:3] in ("", "rad", "deg", "°")]
    return max(
        (each for each in fitting if 1 < np.ptp(each[()]) < 1e5), key=lambda each: np.ptp(each[()]), default=None
    )
