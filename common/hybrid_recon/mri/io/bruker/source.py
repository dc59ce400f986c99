"""A Cartesian ParaVision experiment as ISMRMRD readouts.

The file holds bare readouts. From the innermost, its loops are: the lines of one echo train, the
objects (echoes within slices, in ACQ_obj_order), the trains of all partitions, and the repetitions.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.mri.io.bruker.parameters import Parameters
from hybrid_recon.mri.io.mrd import layout
from hybrid_recon.mri.io.mrd.sources import Field

_BLOCK_BYTES = 1024  # Standard_KBlock_Format pads each readout, with all its coils, to a multiple of this.


class BrukerSource:
    def __init__(self, path: Path, file: BinaryIO) -> None:
        parameters = Parameters(path)
        self._file, self.header = file, parameters.header()
        if (bands := self.header.encodings[0].multiband) > 1:
            raise InputError(f"is a multiband scan of {bands} bands, which is read only from ISMRMRD and twix")
        encoded = np.append(parameters.numbers("PVM_EncMatrix", parameters.dimensions), 1)[:3].astype(int).tolist()
        # ParaVision 360 leaves the phase factor at 1.
        train = max(parameters.count("ACQ_phase_factor", 1), parameters.count("ACQ_rare_factor", 1))
        coils, lines = parameters.count("PVM_EncNReceivers", 1), len(parameters.values("PVM_EncGenSteps1"))
        lines = lines or encoded[1] * encoded[2]
        loops = (parameters.count("NR", 1), lines // train, parameters.count("NI", 1), train)
        if (
            min(encoded) < 1
            or lines % train
            or max(math.prod(loops), parameters.count("NSLICES", 1)) > layout.MAX_READOUTS
        ):
            raise InputError(f"declares an impossible size: PVM_EncMatrix {encoded}, in trains of {train} lines")
        self._type, affines = parameters.storage()
        self._values = 2 * coils * encoded[0]
        self._stride = self._values * self._type.itemsize
        if path.name == "fid" and parameters.text("GO_block_size") == "Standard_KBlock_Format":
            self._stride = math.ceil(self._stride / _BLOCK_BYTES) * _BLOCK_BYTES
        if (found := path.stat().st_size) != (wanted := self._stride * math.prod(loops)):
            cause = "is truncated or was stopped early" if found < wanted else "holds readouts that are not the image's"
            raise InputError(f"its {path.name} {cause}: the parameters declare {wanted} bytes, and it has {found}")

        self.heads = np.zeros(math.prod(loops), layout.HEAD)
        self.heads["number_of_samples"], self.heads["active_channels"] = encoded[0], coils
        self.heads["sample_time_us"] = 1e6 / (parameters.numbers("SW_h", 1, 0)[0] or np.inf)
        repetitions, trains, objects, echoes = np.indices(loops).reshape(len(loops), -1)
        self._number_lines(parameters, encoded, trains * train + echoes)
        self._number_images(parameters, objects, repetitions)
        self._place(parameters, affines, encoded)

    def rows(self, field: Field, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """A Cartesian experiment stores no trajectory."""
        for row in np.flatnonzero(wanted).tolist():
            self._file.seek(row * self._stride)
            values = np.frombuffer(self._file.read(self._values * self._type.itemsize), self._type).astype(np.float32)
            yield row, (values.view(np.complex64) * self._shifts[row]).view(np.float32)

    def _number_lines(self, parameters: Parameters, encoded: list[int], turns: np.ndarray) -> None:
        """`turns` counts the phase encodings of one image, through all its partitions."""
        matrix = self.header.encodings[0].matrix
        for axis, name in enumerate(layout.STEPS, 1):
            steps = _steps(parameters, encoded, axis, turns)
            if np.abs(steps).max() > matrix[axis] // 2 + 1:
                raise InputError(f"its PVM_EncSteps{axis} reach beyond the {matrix[axis]} lines of its matrix")
            self.heads["idx"][name] = (np.rint(steps) + matrix[axis] // 2) % matrix[axis]
        # A partial echo lacks its start. PVM_EchoPosition is the share of the readout before the centre, in percent.
        before = parameters.numbers("PVM_EchoPosition", 1, 50)[0] / 100
        self.heads["center_sample"] = np.clip(round(encoded[0] * before), 1, encoded[0] - 1) if before != 0.5 else 0

    def _number_images(self, parameters: Parameters, objects: np.ndarray, repetitions: np.ndarray) -> None:
        count, slices = parameters.count("NI", 1), parameters.count("NSLICES", 1)
        echoes = parameters.count("ACQ_n_echo_images", parameters.count("PVM_NEchoImages", 1))
        order = parameters.values("ACQ_obj_order", np.arange(count)).astype(int)
        if count % (slices * echoes) or sorted(order) != list(range(count)):
            raise InputError(
                f"its ACQ_obj_order does not number {count} objects of {slices} slices and {echoes} echoes"
            )
        counters, shape = self.heads["idx"], (count // (slices * echoes), slices, echoes)
        if shape[0] > 1 and slices > 1:
            raise InputError(
                f"has {shape[0]} images of each slice and echo, in an order that only its method knows; use "
                "ParaVision's own images"
            )
        counters["set"], counters["slice"], counters["contrast"] = np.unravel_index(order[objects], shape)
        counters["repetition"] = repetitions
        if parameters.text("EchoAcqMode") == "allEchoes":
            self.heads["flags"] = layout.flag_bits(layout.REVERSE) * (counters["contrast"] % 2 == 1)
        whole_ms = parameters.numbers("PVM_ScanTime", 1, 0)[0]
        self.heads["acquisition_time_stamp"] = repetitions * np.clip(whole_ms, 0, 2**31) / parameters.count("NR", 1)

    def _place(self, parameters: Parameters, affines: np.ndarray, encoded: list[int]) -> None:
        """ParaVision moves the field of view along the readout as it measures, but along the others only afterwards."""
        encoding, slices = self.header.encodings[0], self.heads["idx"]["slice"]
        axes = affines[:, :3, :3] / np.linalg.norm(affines[:, :3, :3], axis=1, keepdims=True).clip(1e-9)
        for column, name in enumerate(layout.DIRECTIONS):
            self.heads[name] = axes[slices, :, column]
        volumetric = parameters.dimensions == 3
        # The image's x and y run against the gradients, and its z along its own.
        middles = affines[:, :3] @ np.append(np.array(encoded) / 2 * [1, 1, volumetric], 1)
        if volumetric:  # ParaVision's own partitions may lie half a step from those of a plain transform.
            along = parameters.numbers("ACQ_slice_offset", len(axes), 0) - (middles * axes[..., 2]).sum(1)
            middles += along[:, None] * axes[..., 2]
        self.heads["position"] = middles[slices]
        offsets = np.einsum("sa,sac->sc", middles, axes)[slices] / encoding.fov_mm
        steps = [
            self.heads["idx"][name].astype(int) - encoding.matrix[axis] // 2
            for axis, name in enumerate(layout.STEPS, 1)
        ]
        cycles = steps[0] * offsets[:, 1] + steps[1] * offsets[:, 2] * volumetric
        self._shifts = np.exp(2j * np.pi * cycles).astype(np.complex64)


def _steps(parameters: Parameters, encoded: list[int], axis: int, turns: np.ndarray) -> np.ndarray:
    """From the centre of k-space, along the lines (axis 1) or the partitions (2)."""
    if axis >= parameters.dimensions:
        return np.zeros(len(turns))
    # ParaVision 360 lists every encoding, since they need not fill a rectangle or come partition by partition.
    if len(parameters.values("PVM_EncGenSteps1")):
        return parameters.numbers(f"PVM_EncGenSteps{axis}", int(turns.max()) + 1)[turns]
    own = turns % encoded[1] if axis == 1 else turns // encoded[1]
    if len(parameters.values(f"PVM_EncSteps{axis}")):
        return parameters.numbers(f"PVM_EncSteps{axis}", encoded[axis])[own]
    return own - encoded[axis] // 2
