"""The tags of an MR series."""

from typing import Any

import numpy as np
from pydicom import datadict, uid

from hybrid_recon.core.scan import Reconstruction

_KEYWORDS = (
    *("RepetitionTime", "EchoTime", "InversionTime", "FlipAngle", "EchoNumbers", "EchoTrainLength", "PixelBandwidth"),
    *("MagneticFieldStrength", "ImagingFrequency", "MRAcquisitionType", "InPlanePhaseEncodingDirection"),
    *("ProtocolName", "SequenceName", "SliceThickness", "DiffusionBValue"),
)
_LONGEST = {"SH": 16, "LO": 64, "CS": 16}


def mr_tags(result: Reconstruction, frame: int, phase: bool) -> dict[str, Any]:
    """Of one frame's magnitude, or of its `phase`."""
    facts = {key: value[frame] if isinstance(value, list) else value for key, value in result.acquisition.items()}
    sequence = facts.get("ScanningSequence", "RM").split("\\")
    tags: dict[str, Any] = {
        "SOPClassUID": uid.MRImageStorage,
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", "PHASE MAP" if phase else "OTHER"],
        # An inversion time is allowed only in an inversion recovery.
        "ScanningSequence": [*(name for name in sequence if name != "IR"), *["IR"] * ("InversionTime" in facts)]
        or "RM",
        "SequenceVariant": "NONE",
        **dict.fromkeys(("ScanOptions", "MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength"), ""),
        **{keyword: _in_form(keyword, facts[keyword]) for keyword in _KEYWORDS if keyword in facts},
    }
    if result.grid.shape[2] > 1 and not result.grid.slice_affines:
        tags["SpacingBetweenSlices"] = _in_form("SpacingBetweenSlices", result.grid.voxel_mm[2])
    if (times := result.times()) is not None:
        tags |= {"TemporalPositionIdentifier": frame + 1, "NumberOfTemporalPositions": len(times)}
        tags["AcquisitionTime"] = _clock(facts.get("StudyTime", ""), times[frame] - times[0])
    if (seconds := result.seconds_apart()) is not None:
        tags["TemporalResolution"] = _in_form("TemporalResolution", 1000 * seconds)
    return tags


def _in_form(keyword: str, value: Any) -> Any:
    kind = datadict.dictionary_VR(keyword)
    if kind in _LONGEST:
        text = "".join(letter for letter in value if letter.isprintable() and letter != "\\")
        return text.encode()[: _LONGEST[kind]].decode(errors="ignore")
    return f"{value:.9g}" if kind == "DS" else int(np.clip(value, 0, 2**31 - 1)) if kind == "IS" else float(value)


def _clock(start: str, seconds: float) -> str:
    """HHMMSS.FFFFFF, that long after `start`, or after midnight."""
    hours, minutes, rest = (int(start[at : at + 2] or 0) for at in (0, 2, 4))
    whole, micro = divmod(round(1e6 * (3600 * hours + 60 * minutes + rest + seconds)), 10**6)
    return f"{whole // 3600 % 24:02d}{whole // 60 % 60:02d}{whole % 60:02d}.{micro:06d}"
