"""A twix measurement as ISMRMRD readouts. Its samples stay on disk until they are asked for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from hybrid_recon.errors import InputError
from hybrid_recon.mri.io.mrd import layout
from hybrid_recon.mri.io.mrd.header import PLACEHOLDER
from hybrid_recon.mri.io.mrd.sources import Field
from hybrid_recon.mri.io.readout_reader import chosen_measurement
from hybrid_recon.mri.io.twix.blocks import mask_of, measurements
from hybrid_recon.mri.io.twix.protocol import Protocol

_FLAGS = {
    layout.NOISE: ("NOISEADJSCAN",),
    layout.CALIBRATION: ("PATREFSCAN", "SLICE_ACCEL_REFSCAN"),
    layout.CALIBRATION_AND_IMAGING: ("PATREFANDIMASCAN",),
    layout.REVERSE: ("REFLECT",),
    layout.PHASE_CORRECTION: ("PHASCOR", "SLICE_ACCEL_PHASCOR"),
    layout.RT_FEEDBACK: ("RTFEEDBACK",),
    layout.HP_FEEDBACK: ("HPFEEDBACK",),
    layout.STABILISATION_REFERENCE: ("REFPHASESTABSCAN",),
    layout.STABILISATION: ("PHASESTABSCAN",),
    layout.COIL_CORRECTION: ("RAWDATACORRECTION",),
    layout.DUMMY: ("RETRO_DUMMYSCAN", "B1_CONTROLLOOP", "MDH_VOP", "noname60"),
}
_COUNTERS = {
    **dict(zip(layout.STEPS, ("Lin", "Par"), strict=True)),
    **{"average": "Ave", "slice": "Sli", "contrast": "Eco", "phase": "Phs", "repetition": "Rep"},
    **{"set": "Set", "segment": "Seg"},
}
_FIELDS = {
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "active_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
_UNAPPLIED = {"SIGNREV": "a sign reversal", "SCANSCALEFACTOR": "a scale factor"}


class TwixSource:
    """The last measurement is the scan. Those before it are adjustments, of which only the noise is used."""

    def __init__(self, file: BinaryIO, measurement: int | None = None) -> None:
        self._file, found = file, measurements(file)
        self._measurement = found[index := chosen_measurement(measurement, len(found))]
        protocol = Protocol(file, self._measurement)
        header, (blocks, self._starts, ended) = protocol.header(self._measurement.name), self._measurement.blocks(file)
        if not len(blocks):
            raise InputError("is a Siemens twix file with a protocol but no readouts")
        if _flagged(blocks, "SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR").any() and header.encodings[0].multiband == 1:
            raise InputError("has the reference scan of a multiband scan, and its protocol gives no number of bands")
        self.heads = _heads(blocks)
        self.heads["sample_time_us"] = protocol.number("sRXSPEC.alDwellTime") / 1000
        reference = _flagged(blocks, "PATREFSCAN") & ~_flagged(blocks, "PATREFANDIMASCAN")
        if not header.encodings[0].shared_calibration or _repeats_the_image(blocks, reference):
            self.heads["encoding_space_ref"] = reference
        self.heads["encoding_space_ref"] |= _flagged(blocks, "SLICE_ACCEL_REFSCAN")

        warnings = [PLACEHOLDER] * header.is_placeholder
        warnings += ["The measurement has no end mark, so it may have been stopped early or cut short."] * (not ended)
        for flag, what in _UNAPPLIED.items():
            if count := int((_flagged(blocks, flag) & ~_flagged(blocks, "NOISEADJSCAN")).sum()):
                warnings.append(f"{count} readouts ask for {what} ({flag}), which was not applied.")
        others = [f"{number} ({each.name})" for number, each in enumerate(found, 1) if not each.name.startswith("Adj")]
        if measurement is None and len(others) > 1:
            warnings.append(
                f"The file holds the measurements {', '.join(others)}. The last was read; a description can choose "
                "another with `measurement`."
            )
        self.header = replace(header, warnings=tuple(warnings))
        coils = np.bincount(blocks["UsedChannels"]).argmax()
        for earlier in reversed(found[:index]):
            if layout.flagged(self.heads, layout.NOISE).any():
                break
            blocks, starts, _ = earlier.blocks(file)
            if (noise := _flagged(blocks, "NOISEADJSCAN") & (blocks["UsedChannels"] == coils)).any():
                self.heads = np.concatenate([self.heads, _heads(blocks[noise])])
                self._starts += np.array(starts)[noise].tolist()

    def rows(self, field: Field, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """A twix file stores no trajectory."""
        coils, counts = self.heads["active_channels"].tolist(), self.heads["number_of_samples"].tolist()
        for row in np.flatnonzero(wanted).tolist():
            yield row, self._measurement.samples(self._file, self._starts[row], coils[row], counts[row])


def _flagged(blocks: np.ndarray, *flags: str) -> np.ndarray:
    return (blocks["EvalInfoMask"] & np.uint64(mask_of(*flags))) != 0


def _repeats_the_image(blocks: np.ndarray, reference: np.ndarray) -> bool:
    """Integrated reference lines only fill the image's gaps, so those that repeat its lines are a scan of their own."""
    lines = layout.group_numbers(*(blocks["Counter"][name] for name in ("Lin", "Par", "Sli", "Rep", "Phs")))
    data = ~_flagged(blocks, "NOISEADJSCAN", "PHASCOR", "RTFEEDBACK", "HPFEEDBACK", "PHASESTABSCAN", "REFPHASESTABSCAN")
    first_echo = blocks["Counter"]["Eco"] == 0
    return bool(np.isin(lines[data & reference], lines[data & first_echo & ~reference]).any())


def _heads(blocks: np.ndarray) -> np.ndarray:
    """With the fields where siemens_to_ismrmrd puts them."""
    heads, counters = np.zeros(len(blocks), layout.HEAD), blocks["Counter"]
    for flag, names in _FLAGS.items():
        heads["flags"] |= layout.flag_bits(flag) * _flagged(blocks, *names)
    for name, own in _FIELDS.items():
        heads[name] = blocks[own]
    for name, own in _COUNTERS.items():
        heads["idx"][name] = counters[own]
    free = [counters[f"Id{letter}"] for letter in "abcde"]
    heads["idx"]["user"][:, :7] = np.column_stack([*free, blocks["CenterLin"], blocks["CenterPar"]])
    heads["physiology_time_stamp"][:, 0] = blocks["PMUTimeStamp"]
    heads["discard_pre"], heads["discard_post"] = blocks["CutOff"]["Pre"], blocks["CutOff"]["Post"]
    if "PTABPosZ" in (blocks.dtype.names or ()):
        heads["patient_table_position"] = np.column_stack([blocks[f"PTABPos{axis}"] for axis in "XYZ"])
    heads["position"] = np.column_stack([blocks["SliceData"]["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")])
    # The quaternion has its scalar first, and turns (phase, read, slice) into the patient's axes.
    with np.errstate(invalid="ignore"):
        quaternions = np.roll(blocks["SliceData"]["Quaternion"].astype(float), -1, axis=1)
    if (known := np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.01).any():
        turns = Rotation.from_quat(quaternions[known]).as_matrix()
        for column, name in enumerate(("phase_dir", "read_dir", "slice_dir")):
            heads[name][known] = turns[..., column]
    return heads
