"""The JSON sidecar that BIDS puts beside an MR or PET image."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from hybrid_recon._version import __version__
from hybrid_recon.core.scan import Reconstruction

# DICOM's keywords, with BIDS's names. DICOM gives times in ms, and BIDS in s. Nothing names the patient.
_SAME = {
    "ManufacturerModelName": "ManufacturersModelName",
    **{
        key: key
        for key in ("Manufacturer", "MagneticFieldStrength", "ImagingFrequency", "ProtocolName", "SequenceName")
    },
    **{key: key for key in ("ScanningSequence", "MRAcquisitionType", "FlipAngle", "EchoTrainLength", "PixelBandwidth")},
    "SliceThickness": "SliceThickness",
    "DiffusionBValue": "DiffusionBValue",
    **{key: key for key in ("FrameRepetition", "FramePhase", "FrameSet", "FrameContrast")},  # our own
}
_TIMES = {"EchoTime": "EchoTime", "InversionTime": "InversionTime", "RepetitionTime": "RepetitionTimeExcitation"}
_PARAMETERS = ("iterations", "subsets", "beta", "gamma", "strength")
_JITTER = 0.01  # of the time between frames, up to which they count as evenly spaced


def sidecar(result: Reconstruction, record: Mapping[str, Any]) -> dict[str, Any]:
    """It has what is known, and nothing is made up for a field that BIDS requires."""
    return (_pet(result, record) if record["scan"]["kind"] == "pet" else _mr(result)) | {
        "ReconstructionMethod": f"{record['settings']['method']} of the bundle {record['bundle']}",
        "ConversionSoftware": "hybrid-recon",
        "ConversionSoftwareVersion": __version__,
    }


def _pet(result: Reconstruction, record: Mapping[str, Any]) -> dict[str, Any]:
    """Times are in seconds from time zero."""
    facts, scan, settings = result.acquisition, record["scan"], record["settings"]
    frames, corrected = facts.get("PerFrameFunctionalGroupsSequence", []), facts.get("CorrectedImage", ())
    tracer: Mapping[str, Any] = next(iter(facts.get("RadiopharmaceuticalInformationSequence", ())), {})

    def seconds(stamp: str) -> float:
        return (_moment(stamp) - _moment(facts["SeriesDate"] + facts["SeriesTime"])).total_seconds()

    starts = [seconds(frame["AcquisitionDate"] + frame["AcquisitionTime"]) for frame in frames]
    fields = {
        "Modality": "PT",
        "ManufacturersModelName": scan.get("scanner"),
        "Units": result.units or "arbitrary",
        "TracerName": tracer.get("Radiopharmaceutical"),
        "TracerRadionuclide": scan.get("radionuclide"),
        "TimeZero": scan.get("time_zero"),
        "ScanStart": min(starts, default=None),
        "FrameTimesStart": starts,
        "FrameDuration": [frame["ActualFrameDuration"] / 1000 for frame in frames if frame["ActualFrameDuration"]],
        "AcquisitionMode": "list mode" if "delayeds" in scan else "sinogram",
        "ImageDecayCorrected": "DECY" in corrected,
        "ImageDecayCorrectionTime": 0 if "DECY" in corrected else None,
        "DecayCorrectionFactor": [frame["DecayFactor"] for frame in frames if "DecayFactor" in frame],
        "ScatterFraction": [100 * frame[key] for frame in frames if (key := "ScatterFractionFactor") in frame],
        "AttenuationCorrection": "in the system model" if "ATTN" in corrected else "none",
        "ReconMethodName": settings["method"],
    }
    if "RadionuclideTotalDose" in tracer:
        fields |= {"InjectedRadioactivity": tracer["RadionuclideTotalDose"] / 1e6, "InjectedRadioactivityUnits": "MBq"}
        fields["InjectionStart"] = seconds(tracer["RadiopharmaceuticalStartDateTime"])
    if used := [name for name in _PARAMETERS if isinstance(settings.get(name), int | float)]:
        fields |= {"ReconMethodParameterLabels": used, "ReconMethodParameterUnits": ["none"] * len(used)}
        fields["ReconMethodParameterValues"] = [settings[name] for name in used]
    width = settings.get("filter_mm")
    fields |= {"ReconFilterType": "Gaussian", "ReconFilterSize": width} if width else {"ReconFilterType": "none"}
    return {name: value for name, value in fields.items() if value not in (None, "", [])}


def _moment(stamp: str) -> datetime:
    return datetime.strptime(stamp, "%Y%m%d%H%M%S.%f" if "." in stamp else "%Y%m%d%H%M%S")


def _mr(result: Reconstruction) -> dict[str, Any]:
    """A value that differs between the frames is a list."""
    facts = result.acquisition
    fields: dict[str, Any] = {"Modality": "MR"} | {name: facts[key] for key, name in _SAME.items() if key in facts}
    fields |= {name: np.divide(facts[key], 1000).round(9).tolist() for key, name in _TIMES.items() if key in facts}
    fields.setdefault("SliceThickness", round(result.grid.voxel_mm[2], 6))
    if result.grid.shape[2] > 1 and not result.grid.slice_affines:
        fields["SpacingBetweenSlices"] = round(result.grid.voxel_mm[2], 6)
    if "InPlanePhaseEncodingDirection" in facts:
        fields["PhaseEncodingAxis"] = "j"
    # In a series, BIDS means the time between volumes by RepetitionTime, and allows it only if that is constant.
    if (times := result.times()) is not None:
        fields["FrameTimesStart"] = times.tolist()
    if times is not None and (seconds := result.seconds_apart()) is not None:
        even = np.ptp(np.diff(times)) <= _JITTER * seconds if len(times) > 1 else True
        fields |= {"RepetitionTime": seconds} if even else {"VolumeTiming": times.tolist()}
    elif "RepetitionTimeExcitation" in fields:
        fields["RepetitionTime"] = fields["RepetitionTimeExcitation"]
    return fields
