"""Zeiss Xradia `.txrm`: an OLE compound file with a stream for each frame. The directions are those of CIL's reader."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.core.accounts import Account
from hybrid_recon.ct.corrections.axis import AxisRequest
from hybrid_recon.ct.io.frames import Frames
from hybrid_recon.ct.io.recording import Recording, RecordingReader, ReferenceFrames, unused
from hybrid_recon.errors import InputError
from hybrid_recon.formats.compound import CompoundFile
from hybrid_recon.formats.files import check_size, reading, suffix_of
from hybrid_recon.formats.stacks import MAX_FILES
from hybrid_recon.formats.tensors import IMAGE_NOT_RAW

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE, _TOMOGRAPHY = 1, 0
_FRAMES_A_FOLDER = 100


class ZeissReader(RecordingReader):
    def recognises(self, path: Path) -> bool:
        return suffix_of(path) in (".txrm", ".txm") and path.is_file()

    def stands_alone(self, path: Path) -> bool:
        return suffix_of(path) == ".txrm"

    def open(self, path: Path, key: str | None = None) -> Recording:
        if suffix_of(path) == ".txm":
            raise InputError(IMAGE_NOT_RAW)
        with reading(path, "a Zeiss txrm file"):
            return _recording(CompoundFile(path))


class _Streams:
    """Frames as (frame, row, column)."""

    def __init__(self, file: CompoundFile, names: Sequence[str], size: tuple[int, int], kind: int) -> None:
        if kind not in _TYPES:
            raise InputError(f"has pixels of the type {kind}, which is not known")
        self._file, self._names, self.shape, self.dtype = file, names, (len(names), *size), np.dtype(_TYPES[kind])
        check_size(size, self.dtype.itemsize)
        for name in names:
            if file.size(name) < size[0] * size[1] * self.dtype.itemsize:
                raise InputError(f"its {name} is missing, or is too short for {size[1]} x {size[0]} pixels")

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        (first, stop, _), line = index[1].indices(self.shape[1]), self.shape[2] * self.dtype.itemsize
        parts = [self._file.read(name, first * line, (stop - first) * line) for name in self._names[index[0]]]
        return np.frombuffer(b"".join(parts), self.dtype).reshape(len(parts), -1, self.shape[2])[..., index[2]]


def _frame_name(view: int) -> str:
    return f"ImageData{view // _FRAMES_A_FOLDER + 1}/Image{view + 1}"


def _recording(file: CompoundFile) -> Recording:
    def numbers(name: str, kind: str = "<f4", count: int = 1, default: float | None = None) -> np.ndarray:
        if file.size(name) >= 4 * count:
            return np.nan_to_num(np.frombuffer(file.read(name, 0, 4 * count), kind), posinf=0, neginf=0).astype(float)
        if default is None:
            raise InputError(f"its {name} is missing, or has fewer than {count} values")
        return np.full(count, default)

    def whole(name: str, default: int | None = None) -> int:
        return int(numbers(name, "<i4", 1, default)[0])

    if whole("ImageInfo/AcquisitionMode", _TOMOGRAPHY) != _TOMOGRAPHY:
        raise InputError("its AcquisitionMode is not that of a tomography, so it holds no projections")
    planned = whole("ImageInfo/NoOfImages")
    views, size = (
        min(planned, whole("ImageInfo/ImagesTaken", planned)),
        (whole("ImageInfo/ImageHeight"), whole("ImageInfo/ImageWidth")),
    )
    if not 0 < views <= MAX_FILES:
        raise InputError(f"declares {views} frames; the limits are 1 and {MAX_FILES:,}")
    names = [_frame_name(view) for view in range(views)]
    data, assumed, accounts = Frames(_Streams(file, names, size, whole("ImageInfo/DataType"))), {}, []
    held = views
    while file.size(_frame_name(held)):
        held += 1
    account = Account("views", held, planned, max(planned - held, 0), range(held, planned))
    group, flats = "MultiReferenceData", list[str]()
    while file.size(name := f"{group}/Image{len(flats) + 1}"):
        flats.append(name)
    if not flats and file.size("ReferenceData/Image"):
        group, flats = "ReferenceData", ["ReferenceData/Image"]
    photons: ReferenceFrames | str = "auto"
    if flats and not whole("ImageInfo/OriginalDataRefCorrected", 0):
        photons = ReferenceFrames(Frames(_Streams(file, flats, size, whole(f"{group}/DataType"))), stack=True)
    elif flats:
        accounts.append(unused("flats", len(flats), "already applied by the scanner"))
    else:
        assumed["photons"] = "The file has no reference image, so its brightest parts were taken as the open beam."
    pixel = float(numbers("ImageInfo/PixelSize")[0]) / 1000  # at the axis
    geometry: dict[str, Any] = {"beam": "parallel", "column_mm": pixel, "row_mm": pixel}
    if whole("ImageInfo/XrayGeometry", _CONE) == _CONE:
        source, behind = (np.abs(numbers(f"ImageInfo/{end}toRADistance", count=views)) for end in "SD")
        if not source.min() > 0 or np.ptp(source) > 0.01 * source.min():
            raise InputError("its source does not keep one distance from the axis")
        near, far = float(source.mean()), float((source + behind).mean())
        pitch = pixel * far / near
        geometry = {
            "beam": "cone",
            "source_to_center_mm": near,
            "source_to_detector_mm": far,
            "column_mm": pitch,
            "row_mm": pitch,
        }
    shifts = np.stack([numbers(f"Alignment/{axis}-Shifts", count=views, default=0) for axis in "YX"], 1)
    return Recording(
        data,
        -numbers("ImageInfo/Angles", count=views),
        geometry,
        photons,
        values="counts",
        axis=AxisRequest("sought", None, may_reverse=True),
        shifts=shifts if shifts.any() else None,
        assumed=assumed,
        views=account.without("past the header's count", held - views),
        accounts=tuple(accounts),
    )
