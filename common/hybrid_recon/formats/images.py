"""Image files: NIfTI, MetaImage, NRRD and DICOM series in; NIfTI out."""

import re
from pathlib import Path
from typing import Any, BinaryIO

import nibabel
import numpy as np

from hybrid_recon.core.scratch import copied
from hybrid_recon.errors import InputError
from hybrid_recon.formats.compression import gzipped
from hybrid_recon.formats.files import check_size, reading, suffix_of

IMAGE_SUFFIXES = (".nii", ".nii.gz", ".mha", ".mhd", ".nrrd", ".nhdr")
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def is_dicom(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def read_image(path: Path) -> np.ndarray:
    """The voxels of an image file or of a folder with a DICOM series, slowest axis first: (..., z, y, x)."""
    with reading(path, "an image"):
        if suffix_of(path) in (".nii", ".nii.gz"):
            image = nibabel.load(path)
            assert isinstance(image, nibabel.Nifti1Pair)
            check_size(image.shape, image.get_data_dtype().itemsize)
            return np.asarray(image.dataobj).T
        return _read_with_itk(path)


def _read_with_itk(path: Path) -> np.ndarray:
    import itk  # Slow to import, and most runs never need it.

    return itk.array_from_image(
        _read_series(path) if path.is_dir() else itk.imread(str(path), imageio=_itk_header(path))
    )


def _read_series(folder: Path) -> Any:
    import itk

    finder = itk.GDCMSeriesFileNames.New()
    finder.SetDirectory(str(folder))
    series = finder.GetSeriesUIDs()
    if len(series) != 1:
        raise InputError(f"holds {len(series)} DICOM series; give each series a folder of its own")
    return itk.imread(list(finder.GetFileNames(series[0])), itk.F)


def read_affine(path: Path) -> np.ndarray:
    """The 4 × 4 matrix from a voxel's (x, y, z, 1) to LPS millimetres, from the header of what `read_image` reads."""
    with reading(path, "an image"):
        if suffix_of(path) in (".nii", ".nii.gz"):
            image = nibabel.load(path)
            assert isinstance(image, nibabel.Nifti1Pair)
            return LPS_TO_RAS @ image.affine
        if path.is_dir():
            series, affine = _read_series(path), np.eye(4)
            affine[:3, :3] = np.asarray(series.GetDirection()) * np.array(series.GetSpacing())
            affine[:3, 3] = tuple(series.GetOrigin())
            return affine
        if suffix_of(path) not in IMAGE_SUFFIXES:
            raise InputError("has no header that places its pixels; use MetaImage, NRRD or NIfTI")
        header, affine = _itk_header(path), np.eye(4)
        for axis in range(count := min(header.GetNumberOfDimensions(), 3)):
            affine[:count, axis] = np.array(header.GetDirection(axis))[:count] * header.GetSpacing(axis)
            affine[axis, 3] = header.GetOrigin(axis)
        return affine


def read_spacing(path: Path) -> tuple[float, float, float]:
    """The voxels' size in mm along x, y and z, of what `read_image` reads."""
    x, y, z = np.linalg.norm(read_affine(path)[:3, :3], axis=0)
    return float(x), float(y), float(z)


def _itk_header(path: Path) -> Any:
    import itk

    formats = {".mha": "MetaImageIO", ".mhd": "MetaImageIO", ".nrrd": "NrrdImageIO", ".nhdr": "NrrdImageIO"}
    if suffix_of(path) in (".mha", ".mhd"):
        _refuse_decimal_commas(path)
    header: Any = getattr(itk, formats.get(suffix_of(path), "GDCMImageIO")).New()
    header.SetFileName(str(path))
    header.ReadImageInformation()
    check_size([header.GetDimensions(axis) for axis in range(header.GetNumberOfDimensions())], 8)
    return header


def _refuse_decimal_commas(path: Path) -> None:
    """ITK reads a MetaImage's numbers itself, and stops at a comma."""
    with path.open("rb") as file:
        header = file.read(2**16).partition(b"ElementDataFile")[0].decode("ascii", "replace")
    if found := re.search(r"(?m)^(Element(Spacing|Size)|Offset|Origin|Position|TransformMatrix) *=.*,", header):
        raise InputError(f"its {found[1]} has a comma; write decimals with a point, and part the numbers with spaces")


def write_nifti(path: Path, image: np.ndarray, affine: np.ndarray) -> None:
    """Writes ([frame,] z, y, x) as float32. `affine` takes a voxel's (x, y, z, 1) to LPS millimetres."""
    nibabel.save(_as_nifti(image, affine, None), path)


def stream_nifti(file: BinaryIO, image: np.ndarray, affine: np.ndarray, frame_seconds: float | None) -> None:
    """The same, compressed, into an open file. No copy of the image is made."""
    with gzipped(file) as compressed:
        _as_nifti(image, affine, frame_seconds).to_stream(compressed)


def _as_nifti(image: np.ndarray, affine: np.ndarray, frame_seconds: float | None) -> nibabel.Nifti1Image:
    to_ras = LPS_TO_RAS @ affine
    image = np.asarray(image)
    nifti = nibabel.Nifti1Image((image if image.dtype == np.float32 else copied(image, np.float32)).T, to_ras)
    nifti.set_qform(to_ras, "scanner")
    nifti.set_sform(to_ras, "scanner")
    nifti.header.set_xyzt_units("mm", None if frame_seconds is None else "sec")
    if frame_seconds is not None:
        nifti.header["pixdim"][4] = frame_seconds
    return nifti
