"""The header and time blocks of a PETSIRD file, read once."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import petsird

from hybrid_recon.errors import InputError
from hybrid_recon.pet.calibration.decay import NUCLIDES, Tracer, find_nuclide
from hybrid_recon.pet.io.petsird.layout import Layout, read_layout

# The SNOMED CT codes and the meanings of DICOM's context groups 20 and 21.
_LYING = {"40199007": "s", "1240000": "p", "102535000": "dr", "102536004": "dl"}
_LYING |= {"supine": "s", "prone": "p", "rightlateraldecubitus": "dr", "leftlateraldecubitus": "dl"}
_ENTERING = {"102540008": "hf", "102541007": "ff", "headfirst": "hf", "feetfirst": "ff"}
_ZEROS_AT_END = 32
_TRIGGERS = {
    petsird.ExternalSignalTypeEnum.ECG_TRIGGER: "cardiac",
    petsird.ExternalSignalTypeEnum.RESP_TRIGGER: "respiratory",
}


@dataclass
class Stream:
    """Times are in ms from the start of the acquisition.

    Attributes:
        spans: the start and stop of each block of events.
        prompts, delayeds: for each of those, (event, 3): the two detection bins and the TOF bin.
        alive: the start, the stop, and the live share of each detection bin and of each pair of modules, or 1.
        others: how many prompts involve another type of module.
        copies: the starts of the blocks that repeat an earlier one, and were not kept.
        triggers: their times, by kind.
    """

    header: Any
    layout: Layout
    spans: list[tuple[int, int]] = field(default_factory=list)
    prompts: list[np.ndarray] = field(default_factory=list)
    delayeds: list[np.ndarray] = field(default_factory=list)
    alive: list[tuple[int, int, np.ndarray, np.ndarray]] = field(default_factory=list)
    others: int = 0
    triggers: dict[str, list[int]] = field(default_factory=dict)
    copies: list[int] = field(default_factory=list)
    _bed: np.ndarray | None = None
    _seen: set[tuple[tuple[int, int], int]] = field(default_factory=set)

    def add(self, block: Any) -> None:
        kind, value = self.layout.kind, block.value
        span = value.time_interval.start, value.time_interval.stop
        if isinstance(value, petsird.EventTimeBlock):
            self.spans.append(span)
            for kept, lists in ((self.prompts, value.prompt_events), (self.delayeds, value.delayed_events)):
                events = lists[kind][kind] if lists else []
                kept.append(
                    np.array([(*each.detection_bins, each.tof_idx) for each in events], np.uint32).reshape(-1, 3)
                )
            if (key := (span, hash(self.prompts[-1].tobytes()))) in self._seen:
                del self.spans[-1], self.prompts[-1], self.delayeds[-1]
                self.copies.append(span[0])
                return
            self._seen.add(key)
            self.others += sum(len(events) for row in value.prompt_events for events in row) - len(self.prompts[-1])
        elif isinstance(value, petsird.DeadTimeTimeBlock):
            fractions = value.alive_time_fractions
            singles, pairs = fractions.singles_alive_time_fractions, fractions.module_pair_alive_time_fractions
            by_bin = np.asarray(singles[kind] if singles and len(singles[kind]) else 1, np.float32)
            self.alive.append((*span, by_bin, _by_modules(pairs[kind][kind]) if pairs else np.ones(())))
        elif isinstance(value, petsird.ExternalSignalTimeBlock):
            for signal in self.header.exam.external_signals if self.header.exam else ():
                if signal.id == value.signal_id and signal.type in _TRIGGERS:
                    self.triggers.setdefault(_TRIGGERS[signal.type], []).append(span[0])
        elif isinstance(value, petsird.BedMovementTimeBlock):
            if self._bed is not None and not np.allclose(self._bed, value.transform.matrix, atol=0.5):
                raise InputError(
                    "has a BedMovementTimeBlock that moves the bed; give each bed position a file of its own"
                )
            self._bed = value.transform.matrix if self._bed is None else self._bed
        elif isinstance(value, petsird.GantryMovementTimeBlock) and _moves(value.transforms[kind]):
            raise InputError("has a GantryMovementTimeBlock that moves the detectors, which is not modelled")


def _by_modules(tables: np.ndarray) -> np.ndarray:
    """The package stores the lower triangle as the one item of an array."""
    if tables.size > 1:
        raise InputError("has several tables of modulePairAliveTimeFractions for one pair of module types")
    return symmetric(tables.flat[0]) if tables.size and len(tables.flat[0]) else np.ones(())


def _moves(transform: Any) -> bool:
    return not np.allclose(transform.matrix, np.eye(3, 4), atol=1e-3)


def symmetric(rows: Any) -> np.ndarray:
    """A square matrix, from its lower triangle."""
    matrix = np.zeros((len(rows), len(rows)))
    for number, row in enumerate(rows):
        matrix[number, : number + 1] = matrix[: number + 1, number] = row[: number + 1]
    return matrix


def read_stream(path: Path) -> Stream:
    with path.open("rb") as file:
        binary = file.read(5) == b"yardl"
    with path.open("rb") if binary else path.open(encoding="utf-8") as source:
        try:
            reader = (petsird.BinaryPETSIRDReader if binary else petsird.NDJsonPETSIRDReader)(source)
        except (RuntimeError, ValueError) as error:
            raise InputError(
                "was written with another version of PETSIRD than the installed petsird package reads, or its start "
                "is damaged; convert it, or install the version that wrote it"
            ) from error
        try:
            stream = Stream(header := reader.read_header(), read_layout(header.scanner))
            for block in reader.read_time_blocks():
                stream.add(block)
        except (EOFError, BufferError) as error:
            raise InputError("is truncated") from error
        # A zero ends the stream of blocks, so a tail of them reads as a shorter scan.
        if binary and _ends_in_zeros(path):
            raise InputError("ends in zeros, as a file does that is still being copied")
    return stream


def _ends_in_zeros(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-_ZEROS_AT_END, 2)
        return not any(file.read())


def patient_position(exam: Any) -> str | None:
    """Such as `hfs`."""
    if exam is None:
        return None
    codes = exam.patient_orientation
    entering, lying = (
        words.get(code.code_value) or words.get("".join(filter(str.isalpha, code.code_meaning.lower())))
        for code, words in (
            (codes.patient_gantry_relationship_code_sequence, _ENTERING),
            (codes.patient_orientation_modifier_code_sequence, _LYING),
        )
    )
    return entering + lying if entering and lying else None


def read_tracer(exam: Any) -> Tracer:
    """Time zero is the start of the acquisition."""
    if exam is None:
        return Tracer()
    if len(exam.radiopharmaceuticals) > 1:
        raise InputError("names several radiopharmaceuticals, whose decay cannot be told apart")
    clock, weight = (
        _moment(exam.start_of_acquisition) or _moment(exam.start_of_study),
        float(exam.patient.patients_weight),
    )
    fields: dict[str, Any] = {"clock": clock, "weight_kg": weight if 0 < weight < 1e4 else None}
    fields["height_m"] = height if 0 < (height := float(exam.patient.patients_size)) < 3 else None
    for tracer in exam.radiopharmaceuticals:
        if (compound := tracer.radiopharmaceutical_code_sequence) is not None:
            fields["compound"] = compound.code_meaning
        code, injected = tracer.radionuclide_code_sequence, _moment(tracer.radiopharmaceutical_start_date_time)
        coded = (each for each in NUCLIDES if each.code and each.code == code.code_value)
        nuclide = next(coded, None) or find_nuclide(code.code_meaning)
        fields |= {"name": str(nuclide or code.code_meaning[:40]), "half_life_s": nuclide and nuclide.half_life_s}
        if clock and injected and 0 < tracer.radionuclide_total_dose < 1e9:
            fields |= {
                "injected_bq": 1e6 * float(tracer.radionuclide_total_dose),
                "uptake_s": (clock - injected).total_seconds(),
            }
    return Tracer(**fields)


def _moment(value: Any) -> datetime | None:
    """In UTC. A time that was never set is the start of 1970."""
    moment = None if value is None else value.to_datetime().replace(tzinfo=None)
    return moment if moment and moment.year > 1970 else None
