"""Data Exchange, the HDF5 layout of synchrotron tomography: a parallel beam, with flats and darks."""

from pathlib import Path

import h5py
import numpy as np

from hybrid_recon.core.accounts import Account
from hybrid_recon.ct.io.frames import Frames
from hybrid_recon.ct.io.recording import Recording, RecordingReader, ReferenceFrames, read_recording
from hybrid_recon.ct.io.units import NO_ANGLES, NO_PIXEL_SIZE, angles_deg, find_angles, length_mm
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.hdf5 import Hdf5Array, holds, linked_files, open_hdf5, refuse_broken_link, text_of
from hybrid_recon.formats.readers import ReadOptions

_STACKS = ("exchange/data", "exchange/data_white", "exchange/data_dark")
_INSTRUMENT = "measurement/instrument/"
_ROTATIONS = (
    "process/acquisition/rotation",
    "process/acquisition/setup",
    _INSTRUMENT + "acquisition/setup",
    _INSTRUMENT + "sample/setup",
)
_START = ("rotation_start", "rotation_start_angle", "start")
_STEP = ("rotation_step", "angular_step", "step")
_END = ("rotation_end", "rotation_end_angle", "end")
_PLANNED = ("num_angles", "number_of_projections")


class DataExchangeReader(RecordingReader):
    def recognises(self, path: Path) -> bool:
        return holds(path, "exchange")

    def open(self, path: Path, key: str | None = None) -> Recording:
        with open_hdf5(path) as file:
            return _recording(file)

    def read(self, path: Path, options: ReadOptions) -> CtScan:
        with open_hdf5(path) as file:
            return read_data_exchange(file)

    def companions(self, path: Path) -> list[Path]:
        return linked_files(path, _STACKS)


def read_data_exchange(file: h5py.File) -> CtScan:
    """The format has no place for the rotation axis, so that is found from the data."""
    if (recording := _recording(file)).photons is None:
        raise InputError(
            "has no flats (exchange/data_white); name it in a scan description, with `photons` or `values`"
        )
    return read_recording(recording)


def _recording(file: h5py.File) -> Recording:
    data, flats, darks = (_frames(file, name) for name in _STACKS)
    if data is None:
        raise InputError("is a Data Exchange file with no exchange/data")
    for name, frames in (("data_white", flats), ("data_dark", darks)):
        if frames is not None and frames.shape[2:] != data.shape[2:]:
            raise InputError(f"its {name} has frames of {frames.shape[2:]}, and its data of {data.shape[2:]}")
    warnings, assumed, views = list[str](), {}, data.shape[1]
    if (angles := _angles(file, views, planned := _planned(file), warnings)) is None:
        angles = np.arange(views) * 180 / views
        assumed["angles_deg"] = NO_ANGLES
    shifts = [file.get(f"exchange/data_shift_{axis}") for axis in "xy"]
    if any(isinstance(shift, h5py.Dataset) and shift.size <= 4 * views and np.any(shift[()]) for shift in shifts):
        warnings.append("The shifts that the file records for each view were not applied.")
    column_mm, row_mm = (_pixel_mm(file, axis) for axis in "xy")
    if column_mm is None:
        assumed["column_mm"] = NO_PIXEL_SIZE
    geometry = {"beam": "parallel", "column_mm": column_mm or 1.0, "row_mm": row_mm or column_mm or 1.0}
    photons, dark = (ReferenceFrames(frames, stack=True) if frames else None for frames in (flats, darks))
    values = None if flats is None else "counts"
    account = Account("views", views, planned, max((planned or 0) - views, 0))
    return Recording(
        data, angles, geometry, photons, dark, values=values, warnings=warnings, assumed=assumed, views=account
    )


def _frames(file: h5py.File, name: str) -> Frames | None:
    dataset = file.get(name)
    if (
        file.get(name, getlink=True) is None
        or isinstance(dataset, h5py.Group)
        or (dataset is not None and not dataset.size)
    ):
        return None
    # A file that has no name on disk can only be read while it is open.
    stored = Hdf5Array(Path(file.filename), name) if Path(file.filename).is_file() else dataset
    if len(stored.shape) == 2 and name != _STACKS[0]:
        return Frames(stored, ("row", "column"))
    axes = [axis.strip() for axis in (text_of(dataset.attrs.get("axes", "")) or "theta:y:x").split(":")]
    names = [{"y": "row", "x": "column"}.get(axis, "view") for axis in axes]
    if len(stored.shape) != 3 or sorted(names) != ["column", "row", "view"]:
        raise InputError(f"its {name} has the shape {stored.shape} and the axes {':'.join(axes)}, not theta, y and x")
    return Frames(stored, names)


def _planned(file: h5py.File) -> int | None:
    """How many views the scan was set up to take."""
    datasets = (file.get(f"{group}/{name}") for group in _ROTATIONS for name in _PLANNED)
    counts = (np.ravel(each[()])[0] for each in datasets if isinstance(each, h5py.Dataset) and each.size == 1)
    return next((int(count) for count in counts if isinstance(count, np.number) and 0 < count < 2**31), None)


def _angles(file: h5py.File, views: int, planned: int | None, warnings: list[str]) -> np.ndarray | None:
    """From exchange/theta; or else a list elsewhere; or else the start and the step or end of the rotation."""
    if isinstance(theta := file.get("exchange/theta"), h5py.Dataset):
        return angles_deg(theta, warnings)
    refuse_broken_link(file, "exchange/theta")
    if (theta := find_angles(file, (views,))) is not None:
        warnings.append(f"The file has no exchange/theta, so its angles were taken from {theta.name}.")
        return angles_deg(theta, warnings)
    for group in filter(None, map(file.get, _ROTATIONS)):
        start, step, end = (
            next((angles_deg(group[key], [])[0] for key in keys if isinstance(group.get(key), h5py.Dataset)), None)
            for keys in (_START, _STEP, _END)
        )
        if step or end or (start and end is not None):
            warnings.append(f"The file has no exchange/theta, so its angles were made from {group.name}.")
            span = None if end is None else end - (start or 0)
            # The step is often given by its size alone.
            step = np.copysign(step, span or step) if step else (span or 0) / max(max(planned or 0, views) - 1, 1)
            return (start or 0) + step * np.arange(views)
    return None


def _pixel_mm(file: h5py.File, axis: str) -> float | None:
    """At the sample. The APS gives it as the objective's resolution, in microns."""
    own = length_mm(file, f"{_INSTRUMENT}detector/actual_pixel_size_{axis}")
    others = (length_mm(file, f"{_INSTRUMENT}{group}objective/resolution", "um") for group in ("", "detection_system/"))
    return own or (next(filter(None, others), None) if axis == "x" else None)
