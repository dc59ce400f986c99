"""A ParaVision experiment: a folder with `acqp`, `method`, and the samples in `fid` or `rawdata.job0`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import reading
from hybrid_recon.mri.io.readout_reader import ReadoutReader, chosen_measurement, require_extra

if TYPE_CHECKING:
    from hybrid_recon.mri.io.mrd.sources import Source

_PARAMETERS, _SAMPLES = ("acqp", "method"), ("fid", "rawdata.job0")


class BrukerReader(ReadoutReader):
    """It also takes any one of those files for its folder."""

    def recognises(self, path: Path) -> bool:
        named = path.is_dir() or path.name in _PARAMETERS + _SAMPLES
        return named and any((_folder(path) / name).is_file() for name in ("acqp", *_SAMPLES))

    def stands_alone(self, path: Path) -> bool:
        return path.is_dir()

    def companions(self, path: Path) -> list[Path]:
        return [file for name in _PARAMETERS + _SAMPLES if (file := _folder(path) / name).is_file()]

    @contextmanager
    def open(self, path: Path, measurement: int | None = None) -> Iterator[Source]:
        chosen_measurement(measurement, 1)
        present = {file.name: file for file in self.companions(path)}
        samples = next((present[name] for name in _SAMPLES if name in present), None)
        if missing := [name for name in _PARAMETERS if name not in present] + ["fid or rawdata.job0"] * (not samples):
            raise InputError(f"is a Bruker experiment without its file {missing[0]}; copy the whole folder")
        require_extra("brukerapi", "bruker")
        from hybrid_recon.mri.io.bruker.source import BrukerSource

        assert samples is not None
        with reading(path, "a Bruker experiment"), samples.open("rb") as file:
            yield BrukerSource(samples, file)


def _folder(path: Path) -> Path:
    return path if path.is_dir() else path.parent
