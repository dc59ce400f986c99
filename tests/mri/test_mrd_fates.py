"""Every flag, field, counter and header element of ISMRMRD has one fate: used, harmless, or refused by name.

The lists are checked against the format's own package, so a new release that adds an element fails here.
"""

import dataclasses
import typing
from itertools import chain
from xml.etree import ElementTree

import ismrmrd
import numpy as np
import pytest
from ismrmrd.hdf5 import acquisition_header_dtype

from helpers import fft, mrd_header
from hybrid_recon import InputError, load_scan
from hybrid_recon.mri.io.mrd.layout import HEAD
from raw_files import bit, changed, ellipse, rows, save_mrd

USED, HARMLESS = "used", "harmless"  # Any other fate is a part of the message that refuses the file.
KSPACE = fft(ellipse(12, 16))
LINES = np.tile(np.arange(12), 2)
SECOND, ODD = np.repeat([0, 1], 12), LINES % 2
TABLE = np.concatenate([rows(KSPACE, average=0), rows(2j * KSPACE, average=1)])
XML = mrd_header((16, 12, 1))

FLAGS = {
    **dict.fromkeys(("IS_NOISE_MEASUREMENT", "IS_PARALLEL_CALIBRATION", "IS_REVERSE", "IS_NAVIGATION_DATA"), USED),
    **dict.fromkeys(("IS_PHASECORR_DATA", "IS_HPFEEDBACK_DATA", "IS_RTFEEDBACK_DATA", "IS_DUMMYSCAN_DATA"), USED),
    **dict.fromkeys(("IS_PHASE_STABILIZATION", "IS_PHASE_STABILIZATION_REFERENCE"), USED),
    **dict.fromkeys(("IS_SURFACECOILCORRECTIONSCAN_DATA", "IS_PARALLEL_CALIBRATION_AND_IMAGING"), USED),
    **{f"USER{number}": USED for number in range(1, 9)},
    **{f"COMPRESSION{number}": "compressed" for number in range(1, 5)},
    # They repeat what the counters say.
    **{
        f"{end}_IN_{loop}": HARMLESS
        for end in ("FIRST", "LAST")
        for loop in [
            "ENCODE_STEP1",
            "ENCODE_STEP2",
            "AVERAGE",
            "SLICE",
            "CONTRAST",
            "PHASE",
            "REPETITION",
            "SET",
            "SEGMENT",
        ]
    },
    "LAST_IN_MEASUREMENT": HARMLESS,
}

# Each with its fate, a value to try, and what else the file needs for that to matter.
FRAMES, UNLABELLED = {"repetition": SECOND}, {"average": 0}
FIELDS = {
    "flags": (USED, bit(ismrmrd.ACQ_IS_DUMMYSCAN_DATA) * SECOND),
    "measurement_uid": (USED, SECOND, UNLABELLED),
    "acquisition_time_stamp": (USED, 400 * SECOND, FRAMES),
    "physiology_time_stamp": (USED, 20 * SECOND[:, None], {"phase": SECOND}),
    "number_of_samples": ("does not hold the 2 x 12 samples", 12),
    "active_channels": (USED, 2 + SECOND * ODD),
    "channel_mask": ("channel_mask changes", 3 + 2 * ODD[:, None]),
    "discard_pre": (USED, 2),
    "discard_post": (USED, 2),
    "center_sample": (USED, 6),
    "encoding_space_ref": ("encoding 1, which its header does not describe", SECOND),
    "trajectory_dimensions": ("does not hold the trajectory", 2),
    "sample_time_us": (USED, 5),
    "position": (USED, (1, 2, 3)),
    "read_dir": (USED, (-1, 0, 0)),
    "phase_dir": (USED, (0, -1, 0)),
    "slice_dir": (USED, (0, 0, -1)),
    "patient_table_position": ("moving-table", 5 * LINES[:, None]),
    "kspace_encode_step_1": (USED, 11 - LINES),
    "kspace_encode_step_2": (USED, SECOND),
    "average": (USED, 0),
    **dict.fromkeys(("slice", "contrast", "phase", "repetition", "set"), (USED, SECOND)),
    "segment": (USED, 1 - SECOND, UNLABELLED),
    "user": (USED, SECOND[:, None], UNLABELLED),
    # Readouts that differ only in these are still kept apart, as repeats that `average` does not explain.
    **dict.fromkeys(("version", "scan_counter", "available_channels"), (HARMLESS, 1 + LINES)),
    **dict.fromkeys(("user_int", "user_float"), (HARMLESS, LINES[:, None])),
}

SPACE, LIMITS = "encoding/{}Space/{}/{}", "encoding/encodingLimits"
MULTIBAND, DESCRIPTION = "encoding/parallelImaging/multiband", "encoding/trajectoryDescription"
DEPENDENCY = "measurementInformation/measurementDependency"
PARTITIONS = {"kspace_encode_step_2": 3 + SECOND} | {
    SPACE.format(space, size, "z"): 8 for space in ("encoded", "recon") for size in ("matrixSize", "fieldOfView_mm")
}
RAMP = {f"{DESCRIPTION}/userParameterLong/name": "rampUpTime", f"{DESCRIPTION}/userParameterLong/value": 100}
ELEMENTS = {
    **{SPACE.format("encoded", "matrixSize", axis): (USED, 20) for axis in "xyz"},
    **{SPACE.format("recon", "matrixSize", axis): (USED, 20) for axis in "xy"},
    SPACE.format("recon", "matrixSize", "z"): (USED, 16, PARTITIONS),
    **{SPACE.format(space, "fieldOfView_mm", axis): (USED, 20) for space in ("encoded", "recon") for axis in "xy"},
    SPACE.format("encoded", "fieldOfView_mm", "z"): (USED, 20, PARTITIONS),
    SPACE.format("recon", "fieldOfView_mm", "z"): (USED, 3),
    f"{LIMITS}/kspace_encoding_step_0/center": (USED, 6, {"center_sample": 0}),
    f"{LIMITS}/kspace_encoding_step_1/center": (USED, 5),
    f"{LIMITS}/kspace_encoding_step_2/center": (USED, 3, PARTITIONS),
    "encoding/trajectory": ("type 'spiral'", "spiral"),
    f"{DESCRIPTION}/identifier": ("type 'spiral'", "HargreavesVDS2000"),
    f"{DESCRIPTION}/userParameterLong": (USED, RAMP),
    f"{DESCRIPTION}/userParameterDouble": (USED, {key.replace("Long", "Double"): value for key, value in RAMP.items()}),
    "encoding/parallelImaging/calibrationMode": (USED, "embedded", {"flags": bit(20) * SECOND}),
    f"{MULTIBAND}/multiband_factor": ("multiband", 2),
    f"{MULTIBAND}/spacing": ("multiband", {f"{MULTIBAND}/spacing/dZ": 30}),
    "sequenceParameters/diffusionDimension": (USED, "average"),
    "sequenceParameters/diffusion/bvalue": (USED, 1000),
    **{f"sequenceParameters/{name}": (USED, 7) for name in ("TR", "TE", "TI", "flipAngle_deg")},
    "encoding/echoTrainLength": (USED, 4),
    "experimentalConditions/H1resonanceFrequency_Hz": (USED, 63_000_000),
    "acquisitionSystemInformation/systemVendor": (USED, "SIEMENS"),
    "acquisitionSystemInformation/systemModel": (USED, "Skyra"),
    "acquisitionSystemInformation/systemFieldStrength_T": (USED, 3),
    DEPENDENCY: (USED, {f"{DEPENDENCY}/dependencyType": "Noise", f"{DEPENDENCY}/measurementID": "12"}),
    **{f"measurementInformation/{name}": (USED, "pulseq") for name in ("protocolName", "sequenceName")},
    **{f"measurementInformation/relativeTablePosition/{axis}": (USED, 50) for axis in "xyz"},
    "measurementInformation/patientPosition": (USED, "HFS"),
    "measurementInformation/frameOfReferenceUID": (USED, "1.2.3"),
    **{f"subjectInformation/patient{name}": (USED, "20000101") for name in ("Name", "ID", "Birthdate", "Weight_kg")},
    "subjectInformation/patientGender": (USED, "F"),
    **{f"studyInformation/study{name}": (USED, "101010") for name in ("Time", "ID", "Description", "InstanceUID")},
    **{
        f"studyInformation/{name}": (USED, "20000101")
        for name in ("studyDate", "accessionNumber", "referringPhysicianName")
    },
}
# An element here stands for all within it that `ELEMENTS` does not name.
HARMLESS_ELEMENTS = {
    "the readouts show what was measured": [
        LIMITS,
        "encoding/parallelImaging/accelerationFactor",
        "encoding/parallelImaging/interleavingDimension",
        "acquisitionSystemInformation/receiverChannels",
    ],
    "they matter only to a scan that is refused": [
        f"{MULTIBAND}/{name}" for name in ("deltaKz", "calibration", "calibration_encoding")
    ],
    "whitening keeps the data's own scale": ["acquisitionSystemInformation/relativeReceiverNoiseBandwidth"],
    "they describe the contrast, and move no sample": [
        f"sequenceParameters/{name}"
        for name in ("sequence_type", "echo_spacing", "diffusionScheme", "diffusion/gradientDirection")
    ],
    "they are labels, or have no defined meaning": [
        *("version", "userParameters", "waveformInformation", f"{DESCRIPTION}/comment"),
        *(
            f"{DESCRIPTION}/userParameterString",
            "subjectInformation/patientHeight_m",
            "studyInformation/bodyPartExamined",
        ),
        *(
            f"acquisitionSystemInformation/{name}"
            for name in ("coilLabel", "institutionName", "stationName", "deviceID")
        ),
        *(f"measurementInformation/series{name}" for name in ("Date", "Time", "Description", "InstanceUIDRoot")),
        *(f"measurementInformation/{name}" for name in ("measurementID", "initialSeriesNumber")),
        *("measurementInformation/referencedImageSequence", "acquisitionSystemInformation/deviceSerialNumber"),
    ],
}


def outcome(folder, changes):
    """All that is read from the file, once fields or elements are given those values."""
    root = ElementTree.fromstring(XML.replace(' xmlns="http://www.ismrm.org/ISMRMRD"', ""))
    for path, value in changes.items():
        if path not in FIELDS or path == "version":
            element = root
            for name in path.split("/"):
                element = ElementTree.SubElement(element, name) if element.find(name) is None else element.find(name)
            element.text = str(value)
    table = changed(TABLE, **{name: value for name, value in changes.items() if name in FIELDS})
    scan = load_scan(save_mrd(folder / "scan.h5", ElementTree.tostring(root), table))
    arrays = scan.kspace, scan.grid.affine, scan.frame_times, *scan.calibration_data().values()
    return [np.asarray(array).tolist() for array in arrays], scan.summary(), scan.acquisition, scan.warnings


def check(folder, fate, change, context):
    if fate in (USED, HARMLESS):
        assert (outcome(folder, context | change) == outcome(folder, context)) == (fate == HARMLESS)
    else:
        with pytest.raises(InputError, match=fate):
            outcome(folder, context | change)


def leaves(kind, prefix=""):
    for name, hint in typing.get_type_hints(kind).items():
        inner = next((each for each in (hint, *typing.get_args(hint)) if dataclasses.is_dataclass(each)), None)
        yield from [prefix + name] if inner is None else leaves(inner, f"{prefix}{name}/")


def within(path, others):
    return any(f"{path}/".startswith(f"{other}/") for other in others)


def test_the_lists_are_the_formats():
    assert {f"ACQ_{name}" for name in FLAGS} == {name for name in vars(ismrmrd.constants) if name.startswith("ACQ_")}
    assert acquisition_header_dtype == HEAD
    assert set(FIELDS) == {*HEAD.names, *HEAD["idx"].names} - {"idx"}
    listed, schema = [*ELEMENTS, *chain(*HARMLESS_ELEMENTS.values())], list(leaves(ismrmrd.xsd.ismrmrdHeader))
    assert [path for path in schema if not within(path, listed)] == []
    assert [path for path in listed if not any(within(leaf, [path]) for leaf in schema)] == []


@pytest.mark.parametrize("name", FLAGS)
@pytest.mark.slow
def test_flag(tmp_path, name):
    flags, context = np.uint64(bit(getattr(ismrmrd, f"ACQ_{name}"))) * SECOND.astype(np.uint64), {}
    if name.endswith("AND_IMAGING"):
        context = {"flags": bit(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) * SECOND}
        flags |= context["flags"].astype(np.uint64)
    check(tmp_path, FLAGS[name], {"flags": flags}, context)


@pytest.mark.parametrize("name", [*FIELDS, *ELEMENTS])
@pytest.mark.slow
def test_field_or_element(tmp_path, name):
    fate, value, *context = (FIELDS | ELEMENTS)[name]
    check(tmp_path, fate, value if isinstance(value, dict) else {name: value}, dict(*context))


@pytest.mark.parametrize("reason", HARMLESS_ELEMENTS)
def test_harmless_elements(tmp_path, reason):
    paths = [path for path in leaves(ismrmrd.xsd.ismrmrdHeader) if within(path, HARMLESS_ELEMENTS[reason])]
    check(tmp_path, HARMLESS, {path: 3 for path in paths if not within(path, ELEMENTS)}, {})
