"""Data Exchange, the HDF5 layout of synchrotron tomography: a parallel beam, with flats and darks."""

from pathlib import Path

import h5py
import numpy as np

from hybrid_recon.ct.io.assembly import assemble_ct, scanner_geometry
from hybrid_recon.ct.io.values import line_integrals
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.hdf5 import holds, open_hdf5
from hybrid_recon.formats.readers import Reader, ReadOptions

_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "micron": 1e-3, "nm": 1e-6}
_PIXEL = "measurement/instrument/detector/actual_pixel_size_"


class DataExchangeReader(Reader):
    def recognises(self, path: Path) -> bool:
        return holds(path, "exchange")

    def read(self, path: Path, options: ReadOptions) -> CtScan:
        with open_hdf5(path) as file:
            return read_data_exchange(file)


def read_data_exchange(file: h5py.File) -> CtScan:
    """The format has no place for the rotation axis, so that is found from the data."""
    group = file["exchange"]
    data, flats, darks = (_frames(group, name) for name in ("data", "data_white", "data_dark"))
    if data is None:
        raise InputError("is a Data Exchange file with no exchange/data")
    if flats is None:
        raise InputError(
            "has no flats (exchange/data_white); name its data as FILE:/exchange/data in a scan description, with "
            "`photons` or `values: line_integral`"
        )
    for name, frames in (("data_white", flats), ("data_dark", darks)):
        if frames is not None and frames.shape[1:] != data.shape[1:]:
            raise InputError(f"its {name} has frames of {frames.shape[1:]}, and its data of {data.shape[1:]}")
    values = line_integrals(data[None], flats.mean(0), 0.0 if darks is None else darks.mean(0))
    if "theta" in group:
        check_size(group["theta"].shape, 8)
        angles = np.ravel(group["theta"][()]).astype(float)
        angles = np.degrees(angles) if _attribute(group["theta"], "units").startswith("rad") else angles
    else:
        angles = np.arange(len(data)) * 180 / len(data)
        values.warnings.append("The file has no angles, so they were taken as even steps from 0° to just under 180°.")
    if any(name in group and np.any(group[name][()]) for name in ("data_shift_x", "data_shift_y")):
        values.warnings.append("The shifts that the file records for each view were not applied.")
    column_mm = _pixel_mm(file, "x")
    if column_mm is None:
        values.warnings.append("The file gives no pixel size, so 1 mm was taken: the values are attenuation a pixel.")
    sizes = {"column_mm": column_mm or 1.0, "row_mm": _pixel_mm(file, "y") or column_mm or 1.0}
    return assemble_ct(values, scanner_geometry(values.values.shape, angles, beam="parallel", **sizes), find_axis=True)


def _attribute(dataset: h5py.Dataset, name: str) -> str:
    value = np.ravel(dataset.attrs.get(name, ""))[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def _frames(group: h5py.Group, name: str) -> np.ndarray | None:
    """As (frame, y, x)."""
    if not isinstance(dataset := group.get(name), h5py.Dataset) or not dataset.size:
        return None
    check_size(dataset.shape, max(dataset.dtype.itemsize, 4))
    frames = np.asarray(dataset[()])
    if frames.ndim == 2 and name != "data":
        return frames[None]
    axes = [axis.strip() for axis in (_attribute(dataset, "axes") or "theta:y:x").split(":")]
    axes = ["theta" if axis.startswith("theta") else axis for axis in axes]
    if frames.ndim != 3 or sorted(axes) != ["theta", "x", "y"]:
        raise InputError(f"its {name} has the shape {frames.shape} and the axes {':'.join(axes)}, not theta, y and x")
    return frames.transpose([axes.index(axis) for axis in ("theta", "y", "x")])


def _pixel_mm(file: h5py.File, axis: str) -> float | None:
    if not isinstance(dataset := file.get(_PIXEL + axis), h5py.Dataset) or dataset.size != 1:
        return None
    size, units = float(np.ravel(dataset[()])[0]), _attribute(dataset, "units").removesuffix("s")
    # The format's default is metres, but some beamlines write microns without saying so.
    unit = _MM.get(units) if units else _MM["m"] if size < 0.01 else None
    return size * unit if unit and 0 < size < np.inf else None
