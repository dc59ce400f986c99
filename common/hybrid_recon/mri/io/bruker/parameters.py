"""The parameters of a ParaVision experiment, which brukerapi parses, and the header that ISMRMRD would give them."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from brukerapi.dataset import LOAD_STAGES, Dataset

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import MAX_TEXT_BYTES, read_text
from hybrid_recon.mri.io.mrd.header import Encoding, Header

_FILES = ("acqp", "method")
_MAX_PARAMETER_BYTES = 16 * MAX_TEXT_BYTES
_MOST_REPEATS = 2**22  # in all of a file's `@n*(value)`, which the parser writes out
_GYROMAGNETIC_MHZ_T = 42.577478
_TICK_S = 0.001
# Methods by words in their names, with what they are. Their trajectories are measured, or worked out by ParaVision.
_UNSUPPORTED = {
    "spiral": "a spiral",
    "epi|epsi": "an echo-planar",
    r"(?<![a-z])[uz]te|radial": "a radial",
    "csi|press|steam|isis|singlepulse|nspect": "a spectroscopy",
}
_ELSEWHERE = "use ParaVision's own images, or convert it to ISMRMRD with its trajectory"


class Parameters:
    def __init__(self, samples: Path) -> None:
        for file in (samples.with_name(name) for name in _FILES):
            if file.stat().st_size > _MAX_PARAMETER_BYTES or _repeats(file) > _MOST_REPEATS:
                raise InputError(f"its file {file.name} is larger than any that ParaVision writes")
        with warnings.catch_warnings(action="ignore"), _in_utf8(samples) as readable:
            self._dataset = Dataset(readable, load=LOAD_STAGES["parameters"])
            self._refuse_other_methods()
            self._dataset.load_properties()
        self.dimensions = self.count("ACQ_dim")

    def values(self, name: str, default: Any = ()) -> np.ndarray:
        try:
            return np.ravel(self._dataset[name].value)
        except KeyError:
            return np.ravel(default)

    def numbers(self, name: str, count: int, default: float | None = None) -> np.ndarray:
        """The first `count`."""
        values = self.values(name, () if default is None else [default] * count).astype(float)
        if len(values) < count or not np.isfinite(values).all():
            raise InputError(f"its parameter {name} is missing, or has fewer than {count} numbers")
        return values[:count]

    def count(self, name: str, default: int | None = None) -> int:
        if (value := int(self.numbers(name, 1, default)[0])) < 1:
            raise InputError(f"its parameter {name} is {value}, and must be at least 1")
        return value

    def text(self, name: str) -> str:
        return str(next(iter(self.values(name)), "")).strip("<> ")

    def storage(self) -> tuple[np.dtype, np.ndarray]:
        """The type of the stored numbers, and each slice's affine (slice, 4, 4) for an image of PVM_EncMatrix."""
        with warnings.catch_warnings(action="ignore"):
            return self._dataset.numpy_dtype, np.array(self._dataset.acquisition_affines())

    def encoding(self) -> Encoding:
        count = self.dimensions
        image_matrix, image_fov = self.numbers("PVM_Matrix", count), self.numbers("PVM_Fov", count)
        oversampling = self.numbers("PVM_AntiAlias", count, 1)
        if min(*image_matrix, *image_fov, *oversampling) <= 0 or (image_matrix * oversampling).max() >= 2**16:
            raise InputError("its PVM_Matrix, PVM_Fov or PVM_AntiAlias is impossible")
        thickness = [self.numbers("ACQ_slice_thick", 1, 1)[0] or 1] * (count == 2)
        matrix = np.append(np.rint(image_matrix * oversampling), [1] * (count == 2)).astype(int)
        return Encoding(
            matrix,
            np.append(image_fov * oversampling, thickness),
            np.append(image_matrix, [1] * (count == 2)).astype(int),
            np.append(image_fov, thickness),
            (int(matrix[1] // 2), int(matrix[2] // 2)),
            None,
            "cartesian",
            shared_calibration=True,
            multiband=self.count("PVM_MbEncAccelFactor", 1),
        )

    def header(self) -> Header:
        echo_times = self.values("EffectiveTE", self.values("ACQ_echo_time"))
        frequency, method = float(self.numbers("BF1", 1, 0)[0]), self.text("Method").removeprefix("Bruker:")
        facts = {
            "Manufacturer": "Bruker",
            "ProtocolName": self.text("ACQ_protocol_name"),
            "SequenceName": method,
            "ImagingFrequency": frequency,
            "MagneticFieldStrength": round(frequency / _GYROMAGNETIC_MHZ_T, 3) * (self.text("NUC1") == "1H"),
            "RepetitionTime": self.values("ACQ_repetition_time").astype(float).tolist(),
            "EchoTime": echo_times.astype(float).tolist(),
            "InversionTime": self.values("ACQ_inversion_time").astype(float).tolist(),
            "FlipAngle": self.values("ACQ_flip_angle").astype(float).tolist(),
            "EchoTrainLength": self.count("ACQ_rare_factor", 1),
        }
        return Header([self.encoding()], {key: value for key, value in facts.items() if value}, tick_seconds=_TICK_S)

    def _refuse_other_methods(self) -> None:
        method = self.text("Method")
        for words, kind in _UNSUPPORTED.items():
            if re.search(words, f"{method} {self.text('PULPROG')}".lower()):
                raise InputError(f"is {kind} Bruker scan ({method}), and only Cartesian ones are read; {_ELSEWHERE}")
        if self.count("ACQ_dim") not in (2, 3) or set(self.values("ACQ_dim_desc", "Spatial")) != {"Spatial"}:
            raise InputError(f"is a Bruker scan ({method}) without two or three spatial dimensions, so no image")
        if self.text("SelfGating") == "Yes" or self.text("PVM_EncCS") == "Yes" or "igflash" in method.lower():
            raise InputError(
                f"is a self-gated or compressed-sensing Bruker scan ({method}), which is not read; {_ELSEWHERE}"
            )


@contextmanager
def _in_utf8(samples: Path) -> Iterator[Path]:
    """The samples' file, beside parameters that brukerapi can decode. Older consoles write names in Latin-1."""
    files = [samples.with_name(name) for name in _FILES]
    if all((content := file.read_bytes()).decode(errors="ignore").encode() == content for file in files):
        yield samples
        return
    with TemporaryDirectory() as folder:
        for file in files:
            Path(folder, file.name).write_text(read_text(file) + "\n", "utf-8")
        (link := Path(folder, samples.name)).symlink_to(samples.resolve())
        yield link


def _repeats(file: Path) -> int:
    return sum(int(count[:12]) for count in re.findall(rb"@(\d+)\*", file.read_bytes()))
