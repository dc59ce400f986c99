"""The tags of a PET series."""

from collections.abc import Mapping
from typing import Any

from pydicom import Dataset, uid

from hybrid_recon.core.scan import Reconstruction


def pet_tags(
    result: Reconstruction, record: Mapping[str, Any], study: Mapping[str, Any], frame: int = 0
) -> dict[str, Any]:
    """Those of one frame. The result's `acquisition` has the tracer, the times and the corrections."""
    seconds, known = record["scan"].get("duration_s"), dict(result.acquisition)
    if frames := known.pop("PerFrameFunctionalGroupsSequence", None):
        known |= frames[frame]
    kind, count = known.get("SeriesType", ["STATIC"])[0], len(frames or ())
    known |= {
        "DYNAMIC": {"NumberOfTimeSlices": count},
        "GATED": {"NumberOfRRIntervals": 1, "NumberOfTimeSlots": count},
    }.get(kind, {})
    return {
        "SOPClassUID": uid.PositronEmissionTomographyImageStorage,
        "Modality": "PT",
        "ImageType": ["DERIVED", "PRIMARY"],
        "Units": "BQML" if result.units == "Bq/mL" else "PROPCNTS",
        "CountsSource": "EMISSION",
        "SeriesType": ["STATIC", "IMAGE"],
        "NumberOfSlices": result.grid.shape[2],
        "DecayCorrection": "NONE",
        "FrameReferenceTime": 0,
        "ActualFrameDuration": "" if seconds is None else min(round(1000 * seconds), 2**31 - 1),
        "AcquisitionDate": study["StudyDate"],
        "AcquisitionTime": study["StudyTime"],
        **dict.fromkeys(("CorrectedImage", "CollimatorType"), ""),
        "RadiopharmaceuticalInformationSequence": [],
        "PatientOrientationCodeSequence": [],
        "PatientGantryRelationshipCodeSequence": [],
        **{keyword: _encoded(value) for keyword, value in known.items()},
    }


def _encoded(value: Any) -> Any:
    """A mapping is an item of a sequence, and a decimal has at most 16 characters."""
    if isinstance(value, Mapping):
        item = Dataset()
        item.update({keyword: _encoded(each) for keyword, each in value.items()})
        return item
    if isinstance(value, list):
        return [_encoded(each) for each in value]
    return f"{value:.9g}" if isinstance(value, float) else value
