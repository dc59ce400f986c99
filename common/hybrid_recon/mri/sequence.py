"""The pulse sequence, as a scan's summary shows it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_NAMES = {
    "RepetitionTime": "tr_ms",
    "EchoTime": "te_ms",
    "InversionTime": "ti_ms",
    "FlipAngle": "flip_angle_deg",
    "SliceThickness": "thickness_mm",
    "MagneticFieldStrength": "field_t",
}


def sequence_summary(acquisition: Mapping[str, Any]) -> dict[str, Any]:
    """Of facts under DICOM's keywords. One that varies is a list of its distinct values."""
    values = {name: np.unique(np.round(acquisition[key], 4)) for key, name in _NAMES.items() if key in acquisition}
    protocol = {"protocol": acquisition["ProtocolName"]} if "ProtocolName" in acquisition else {}
    return protocol | {name: each.squeeze().tolist() for name, each in values.items()}
