"""The JSON sidecar that BIDS puts beside an MR image."""

from collections.abc import Mapping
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
}
_TIMES = {"EchoTime": "EchoTime", "InversionTime": "InversionTime", "RepetitionTime": "RepetitionTimeExcitation"}
_JITTER = 0.01  # of the time between frames, up to which they count as evenly spaced


def sidecar(result: Reconstruction, record: Mapping[str, Any]) -> dict[str, Any]:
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
    return fields | {
        "ReconstructionMethod": f"{record['settings']['method']} of the bundle {record['bundle']}",
        "ConversionSoftware": "hybrid-recon",
        "ConversionSoftwareVersion": __version__,
    }
