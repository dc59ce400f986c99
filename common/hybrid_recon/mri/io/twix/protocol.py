"""The protocol that leads a twix measurement, as the header that ISMRMRD would give it."""

import re
import struct
from typing import Any, BinaryIO

import numpy as np
from twixtools import twixprot

from hybrid_recon.errors import InputError
from hybrid_recon.formats.numbers import NotANumberError, read_number
from hybrid_recon.mri.calibration.ramp_sampling import ReadoutGradient
from hybrid_recon.mri.io.mrd.frames import SIEMENS_TICK_S
from hybrid_recon.mri.io.mrd.header import Encoding, Header
from hybrid_recon.mri.io.twix.blocks import Measurement, decoded

_MAX_PROTOCOL_BYTES = 2**25  # Scanners write about 1 MiB.
_BUFFERS = ("MeasYaps", "Meas", "Dicom", "Config")  # in the order in which they are believed
_HUGE = re.compile(r"\[\d{6,}\][^\s=]*\s*=|\S{20000}")  # twixtools would fill a list to that index, or search for ever
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "propeller (BLADE)"}
_THREE_D, _SEPARATE_CALIBRATION, _INVERSIONS = 4, (0x4, 0x8, 0x100), (1, 2)
_TRAPEZOID, _SINUSOID = 2, 4
_LEAST_OVERSAMPLING = 0.05  # Less is the rounding of the number of lines.
_SEXES = {1: "F", 2: "M", 3: "O"}


class Protocol:
    """Siemens leaves out every value that is zero."""

    def __init__(self, file: BinaryIO, measurement: Measurement) -> None:
        if (size := measurement.protocol_bytes(file)) > _MAX_PROTOCOL_BYTES:
            raise InputError(f"its protocol is larger than the {_MAX_PROTOCOL_BYTES >> 20} MiB allowed")
        content, at, texts = file.read(max(size - 4, 0)), 4, {}
        for _ in range(min(int.from_bytes(content[:4], "little"), 16)):
            name_end = content.index(b"\0", at)
            (length,) = struct.unpack_from("<I", content, name_end + 1)
            texts[content[at:name_end].decode("latin1")] = decoded(content[name_end + 5 : name_end + 5 + length])
            at = name_end + 5 + length
        if "MeasYaps" not in texts or any(_HUGE.search(texts.get(name, "")) for name in _BUFFERS):
            raise InputError("is a Siemens twix file whose protocol is damaged: it has no usable MeasYaps section")
        self._buffers = [twixprot.parse_buffer(texts[name]) for name in _BUFFERS if name in texts]

    def values(self, path: str) -> list[Any]:
        """Of a name such as `sKSpace.lBaseResolution`; none if absent. A list of sections stands for its first."""
        for value in self._buffers:
            for step in path.split("."):
                value = value[0] if isinstance(value, list) and value else value
                value = value.get(step) if isinstance(value, dict) else None
            if value not in (None, "", []):
                return [0 if each == [] else each for each in value] if isinstance(value, list) else [value]
        return []

    def signed(self, path: str) -> float:
        """0 if it is no number."""
        return _number(path, next(iter(self.values(path)), 0))

    def number(self, path: str, default: float = 0.0) -> float:
        """A positive one."""
        return max(self.signed(path), 0) or default

    def text(self, *paths: str) -> str:
        value = next((value for path in paths for value in self.values(path)), "")
        return f"{value:.0f}" if isinstance(value, float) else str(value).strip()

    def header(self, name: str) -> Header:
        """`name` is the protocol's in the file's table. The second encoding is for a separate calibration scan."""
        encoding, variant = self._encoding(), self.text("tSequenceVariant").lower()
        return Header(
            [encoding, encoding],
            self._acquisition(name),
            tick_seconds=SIEMENS_TICK_S,
            table_offset_mm=tuple(self.signed(f"lGlobalTablePos{axis}") for axis in ("Sag", "Cor", "Tra")),
            # Pulseq's interpreter keeps it in a field that otherwise holds a few letters.
            sequence_signature=variant if re.fullmatch("[0-9a-f]{32}", variant) else "",
            declared=self._declared(),
        )

    def _declared(self) -> dict[str, range]:
        counts = {
            "slice": self.number("sSliceArray.lSize"),
            "contrast": self.number("lContrasts"),
            "repetition": self.number("lRepetitions") + 1,
        }
        return {name: range(int(count)) for name, count in counts.items() if 1 < count <= 2**16}

    def _encoding(self) -> Encoding:
        names = ("dReadoutFOV", "dPhaseFOV", "dThickness")
        image_fov = np.array([self.number(f"sSliceArray.asSlice.{name}") for name in names])
        if not (base := self.number("sKSpace.lBaseResolution")) or not image_fov.all():
            raise InputError("its protocol gives no matrix or field of view, so it is no imaging scan")
        if self.number("sSpecPara.lVectorSize") and re.search("svs|csi|fid", self.text("tSequenceFileName").lower()):
            raise InputError("is a Siemens spectroscopy scan, not an imaging one")
        volumetric = self.number("sKSpace.ucDimension") == _THREE_D
        depth = self.number("sKSpace.lPartitions", 1) if volumetric else 1
        images = self.number("sKSpace.lImagesPerSlab", depth) if volumetric else 1
        extra = [self.number(f"sKSpace.d{axis}OversamplingForDialog") for axis in ("Phase", "Slice")]
        if not extra[0] and (resolution := self.number("sKSpace.dPhaseResolution")):
            # Without that key, the oversampling still shows in the number of lines.
            surplus = self.number("sKSpace.lPhaseEncodingLines") * image_fov[0] / (base * image_fov[1] * resolution) - 1
            extra[0] = surplus * (surplus > _LEAST_OVERSAMPLING)
        oversampling = np.array([self.number("flReadoutOSFactor", 2), 1 + extra[0], 1 + extra[1] * volumetric])
        matrix = np.rint([base * oversampling[0], self.number("sKSpace.lPhaseEncodingLines", base), depth])
        image_matrix = np.rint([base, base * image_fov[1] / image_fov[0], images])
        return Encoding(
            matrix.clip(1).astype(int),
            image_fov * oversampling,
            image_matrix.clip(1).astype(int),
            image_fov,
            (None, None),
            None,
            _TRAJECTORIES.get(int(self.number("sKSpace.ucTrajectory", 1)), "other"),
            shared_calibration=self.number("sPat.ucRefScanMode") not in _SEPARATE_CALIBRATION,
            gradient=self._gradient(),
            multiband=int(self.number("sSliceAcceleration.lMultiBandFactor", 1)),
        )

    def _gradient(self) -> ReadoutGradient | None:
        if (shape := self.number("alRegridMode")) not in (_TRAPEZOID, _SINUSOID):
            return None
        up, flat, down, delay = (
            self.number(f"alRegrid{name}Time") for name in ("Rampup", "Flattop", "Rampdown", "DelaySamples")
        )
        dwell = self.number("aflRegridADCDuration") / self.number("alRegridDestSamples", np.inf)
        return ReadoutGradient(up, flat, down, delay, dwell, sinusoidal=shape == _SINUSOID)

    def _acquisition(self, name: str) -> dict[str, Any]:
        echoes = [_number("alTE", each) for each in self.values("alTE")[: int(self.number("lContrasts", 1))]]
        inverted = self.number("sPrepPulses.ucInversion") in _INVERSIONS
        facts = {
            "Manufacturer": "Siemens",
            "ManufacturerModelName": self.text("ManufacturersModelName"),
            "ProtocolName": self.text("tProtocolName") or name,
            "SequenceName": self.text("tSequenceFileName").rpartition("\\")[2],
            "ScanningSequence": "\\".join(re.findall("SE|IR|GR|EP", self.text("tScanningSequence"))),
            "MagneticFieldStrength": self.number("flMagneticFieldStrength")
            or self.number("sProtConsistencyInfo.flNominalB0"),
            "ImagingFrequency": self.number("sTXSPEC.asNucleusInfo.lFrequency") / 1e6,
            "RepetitionTime": self.number("alTR") / 1000,
            "EchoTime": [each / 1000 for each in echoes],
            "InversionTime": self.number("alTI") / 1000 * inverted,
            "FlipAngle": self.number("adFlipAngleDegree"),
            "PatientName": self.text("tPatientName", "PatientName"),
            "PatientID": self.text("PatientID"),
            "PatientBirthDate": self.text("PatientBirthDay"),
            "PatientSex": _SEXES.get(int(self.number("PatientSex"))),
            "PatientWeight": self.number("flUsedPatientWeight"),
            "PatientPosition": self.text("tPatientPosition", "PatientPosition"),
            "FrameOfReferenceUID": self.text("tFrameOfReference", "FrameOfReference"),
        }
        return {key: value for key, value in facts.items() if value}


def _number(path: str, value: object) -> float:
    try:
        text = str(value)
        number = float(int(text, 16)) if text.startswith("0x") else read_number(text, comma_is_decimal=True)
    except (NotANumberError, ValueError, OverflowError):
        return 0.0
    except InputError as error:
        raise InputError(f"in its protocol, {path}: {error.cause}") from error
    return number if abs(number) < 2**40 else 0.0
