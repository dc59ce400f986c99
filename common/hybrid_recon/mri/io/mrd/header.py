"""The XML header that ISMRMRD and fastMRI files share. Triples are (x, y, z): readout, phase, partition."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.identity import identity_in_mrd
from hybrid_recon.formats.markup import parse_xml
from hybrid_recon.mri.calibration.ramp_sampling import ReadoutGradient

# DICOM's keywords, with the elements that give them in its units. Those of the sequence may be lists.
_TEXTS = {
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
    "ManufacturerModelName": "acquisitionSystemInformation/systemModel",
    "ProtocolName": "measurementInformation/protocolName",
    "SequenceName": "measurementInformation/sequenceName",
}
_NUMBERS = {
    "MagneticFieldStrength": "acquisitionSystemInformation/systemFieldStrength_T",
    "EchoTrainLength": "encoding/echoTrainLength",
    "RepetitionTime": "sequenceParameters/TR",
    "EchoTime": "sequenceParameters/TE",
    "InversionTime": "sequenceParameters/TI",
    "FlipAngle": "sequenceParameters/flipAngle_deg",
    "DiffusionBValue": "sequenceParameters/diffusion/bvalue",
}
_REPEATS = ("average", "contrast", "phase", "repetition", "set")
_TABLE_OFFSET = "measurementInformation/relativeTablePosition"
_GRADIENT_TIMES = ("rampuptime", "flattoptime", "rampdowntime", "acqdelaytime", "dwelltime")
PLACEHOLDER = (
    "This is a Pulseq scan, whose protocol does not describe it. Put its .seq file beside it, or name that as "
    "`sequence` in a description. Without it, the order of the lines, the field of view and the times may be wrong."
)
ROUNDING = 0.02  # Scanners round their fields of view by up to this share.


@dataclass(frozen=True)
class Encoding:
    """One `encoding` element.

    Attributes:
        matrix, fov_mm: the encoded space.
        image_matrix, image_fov_mm: the space to reconstruct.
        centres: the numbers of the central line and partition, where the header gives them.
        lines: how many lines or spokes the header's limits count.
        shared_calibration: whether calibration lines have the image's own contrast.
        gradient: of an echo-planar readout.
        multiband: how many slices were excited at once.
        centre_sample: of readouts that give none themselves.
        has_thickness: whether the header gave the field of view along z.
    """

    matrix: np.ndarray
    fov_mm: np.ndarray
    image_matrix: np.ndarray
    image_fov_mm: np.ndarray
    centres: tuple[int | None, int | None]
    lines: int | None
    trajectory: str
    shared_calibration: bool
    gradient: ReadoutGradient | None = None
    multiband: int = 1
    centre_sample: int | None = None
    has_thickness: bool = True

    def require_cartesian(self) -> None:
        if self.trajectory not in ("cartesian", "epi"):
            raise InputError(
                f"has a trajectory of type '{self.trajectory}' that the file does not store; convert it to ISMRMRD "
                "with its trajectory, give its Pulseq file, or describe its arrays with the kind mri_trajectory"
            )

    def resized(self, axis: int, size: int, fov_mm: float | None = None, image_fov_mm: float | None = None) -> Encoding:
        """With `size` points encoded along an axis, and an image of the same voxels."""
        matrix, image_matrix, fov, image_fov = map(
            np.copy, (self.matrix, self.image_matrix, self.fov_mm, self.image_fov_mm)
        )
        matrix[axis], fov[axis], image_fov[axis] = size, fov_mm or fov[axis], image_fov_mm or image_fov[axis]
        image_matrix[axis] = max(round(size * min(image_fov[axis] / fov[axis], 1)), 1)
        return replace(self, matrix=matrix, image_matrix=image_matrix, fov_mm=fov, image_fov_mm=image_fov)

    def centred_on(self, axis: int, step: int | None) -> Encoding:
        return replace(self, centres=(step, self.centres[1]) if axis == 1 else (self.centres[0], step))

    def with_plane(self, side: int, fov_mm: float) -> Encoding:
        """With a square plane that is encoded just as it is reconstructed."""
        planes = {"matrix": side, "image_matrix": side, "fov_mm": fov_mm, "image_fov_mm": fov_mm}
        changes: dict[str, Any] = {
            name: np.array([size, size, getattr(self, name)[2]]) for name, size in planes.items()
        }
        return replace(self, **changes)

    def padded_matrix(self) -> np.ndarray:
        """The size of k-space that gives the header's voxels: larger than `matrix` if the scanner interpolates."""
        wanted = np.rint(self.fov_mm * self.image_matrix / self.image_fov_mm)
        if ((wanted > 8 * self.matrix) & (self.matrix > 1)).any():
            raise InputError("its header asks for voxels over 8 times finer than those it encodes")
        return np.where((wanted > (1 + ROUNDING) * self.matrix) & (self.matrix > 1), wanted, self.matrix).astype(int)

    def image_shape(self, matrix: np.ndarray) -> np.ndarray:
        """How many voxels, of k-space of size `matrix`, lie in the header's field of view."""
        inside = matrix * self.image_fov_mm / self.fov_mm
        # A near miss means the header's own matrix.
        shape = np.where(np.abs(inside / self.image_matrix - 1) <= ROUNDING, self.image_matrix, np.rint(inside))
        return np.clip(shape, 1, matrix).astype(int)


@dataclass(frozen=True)
class Header:
    """What a raw file says of all its readouts.

    Attributes:
        acquisition: facts under DICOM's keywords. A list holds one value for each echo, or for each step of a series.
        diffusion_counter: the counter that tells diffusion encodings apart.
        measurement, noise_measurement: the names of this measurement, and of the one that holds its noise.
        tick_seconds: the unit of the readouts' time stamps, if the file's format defines it.
        table_offset_mm: how far the table was moved from where the frame of reference was set.
        sequence_signature: the hash of the Pulseq file that the scanner played.
        declared: the values that a counter should take, by its name.
        repeats: whether it declares several averages, echoes, phases, repetitions or sets.
        from_sequence: whether that file gave the encodings, and the counters and centres of the readouts.
    """

    encodings: list[Encoding]
    acquisition: dict[str, Any] = field(default_factory=dict)
    diffusion_counter: str = ""
    measurement: str = ""
    noise_measurement: str = ""
    tick_seconds: float | None = None
    warnings: tuple[str, ...] = ()
    table_offset_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
    sequence_signature: str = ""
    from_sequence: bool = False
    declared: dict[str, range] = field(default_factory=dict)
    repeats: bool = False

    def is_from(self, vendor: str) -> bool:
        return str(self.acquisition.get("Manufacturer", "")).lower().startswith(vendor)

    @property
    def is_placeholder(self) -> bool:
        """A Pulseq sequence plays out a file of its own, whatever the scanner's protocol says."""
        names = (str(self.acquisition.get(key, "")).lower() for key in ("SequenceName", "ProtocolName"))
        named = any("pulseq" in name or name == "external" for name in names)
        return (named or bool(self.sequence_signature)) and not self.from_sequence


def parse_header(xml: bytes | str) -> Header:
    root = parse_xml(xml, "XML header")
    encodings = [_encoding(element) for element in root.findall("{*}encoding")]
    if not encodings:
        raise InputError("its XML header has no encoding")
    facts: dict[str, Any] = {key: root.findtext(_anywhere(path), "").strip() for key, path in _TEXTS.items()}
    facts |= {key: _numbers(root, path) for key, path in _NUMBERS.items()}
    facts["ImagingFrequency"] = [hz / 1e6 for hz in _numbers(root, "experimentalConditions/H1resonanceFrequency_Hz")]
    dependencies = root.iterfind(_anywhere("measurementInformation/measurementDependency"))
    return Header(
        encodings,
        {key: value for key, value in facts.items() if value} | identity_in_mrd(root),
        _text(root, "sequenceParameters/diffusionDimension"),
        _text(root, "measurementInformation/measurementID"),
        next((_text(each, "measurementID") for each in dependencies if _text(each, "dependencyType") == "noise"), ""),
        table_offset_mm=tuple(sum(_numbers(root, f"{_TABLE_OFFSET}/{axis}")) for axis in "xyz"),
        declared=_declared(root.findall("{*}encoding")[0]),
        repeats=any(sum(_numbers(root, f"encoding/encodingLimits/{name}/maximum")) for name in _REPEATS),
    )


def _declared(encoding: ElementTree.Element) -> dict[str, range]:
    found = {}
    for name in ("slice", "contrast", "repetition"):
        first, last = (sum(_numbers(encoding, f"encodingLimits/{name}/{end}")) for end in ("minimum", "maximum"))
        if 0 <= first < last < 2**16:
            found[name] = range(int(first), int(last) + 1)
    return found


def _anywhere(path: str) -> str:
    """In any namespace."""
    return "/".join("{*}" + step for step in path.split("/"))


def _text(element: ElementTree.Element, path: str) -> str:
    return element.findtext(_anywhere(path), "").strip().lower()


def _numbers(element: ElementTree.Element, path: str) -> list[float]:
    """None of them if one is no number: they only describe the scan, and are no cause to refuse it."""
    try:
        return [float(each.text or "") for each in element.iterfind(_anywhere(path))]
    except ValueError:
        return []


def _encoding(element: ElementTree.Element) -> Encoding:
    def triple(path: str) -> np.ndarray:
        values = np.array([float(_text(element, f"{path}/{axis}") or 0) for axis in "xyz"])
        if not ((values >= 0) & (values < 2**31)).all():
            raise InputError(f"its header declares an impossible {path}: {values.tolist()}")
        return values

    def centre(step: int) -> int | None:
        limits = f"encodingLimits/kspace_encoding_step_{step}"
        value, last = _text(element, f"{limits}/center"), _text(element, f"{limits}/maximum")
        return int(value) if value and (int(value) or int(last or 0)) else None

    matrix = triple("encodedSpace/matrixSize")
    if not matrix[:2].all():
        raise InputError("its header declares an empty or impossible size for the encoded matrix")
    # Writers leave zeros for what they do not know.
    matrix = np.maximum(matrix, 1)
    image_matrix = np.where((given := triple("reconSpace/matrixSize")) > 0, given, matrix)
    fov = np.where((given := triple("encodedSpace/fieldOfView_mm")) > 0, given, matrix)
    image_fov = np.where((given := triple("reconSpace/fieldOfView_mm")) > 0, given, fov * image_matrix / matrix)
    return Encoding(
        matrix.astype(int),
        fov,
        image_matrix.astype(int),
        image_fov,
        (centre(1), centre(2)),
        int(last) + 1 if (last := _text(element, "encodingLimits/kspace_encoding_step_1/maximum")) else None,
        _trajectory(element),
        _text(element, "parallelImaging/calibrationMode") in ("embedded", "interleaved"),
        _gradient(element),
        _bands(element),
        centre(0),
        bool(triple("encodedSpace/fieldOfView_mm")[2] or triple("reconSpace/fieldOfView_mm")[2]),
    )


def _trajectory(element: ElementTree.Element) -> str:
    """Converters often say `cartesian` or `other`, and name the true one only in its description."""
    described = _text(element, "trajectoryDescription/identifier")
    return "spiral" if "spiral" in described or "vds" in described else _text(element, "trajectory") or "cartesian"


def _gradient(element: ElementTree.Element) -> ReadoutGradient | None:
    values = {_text(each, "name"): _text(each, "value") for each in element.iterfind("{*}trajectoryDescription/*")}
    up, flat, down, delay, dwell = (float(values.get(name) or 0) for name in _GRADIENT_TIMES)
    return ReadoutGradient(up, flat, down or up, delay, dwell) if up else None


def _bands(element: ElementTree.Element) -> int:
    if (factor := _text(element, "parallelImaging/multiband/multiband_factor")) != "":
        return int(factor)
    return 1 + len(element.findall("{*}parallelImaging/{*}multiband/{*}spacing/{*}dZ"))
