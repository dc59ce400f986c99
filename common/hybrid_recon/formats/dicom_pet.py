"""The tags of a PET series."""

from collections.abc import Mapping
from typing import Any

from pydicom import uid

from hybrid_recon.core.scan import Reconstruction


def pet_tags(result: Reconstruction, record: Mapping[str, Any], study: Mapping[str, Any]) -> dict[str, Any]:
    seconds = record["scan"].get("duration_s")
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
    }
