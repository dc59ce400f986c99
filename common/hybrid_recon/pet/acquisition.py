"""What DICOM says of a PET scan, so that a viewer can work out SUV from the tags alone."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from typing import Any

from hybrid_recon.pet.calibration.decay import Tracer
from hybrid_recon.pet.gate import Gate
from hybrid_recon.pet.scan import PetScan

_NOMINAL_START = time(12)  # where the file has no clock. SUV needs only the differences of the times.
_LONGEST_MS = 2**31 - 1  # of DICOM's integers


def acquisition_of(frames: Sequence[PetScan], gates: Sequence[Gate] = ()) -> dict[str, Any]:
    """Sequences are lists of mappings. `PerFrameFunctionalGroupsSequence` has what differs between the frames.

    `gates` are what the frames are, if they do not follow one another in time.
    """
    scan, tracer = frames[0], frames[0].tracer
    zero = tracer.clock or datetime.combine(date.today(), _NOMINAL_START)
    tags: dict[str, Any] = {
        **scan.tags,
        **_moment("Series", zero),
        "SeriesType": ["DYNAMIC" if len(frames) > 1 and not gates else "STATIC", "IMAGE"],
        "CorrectedImage": list(scan.corrections) or "",
        "DecayCorrection": "NONE" if tracer.half_life_s is None else "START",
        "RadiopharmaceuticalInformationSequence": [_tracer(tracer, zero)] * bool(tracer.half_life_s or tracer.compound),
        "PerFrameFunctionalGroupsSequence": [_frame(frame, zero) for frame in frames],
    }
    if scan.scatter is not None:
        tags["ScatterCorrectionMethod"] = "single-scatter simulation, scaled to the tails"
    if phases := [gate.phase_s for gate in gates if gate.phase_s]:
        tags |= {"SeriesType": ["GATED", "IMAGE"], "BeatRejectionFlag": ""}
        for frame, (start, length) in zip(tags["PerFrameFunctionalGroupsSequence"], phases, strict=True):
            frame |= {"TriggerTime": 1000 * start, "FrameTime": 1000 * length}
    body = {"PatientWeight": tracer.weight_kg, "PatientSize": tracer.height_m}
    return tags | {keyword: value for keyword, value in body.items() if value}


def acquisition_of_beds(beds: Sequence[PetScan]) -> dict[str, Any]:
    """As one frame, from the start of the first to the end of the last."""
    first = min(beds, key=lambda bed: bed.start_s)
    seconds = max(bed.start_s + (bed.duration_s or 0) for bed in beds) - first.start_s
    tags = acquisition_of([replace(first, duration_s=seconds, facts={})])
    tags["PerFrameFunctionalGroupsSequence"][0].pop("ScatterFractionFactor", None)
    return tags | {"SeriesType": ["WHOLE BODY", "IMAGE"]}


def _tracer(tracer: Tracer, zero: datetime) -> dict[str, Any]:
    tags: dict[str, Any] = {
        "Radiopharmaceutical": re.sub(r"[\\\x00-\x1f]", " ", tracer.compound)[:64] or None,
        "RadionuclideHalfLife": tracer.half_life_s,
        "RadionuclidePositronFraction": tracer.positrons,
        "RadionuclideCodeSequence": [],
    }
    if (nuclide := tracer.nuclide) is not None:
        code = {"CodeValue": nuclide.code, "CodingSchemeDesignator": "SCT"}
        code["CodeMeaning"] = f"^{nuclide.mass}^{nuclide.element}"
        tags["RadionuclideCodeSequence"] = [code] * bool(nuclide.code)
    if tracer.injected_bq is not None:
        injected = _after(zero, -(tracer.uptake_s or 0))
        tags["RadionuclideTotalDose"] = tracer.injected_bq
        tags["RadiopharmaceuticalStartTime"] = _clock(injected)
        tags["RadiopharmaceuticalStartDateTime"] = f"{injected:%Y%m%d}{_clock(injected)}"
    return {keyword: value for keyword, value in tags.items() if value is not None}


def _frame(scan: PetScan, zero: datetime) -> dict[str, Any]:
    tracer, duration = scan.tracer, scan.duration_s
    tags = _moment("Acquisition", _after(zero, scan.start_s))
    tags["ActualFrameDuration"] = "" if duration is None else min(round(1000 * duration), _LONGEST_MS)
    # The time at which the activity was at its mean.
    typical = scan.start_s + (duration or 0) / 2
    if tracer.half_life_s is not None:
        # A gate's decays are spread over more than its own duration.
        surviving = 1 / (scan.facts.get("decay_correction") or 1 / tracer.surviving(scan.start_s, duration))
        tags["DecayFactor"], typical = 1 / surviving, -tracer.half_life_s * math.log2(surviving) + 0.0
    if scan.scatter is not None:
        tags["ScatterFractionFactor"] = scan.scatter.fraction
    return tags | {"FrameReferenceTime": 1000 * typical}


def _after(moment: datetime, seconds: float) -> datetime:
    """Within the years that DICOM's dates have."""
    earliest, latest = ((datetime(year, 1, 1) - moment).total_seconds() for year in (1000, 2999))
    return moment + timedelta(seconds=min(max(seconds, earliest), latest))


def _moment(name: str, moment: datetime) -> dict[str, Any]:
    return {f"{name}Date": f"{moment:%Y%m%d}", f"{name}Time": _clock(moment)}


def _clock(moment: datetime) -> str:
    return f"{moment:%H%M%S.%f}".removesuffix(".000000")
