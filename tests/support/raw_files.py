"""Small raw MRI files, written by each format's own definition: ISMRMRD, Siemens twix and Bruker ParaVision."""

import struct

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from helpers import fft
from mri_helpers import AXIAL


def bit(*flags):
    return sum(1 << (flag - 1) for flag in flags)


def ellipse(ny=32, nx=32, coils=2, phase=0.0):
    """Coil images (coil, y, x) of an asymmetric object that spans 0.6 of x and 0.7 of y."""
    y, x = (np.arange(ny)[:, None] - ny // 2) / ny, (np.arange(nx) - nx // 2) / nx
    image = (1 + np.exp(-90 * ((x - 0.12) ** 2 + (y + 0.15) ** 2))) / (
        1 + np.exp(20 * (np.hypot(x / 0.3, y / 0.35) - 1))
    )
    turns = 2 * np.pi * np.arange(coils)[:, None, None] / coils + 1
    return image * np.exp((1.5 + 2j) * (x * np.cos(turns) + y * np.sin(turns)) + 1j * (turns + phase))


def oversampled(images):
    """Their k-space with twice as many samples in each readout."""
    return fft(np.pad(images, [(0, 0)] * (images.ndim - 1) + [(images.shape[-1] // 2,) * 2]))


def magnitude(scan):
    return scan.first_plain_image().numpy()


def width_mm(image, voxel_mm):
    """Of the longest row above a third of the typical brightness, to a fraction of a pixel."""
    return np.clip(image / (0.3 * image.max()) - 0.5, 0, 1).sum(-1).max() * voxel_mm


def rows(kspace, lines=None, traj=None, **fields):
    """An ISMRMRD table of `lines` of (coil, ky, kx). A field or counter has one value for all rows, or one for each."""
    lines = np.arange(kspace.shape[1]) if lines is None else np.asarray(lines)
    table = np.zeros(len(lines), acquisition_dtype)
    for row, line in zip(table, lines, strict=True):
        row["data"] = np.ascontiguousarray(kspace[:, line], np.complex64).view(np.float32).ravel()
        row["traj"] = np.asarray([] if traj is None else traj[line], np.float32).ravel()
    sizes = {
        "active_channels": len(kspace),
        "number_of_samples": kspace.shape[2],
        "center_sample": kspace.shape[2] // 2,
    }
    sizes["trajectory_dimensions"] = 0 if traj is None else traj.shape[-1]
    return changed(table, **{"kspace_encode_step_1": lines, **sizes, **AXIAL, **fields})


def changed(table, **fields):
    table = table.copy()
    for name, value in fields.items():
        (table["head"]["idx"] if name in table["head"]["idx"].dtype.names else table["head"])[name] = value
    return table


def save_mrd(path, xml, *tables, group="dataset"):
    with h5py.File(path, "w" if group == "dataset" else "a") as file:
        file.create_dataset(f"{group}/xml", data=[xml], dtype=h5py.string_dtype())
        file.create_dataset(f"{group}/data", data=np.concatenate(tables))
    return path


def mrd_stream(xml, *tables, close=True):
    """The messages of a header and its readouts."""
    messages = [struct.pack("<HI", 3, len(xml.encode()) + 1) + xml.encode() + b"\0"]
    for row in np.concatenate(tables) if tables else ():
        messages.append(struct.pack("<H", 1008) + row["head"].tobytes() + row["traj"].tobytes() + row["data"].tobytes())
    return b"".join(messages) + struct.pack("<H", 4) * close


def with_elements(xml, elements):
    """A header with more elements after its encoding."""
    return xml.replace("</ismrmrdHeader>", f"{elements}</ismrmrdHeader>")


SIEMENS_BITS = {"ACQEND": 0, "SYNCDATA": 5, "PHASCOR": 21, "PATREFSCAN": 22, "PATREFANDIMASCAN": 23, "REFLECT": 24}
SIEMENS_BITS |= {"NOISEADJSCAN": 25, "RTFEEDBACK": 1, "SIGNREV": 17, "SLICE_ACCEL_REFSCAN": 38}
_LOOPS = ("Lin", "Ave", "Sli", "Par", "Eco", "Phs", "Rep", "Set", "Seg", "Ida", "Idb", "Idc", "Idd", "Ide")
PROTOCOL = {
    "sKSpace.lBaseResolution": 32,
    "sKSpace.lPhaseEncodingLines": 32,
    "sKSpace.ucDimension": "0x2",
    "sKSpace.ucTrajectory": "0x1",
    "sSliceArray.asSlice[0].dReadoutFOV": 64,
    "sSliceArray.asSlice[0].dPhaseFOV": 64,
    "sSliceArray.asSlice[0].dThickness": 3,
    "alTR[0]": 20000,
    "alTE[0]": 4000,
    "alTE[1]": 9000,
    "tSequenceFileName": '""%SiemensSeq%\\gre""',
}


def blocks(kspace, lines=None, first=0, **fields):
    """Twix readouts of `lines` of (coil, ky, kx), numbered from line `first`."""
    centres = {"centre": (kspace.shape[2] // 2, kspace.shape[1] // 2 - first, 0)}
    lines = range(kspace.shape[1]) if lines is None else lines
    return [{"samples": kspace[:, line], "Lin": line - first, **centres, **fields} for line in lines]


def _block(vb, samples, flags=(), centre=(0, 0, 0), position=(0, 0, 0), quaternion=(0.5**0.5, 0, 0, 0.5**0.5), **loops):
    samples, (column, line, partition) = np.asarray(samples, "<c8"), centre
    mask, stamp = sum(1 << SIEMENS_BITS[flag] for flag in flags), loops.pop("stamp", 0)
    shared = struct.pack("<QHH14H", mask, samples.shape[1], len(samples), *(loops.get(name, 0) for name in _LOOPS))
    shared += struct.pack("<4xH10xHH", column, line, partition)
    place, start = struct.pack("<7f", *position, *quaternion), struct.pack("<I8xI4x", 256, stamp)
    if "SYNCDATA" in flags or "ACQEND" in flags:
        return (start + bytes(0 if vb else 20) + shared).ljust(256, b"\0")
    if vb:
        return b"".join(start + shared + bytes(16) + place + bytes(4) + coil.tobytes() for coil in samples)
    return start + bytes(20) + shared + place + bytes(64) + b"".join(bytes(32) + coil.tobytes() for coil in samples)


def twix_measurement(readouts, protocol=None, meas="", vb=False):
    lines = "".join(f"{key} = {value}\n" for key, value in (PROTOCOL | (protocol or {})).items())
    texts = {"Config": "", "Meas": meas, "MeasYaps": f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###"}
    text = b"".join(name.encode() + struct.pack("<xI", len(text)) + text.encode() for name, text in texts.items())
    content = b"".join(_block(vb, **readout) for readout in [*readouts, {"samples": [[0]], "flags": ["ACQEND"]}])
    return struct.pack("<II", 8 + len(text), len(texts)) + text + content


def save_twix(path, *measurements, names=("AdjCoilSens", "scan"), vb=False):
    table, content = struct.pack("<II", 0, len(measurements)), b""
    for measurement, name in zip(measurements, names[-len(measurements) :], strict=True):
        table += struct.pack("<8xQQ64x64s", 10240 + len(content), len(measurement), name.encode())
        content += measurement + bytes(-len(measurement) % 512)
    path.write_bytes(measurements[0] if vb else table.ljust(10240, b"\0") + content)
    return path


def save_bruker(folder, readouts, name="fid", **changes):
    """`readouts` are (readout, coil, sample), in the order of the file. By default they are one slice of 32 lines."""
    _, coils, samples = readouts.shape
    parameters = {
        **{"Method": "<Bruker:FLASH>", "PVM_Matrix": [32, 32], "PVM_EncMatrix": [samples, 32], "PVM_Fov": [16, 16]},
        **{"PVM_EncNReceivers": coils, "PVM_EncSteps1": np.arange(-16, 16), "PULPROG": "<FLASH.ppg>", "ACQ_dim": 2},
        **{"ACQ_size": [2 * samples, 32], "NI": 1, "NR": 1, "NSLICES": 1, "ACQ_phase_factor": 1, "BYTORDA": "little"},
        **{"GO_raw_data_format": "GO_32BIT_SGN_INT", "GO_block_size": "Standard_KBlock_Format", "ACQ_slice_thick": 0.5},
        **{"ACQ_grad_matrix": np.eye(3)[None], "ACQ_slice_offset": [0], "ACQ_sw_version": "<PV 6.0.1>"},
    } | changes
    parameters.setdefault("ACQ_dim_desc", ["Spatial"] * parameters["ACQ_dim"])
    parameters.setdefault("ACQ_fov", np.divide(parameters["PVM_Fov"], 10) * parameters.get("PVM_AntiAlias", 1))
    texts = dict.fromkeys(("acqp", "method"), "##TITLE=Parameter List\n##JCAMPDX=4.24\n")
    for key, value in parameters.items():
        if np.ndim(value):
            value = f"( {', '.join(map(str, np.shape(value)))} )\n{' '.join(map(str, np.ravel(value)))}"
        texts["method" if key.startswith(("PVM", "Method", "Echo")) else "acqp"] += f"##${key}={value}\n"
    folder.mkdir(exist_ok=True)
    for file, text in texts.items():
        (folder / file).write_text(f"{text}##END=\n")
    values = np.rint(np.ascontiguousarray(1e6 * readouts).view(float)).reshape(len(readouts), -1)
    padding = -values.shape[1] % 256 if name == "fid" else 0
    np.pad(values, ((0, 0), (0, padding))).astype("<i4" if parameters["BYTORDA"] == "little" else ">i4").tofile(
        folder / name
    )
    return folder
