"""What an Interfile header, STIR's or Siemens', says beside the geometry: the tracer, times, position and energies."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.interfile import Interfile, scanner_to_patient
from hybrid_recon.pet.calibration.decay import Tracer
from hybrid_recon.pet.io.scanners import NamedScanner
from hybrid_recon.pet.scatter.model import ELECTRON_KEV

_LONGEST_S = 1e8  # STIR writes 1e9 for a frame that has no end.
_BED_START, _BED_END = (f"{end} horizontal bed position (mm)" for end in ("start", "end"))
_DATE, _TIME = "date (yyyy:mm:dd)", "time (hh:mm:ss GMT+00:00)"


def read_study(header: Interfile, named: NamedScanner, warnings: list[str]) -> dict[str, Any]:
    """The fields of `PetCounts` that these fill."""
    if header.word("imaging modality") not in ("", "pt", "pet", "unknown"):
        raise InputError(f"has the 'imaging modality' {header.text('imaging modality')}; only PET is read")
    _refuse_moving_bed(header)
    if (position := header.patient_position()) is None:
        warnings.append("The header gives no usual patient position, so the image lies along the scanner's axes.")
    elif header.word("patient orientation") in ("", "unknown"):
        warnings.append(f"The header gives no patient orientation, so it is {position.upper()}, as STIR assumes.")
    if (factor := positive(header, "calibration factor")) not in (None, 1):
        warnings.append(
            f"The header's calibration factor of {factor:g} is not applied, as in STIR. Only `calibration` gives Bq/mL."
        )
    resolution = positive(header, "energy resolution")
    if resolution is not None:
        resolution *= ((positive(header, "reference energy (in keV)") or ELECTRON_KEV) / ELECTRON_KEV) ** 0.5
    energy = {
        "low_kev": positive(header, "energy window lower level", "energy window lower level (keV)"),
        "high_kev": positive(header, "energy window upper level", "energy window upper level (keV)"),
        "resolution": resolution or named.energy_resolution,
    }
    return {
        "header": header,
        "patient_axes": header.patient_axes() or (1, 1, 1),
        "to_patient": None if position is None else scanner_to_patient(position),
        "tracer": _tracer(header, warnings),
        "bed_mm": header.number(_BED_START) if header.text(_BED_START) else None,
        "start_s": header.number("image relative start time (sec)", default=0),
        "energy": {name: value for name, value in energy.items() if value},
        "block": (
            int(positive(header, "number of crystals per block in axial direction") or named.block[0]),
            int(positive(header, "number of crystals per block in transaxial direction") or named.block[1]),
        ),
    }


def positive(header: Interfile, *keys: str) -> float | None:
    """STIR writes 0 or −1 for what it does not know."""
    value = header.number(*keys, default=0)
    return value if value > 0 else None


def declared_duration(header: Interfile) -> float | None:
    duration = positive(header, "image duration (sec)")
    return duration if duration is not None and duration < _LONGEST_S else None


def _refuse_moving_bed(header: Interfile) -> None:
    start = header.number(_BED_START, default=0)
    motion, end = header.word("horizontal bed translation"), header.number(_BED_END, default=start)
    if motion.startswith("continuous") or (motion != "stepped" and abs(end - start) > 1):
        raise InputError(
            f"was taken with a moving bed, from {start:g} to {end:g} mm, which is not modelled; only a bed that "
            "stands still at each position is"
        )


def _tracer(header: Interfile, warnings: list[str]) -> Tracer:
    name = header.text("radionuclide name", "isotope name") or ""
    clock, injected = _moment(header, "study"), _moment(header, "tracer injection")
    dose, uptake = positive(header, "tracer activity at time of injection (Bq)"), None
    if clock and injected:
        study, injection = (header.zone_minutes(f"{what} {_TIME}") for what in ("study", "tracer injection"))
        uptake = (clock - injected - timedelta(minutes=study - injection)).total_seconds()
    elif dose:
        warnings.append("The header's dose has no time that can be read, so it is not used; see `injected_mbq`.")
    positrons = positive(header, "radionuclide branching factor", "isotope branching factor")
    height_cm = positive(header, "patient height (cm)")
    return Tracer(
        name="" if name.lower() in ("unknown", "default") else name[:40],
        half_life_s=positive(header, "radionuclide halflife (sec)", "isotope gamma halflife (sec)"),
        injected_bq=None if uptake is None else dose,
        uptake_s=uptake,
        weight_kg=positive(header, "patient weight (kg)"),
        clock=clock,
        compound=header.text("radiopharmaceutical") or "",
        height_m=height_cm and height_cm / 100,
        stated_positrons=positrons if positrons and positrons <= 1 else None,
    )


def _moment(header: Interfile, what: str) -> datetime | None:
    date, time = header.text(f"{what} {_DATE}", f"{what} date"), header.text(f"{what} {_TIME}", f"{what} time")
    with suppress(ValueError, OverflowError):
        year, month, day, hour, minute, second = (
            int(number) for text in (date, time) for number in re.findall(r"\d+", text or "")[:3]
        )
        return datetime(year, month, day, hour, minute, second)
    return None
