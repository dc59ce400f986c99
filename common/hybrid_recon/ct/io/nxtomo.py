"""NXtomo, the NeXus layout of tomography: one stack of frames, and an `image_key` that says what each one is."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_recon.core.accounts import Account
from hybrid_recon.ct.io.frames import Frames
from hybrid_recon.ct.io.nexus_turns import flips_of
from hybrid_recon.ct.io.recording import Recording, RecordingReader, ReferenceFrames
from hybrid_recon.ct.io.units import NO_ANGLES, NO_PIXEL_SIZE, angles_deg, find_angles, length_mm
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.hdf5 import Hdf5Array, dataset_at, is_hdf5, linked_files, open_hdf5, refuse_broken_link

_ALIGNMENT, _PROJECTION, _FLAT, _DARK, _INVALID = -1, 0, 1, 2, 3
_LEAST_MAGNIFICATION = 1.05  # Below this the beam is taken as parallel, as a synchrotron's is.


class NxTomoReader(RecordingReader):
    """Beamlines also write `image_key` into NeXus files that name no definition, so that is what it goes by."""

    def recognises(self, path: Path) -> bool:
        if not is_hdf5(path):
            return False
        with open_hdf5(path) as file:
            return bool(_detectors(file))

    def open(self, path: Path, key: str | None = None) -> Recording:
        with open_hdf5(path) as file:
            detectors = _detectors(file)
            if key is not None:
                detectors = {entry: name for entry, name in detectors.items() if entry.strip("/") == key.strip("/")}
            if len(detectors) != 1:
                entries = ", ".join(_detectors(file))
                raise InputError(f"holds the scans {entries}; name one in a description, as `data: {path.name}:ENTRY`")
            return _recording(path, file, *detectors.popitem())

    def companions(self, path: Path) -> list[Path]:
        with open_hdf5(path) as file:
            names = [f"{detector}/{name}" for detector in _detectors(file).values() for name in ("data", "image_key")]
            for entry in _detectors(file):
                file[entry].visit_links(lambda name, entry=entry: names.append(f"{entry}/{name}"))
        return sorted(set(linked_files(path, names)))


def _groups(file: h5py.File, parent: str) -> list[str]:
    """By the paths that lead to them, which a link's own name is not."""
    group = file.get(parent or "/")
    names = group if isinstance(group, h5py.Group) else ()
    return [f"{parent}/{name}" for name in names if isinstance(group.get(name), h5py.Group)]


def _detectors(file: h5py.File) -> dict[str, str]:
    """The path of each scan's detector, by its entry's. An entry with an NXtomo subentry is that one."""
    found = {}
    for top in _groups(file, ""):
        for entry in [*(each for each in _groups(file, top) if "definition" in file[each]), top]:
            places = [*_groups(file, f"{entry}/instrument"), f"{entry}/data"]
            if keyed := [place for place in places if f"{place}/image_key" in file]:
                # Other devices of a beamline may carry an image_key too.
                found[entry] = max(keyed, key=lambda place: getattr(file[place].get("data"), "size", 0))
                break
    return found


def _recording(path: Path, file: h5py.File, entry_name: str, detector_name: str) -> Recording:
    entry, detector = file[entry_name], file[detector_name]
    holder = detector_name if detector.get("data", getlink=True) is not None else f"{entry_name}/data"
    frames = Frames(Hdf5Array(path, f"{holder}/data"))
    if len(frames.stored.shape) != 3:
        raise InputError(f"its data has the shape {frames.stored.shape}, not (frame, row, column)")
    # The ESRF marks the frames that it takes for alignment with −1, and only here.
    keys = detector.get("image_key_control") or dataset_at(detector, "image_key")
    check_size(keys.shape, 8)
    keys, warnings, assumed = np.ravel(keys[()]), list[str](), {}
    if len(keys) != frames.shape[1]:
        raise InputError(f"has {len(keys)} values of image_key for {frames.shape[1]} frames")
    views, flats, darks = (np.flatnonzero(keys == kind) for kind in (_PROJECTION, _FLAT, _DARK))
    if (data := frames.only(views)) is None:
        raise InputError("has no projections: no frame's image_key is 0")
    account = Account("views", len(keys) - len(flats) - len(darks))
    account = account.without("taken for alignment", int((keys == _ALIGNMENT).sum()), warns=False)
    account = account.without("marked invalid", np.flatnonzero(keys == _INVALID))
    account = account.without(
        "of an unknown image_key", np.flatnonzero(~np.isin(keys, range(_ALIGNMENT, _INVALID + 1)))
    )
    names = ("sample/rotation_angle", "data/rotation_angle")
    stated = [entry.get(name) for name in names]
    for name in () if any(stated) else names:
        refuse_broken_link(entry, name)
    rotation = next(filter(None, stated), None) or find_angles(entry, (len(keys), len(views)))
    if rotation is None:
        angles = np.arange(len(views)) * 180 / len(views)
        assumed["angles_deg"] = NO_ANGLES
    else:
        angles = angles_deg(rotation, warnings)
        angles = angles[views] if len(angles) == len(keys) else angles
    geometry = _geometry(entry, detector)
    if "column_mm" not in geometry:
        geometry |= {"column_mm": 1.0, "row_mm": 1.0}
        assumed["column_mm"] = NO_PIXEL_SIZE
    for axis in "xyz":
        moves = entry.get(f"sample/{axis}_translation")
        if isinstance(moves, h5py.Dataset) and moves.shape == keys.shape and (span := np.ptp(moves[()][views])):
            unit = length_mm(entry, f"sample/{axis}_translation", "mm", of=span)
            if unit is not None and unit > geometry["column_mm"]:
                warnings.append(f"The sample moves by {unit:.3g} mm in {axis} during the scan, which is not modelled.")
    flat_frames, dark_frames = frames.only(flats), frames.only(darks)
    return Recording(
        data,
        angles,
        geometry,
        ReferenceFrames(flat_frames, True, flats) if flat_frames else None,
        ReferenceFrames(dark_frames, True) if dark_frames else None,
        values="counts" if len(flats) else None,
        flipped=flips_of(entry, detector, warnings),
        warnings=warnings,
        assumed=assumed,
        views=account,
    )


def _geometry(entry: h5py.Group, detector: h5py.Group) -> dict[str, Any]:
    """A cone only if the file has the source's distance, and that magnifies."""
    geometry: dict[str, Any] = {"beam": "parallel"}
    source, behind = length_mm(entry, "instrument/source/distance", "m"), length_mm(detector, "distance")
    cone = source and behind and (source + behind) / source > _LEAST_MAGNIFICATION
    places = (
        [(detector, "{}_pixel_size")]
        if cone
        else [(entry, "sample/{}_pixel_size"), (detector, "real_{}_pixel_size"), (detector, "{}_pixel_size")]
    )
    wide, tall = (
        next(filter(None, (length_mm(group, name.format(axis)) for group, name in places)), None) for axis in "xy"
    )
    if wide:
        geometry |= {"column_mm": wide, "row_mm": tall or wide}
        if cone and source and behind:
            geometry |= {"beam": "cone", "source_to_center_mm": source, "source_to_detector_mm": source + behind}
    return geometry
