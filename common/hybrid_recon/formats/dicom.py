"""Results as DICOM: a series of CT, MR or PET images for each volume."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from io import BytesIO
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from hybrid_recon._version import __version__
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.formats.dicom_mr import mr_tags
from hybrid_recon.formats.dicom_pet import pet_tags

_NOTICE = "Research reconstruction. Not for diagnosis."
_FIRST_SERIES_NUMBER = 9001
# These must be present, and may be empty.
_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition", "Laterality", "StudyDate"),
    *("StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName", "PositionReferenceIndicator"),
)


def dicom_files(
    result: Reconstruction, record: Mapping[str, Any], identity: Mapping[str, str]
) -> Iterator[tuple[str, bytes]]:
    """Each slice's file, with its relative name. Frames, phases, energies and maps each get a folder.

    Each folder is a series, but the frames of a dynamic or gated PET scan are one.
    """
    now, kind = datetime.now(), record["scan"]["kind"]
    study: dict[str, Any] = {
        **dict.fromkeys(_UNKNOWN, ""),
        "StudyInstanceUID": uid.generate_uid(None),
        "FrameOfReferenceUID": uid.generate_uid(None),
        **identity,
        "SpecificCharacterSet": "ISO_IR 192",
        "Manufacturer": "hybrid-recon",
        "SoftwareVersions": __version__,
        "DerivationDescription": f"{record['settings']['method']} of the bundle {record['bundle']}. {_NOTICE}",
        "ImageComments": _NOTICE,
        **dict.fromkeys(("SeriesDate", "ContentDate"), f"{now:%Y%m%d}"),
        **dict.fromkeys(("SeriesTime", "ContentTime"), f"{now:%H%M%S}"),
    }
    frames = result.image.numpy().reshape(-1, *result.grid.shape[::-1])
    word = "energy" if kind == "ct" else "frame"
    volumes = {
        f"{word}_{number:03d}" if len(frames) > 1 else "": (frame, result.units) for number, frame in enumerate(frames)
    }
    # A viewer works out SUV from the image in Bq/mL.
    volumes |= {name: (image.numpy(), result.map_units) for name, image in result.maps.items() if kind != "pet"}
    if result.phase is not None:
        phases = result.phase.numpy().reshape(frames.shape)
        volumes |= {f"phase_{name}".rstrip("_"): (phase, "rad") for name, phase in zip(volumes, phases, strict=True)}
    together = kind == "pet" and result.acquisition.get("SeriesType", [""])[0] in ("DYNAMIC", "GATED")
    shared_uid = uid.generate_uid(None)
    for number, (name, (volume, units)) in enumerate(volumes.items()):
        series = study | {
            "SeriesInstanceUID": shared_uid if together else uid.generate_uid(None),
            "SeriesNumber": _FIRST_SERIES_NUMBER + (0 if together else number),
            "SeriesDescription": " ".join(
                filter(None, ["NOT FOR DIAGNOSIS", record["settings"]["method"], "" if together else name, units])
            )[:64],
        }
        series |= (
            _ct(units)
            if kind == "ct"
            else pet_tags(result, record, study, number)
            if kind == "pet"
            else mr_tags(result, number % len(frames), phase=number >= len(frames))
        )
        series.pop("PatientPosition" if kind == "pet" else "", None)
        for index, content in enumerate(_slices(volume, result.grid, series, number * len(volume) * together)):
            yield f"{name}/{index:04d}.dcm".lstrip("/"), content


def _ct(units: str) -> dict[str, Any]:
    return {
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
        "RescaleType": {"HU": "HU", "mg/mL": "MGML"}.get(units, "US"),
        "KVP": "",
        "AcquisitionNumber": "",
    }


def _slices(volume: np.ndarray, grid: ImageGrid, series: Mapping[str, Any], before: int) -> Iterator[bytes]:
    """With 16 bits over the volume's own range. The series has so many images `before` these."""
    signed, (dx, dy, dz) = bool(volume.min() < 0), grid.voxel_mm
    slope = _decimal(1.0001 * float(abs(volume).max()) / (32767 if signed else 65535) or 1.0)
    low, high = np.quantile(volume[:, ::2, ::2], [0, 0.999])
    centre, width = (40, 400) if series.get("RescaleType") == "HU" else ((low + high) / 2, (high - low) or 1)
    tags: dict[Any, Any] = {
        "SliceThickness": _decimal(dz),
        **series,
        "PixelSpacing": [_decimal(dy), _decimal(dx)],
        "Rows": volume.shape[1],
        "Columns": volume.shape[2],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": int(signed),
        "RescaleIntercept": "0",
        "RescaleSlope": slope,
        "WindowCenter": _decimal(centre),
        "WindowWidth": _decimal(width),
        # The usual function allows no window narrower than 1.
        **({"VOILUTFunction": "LINEAR_EXACT"} if width < 100 else {}),
    }
    dataset = Dataset()
    dataset.update(tags)
    for index, plane in enumerate(volume):
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.SOPInstanceUID, dataset.InstanceNumber = uid.generate_uid(None), before + index + 1
        if dataset.Modality == "PT":
            dataset.ImageIndex = min(before + index + 1, 2**16 - 1)  # It has 16 bits.
        affine, z = (grid.slice_affines[index], 0) if grid.slice_affines else (grid.affine, index)
        dataset.ImageOrientationPatient = [_decimal(value) for value in (affine[:3, :2] / [dx, dy]).T.ravel().round(9)]
        dataset.ImagePositionPatient = [_decimal(value) for value in (affine @ [0, 0, z, 1])[:3]]
        dataset.PixelData = np.rint(plane.astype(float) / float(slope)).astype("<i2" if signed else "<u2").tobytes()
        dataset.save_as(file := BytesIO(), enforce_file_format=True)
        yield file.getvalue()


def _decimal(value: float) -> str:
    """DICOM allows 16 characters."""
    return f"{value:.9g}"
