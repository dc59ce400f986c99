"""A folder of DICOM slices as one volume, with each slice at its own position."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size, reading
from hybrid_recon.formats.images import is_dicom, read_image

_SAME_PLACE_MM = 0.01
_EVEN = 0.1  # of the spacing; headers round their positions
_MISSING = 1.5  # A step of so many times the usual one, and more than the slices' thickness, has lost a slice.


@dataclass(frozen=True)
class Slices:
    """Float32 (z, y, x), on even steps.

    Attributes:
        affine: from a voxel's (x, y, z, 1) to LPS millimetres. It is sheared if the gantry was tilted.
        gaps: (gap, 2), the z index of the slices on either side of each run of missing ones, which is interpolated.
        header: of the first slice.
    """

    volume: np.ndarray
    affine: np.ndarray
    gaps: np.ndarray
    header: pydicom.Dataset


def read_slices(folder: Path) -> Slices | None:
    """None unless the folder has several files of one placed slice each. Scouts and repeated files are left out."""
    with reading(folder, "a DICOM series"):
        if len(headers := _headers(folder)) < 2:
            return None
        first = next(iter(headers.values()))
        axes = np.array(first.ImageOrientationPatient, float).reshape(2, 3)
        normal = np.cross(*axes)
        files = sorted(headers, key=lambda file: np.array(headers[file].ImagePositionPatient, float) @ normal)
        places = np.array([headers[file].ImagePositionPatient for file in files], float)
        steps = np.diff(heights := (places - places[0]) @ normal)
        if not steps.min() > _SAME_PLACE_MM:
            raise InputError("has several slices at one position; give one phase or echo in a folder of its own")
        usual = float(np.median(steps))
        even = abs(heights - np.linspace(0, heights[-1], len(files))).max() <= _EVEN * usual
        count = len(files) if even else round(heights[-1] / max(steps.min(), usual / 4)) + 1
        check_size((count, first.Rows, first.Columns), 12)
        volume, indices = np.stack([_pixels(file) for file in files]), heights / heights[-1] * (count - 1)
        affine = np.eye(4)
        affine[:3, :2] = axes.T * np.array(first.PixelSpacing, float)[::-1]
        affine[:3, 2], affine[:3, 3] = (places[-1] - places[0]) / (count - 1), places[0]
        thickness = np.array([float(headers[file].get("SliceThickness") or 0) for file in files])
        lost = np.flatnonzero(steps > _MISSING * np.maximum(np.maximum(thickness[1:], thickness[:-1]), usual))
        gaps = np.stack([indices[lost], indices[lost + 1]], 1)
        return Slices(volume if even else _on_even_steps(volume, indices, count), affine, gaps, headers[files[0]])


def _headers(folder: Path) -> dict[Path, pydicom.Dataset]:
    files = (file for file in sorted(folder.iterdir()) if not file.name.startswith("._") and is_dicom(file))
    found: dict[object, tuple[Path, pydicom.Dataset]] = {}
    for file in files:
        header = pydicom.dcmread(file, stop_before_pixels=True)
        if "ImagePositionPatient" in header and "LOCALIZER" not in (header.get("ImageType") or ()):
            found.setdefault(header.get("SOPInstanceUID") or file, (file, header))
    headers = dict(found.values())
    if len(series := {header.get("SeriesInstanceUID") for header in headers.values()}) > 1:
        raise InputError(f"holds {len(series)} DICOM series; give each series a folder of its own")
    for keyword in ("Rows", "Columns", "PixelSpacing", "ImageOrientationPatient"):
        if any(header.get(keyword) is None for header in headers.values()):
            raise InputError(f"has a slice without {keyword}")
        if headers and np.ptp(np.array([header.get(keyword) for header in headers.values()], float), 0).max() > 1e-3:
            raise InputError(f"has slices that differ in {keyword}")
    return headers


def _pixels(file: Path) -> np.ndarray:
    with reading(file, "a DICOM image"):
        image = pydicom.dcmread(file)
        if image.file_meta.TransferSyntaxUID.is_compressed:  # ITK has the decoders, and rescales.
            values = read_image(file).astype(np.float32)
        else:
            slope, intercept = float(image.get("RescaleSlope") or 1), float(image.get("RescaleIntercept") or 0)
            values = image.pixel_array.astype(np.float32) * slope + intercept
        if values.size != image.Rows * image.Columns:
            raise InputError("holds several frames or colours, where one slice is wanted")
        return values.reshape(image.Rows, image.Columns)


def _on_even_steps(volume: np.ndarray, indices: np.ndarray, count: int) -> np.ndarray:
    at = np.interp(np.arange(count), indices, np.arange(len(volume)))
    below = np.minimum(at.astype(int), len(volume) - 2)
    share = (at - below).astype(np.float32)[:, None, None]
    return volume[below] * (1 - share) + volume[below + 1] * share
