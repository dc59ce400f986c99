"""ISMRMRD raw data, in HDF5 or as a stream."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

import h5py

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.formats.hdf5 import is_hdf5, open_hdf5
from hybrid_recon.mri.io.mrd.header import Header
from hybrid_recon.mri.io.mrd.readouts import Readouts, noise_in
from hybrid_recon.mri.io.mrd.sources import Hdf5Source, Source, header_in
from hybrid_recon.mri.io.mrd.stream import StreamSource, is_stream, stream_header
from hybrid_recon.mri.io.readout_reader import NO_NOISE_FILE, ReadoutReader, chosen_measurement

_STREAM_ENDINGS = (".mrd", ".ismrmrd", ".h5", ".bin", ".stream")


class MrdReader(ReadoutReader):
    def recognises(self, path: Path) -> bool:
        if _is_stream(path):
            return True
        if not is_hdf5(path):
            return False
        with open_hdf5(path) as file:
            return bool(_datasets(file))

    @contextmanager
    def open(self, path: Path, measurement: int | None = None) -> Iterator[Source]:
        if _is_stream(path):
            chosen_measurement(measurement, 1)
            with reading(path, "an MRD stream"), path.open("rb") as stream:
                yield StreamSource(stream)
            return
        with open_hdf5(path) as file:
            names = _datasets(file)
            name = _main_dataset(file) if measurement is None else names[chosen_measurement(measurement, len(names))]
            yield Hdf5Source(file[name])

    def readouts(self, path: Path, source: Source) -> Readouts:
        """A file without noise takes that of the measurement that its header names, from its own folder."""
        readouts = Readouts(source)
        if source.header.noise_measurement and not readouts.noise.any():
            if (found := _noise_measurement(path, source.header)) is not None:
                with self.open(*found) as other:
                    readouts.other_noise = noise_in(other, readouts.coils)
            if readouts.other_noise is None:
                readouts.warn(NO_NOISE_FILE)
        return readouts

    def companions(self, path: Path) -> list[Path]:
        found = (_noise_measurement(path, header) for header in _headers(path) if header.noise_measurement)
        return [file for file, _ in filter(None, found)] + super().companions(path)


def _is_stream(path: Path) -> bool:
    if suffix_of(path) not in _STREAM_ENDINGS or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2048)
    return is_stream(start) and (suffix_of(path) in _STREAM_ENDINGS[:2] or b"ismrmrdHeader" in start)


def _datasets(file: h5py.File) -> list[str]:
    return [name for name, item in file.items() if isinstance(item, h5py.Group) and "xml" in item]


def _main_dataset(file: h5py.File) -> str:
    names = _datasets(file)
    if "dataset" in names or len(names) == 1:
        return "dataset" if "dataset" in names else names[0]
    headers = {name: header_in(file[name]) for name in names}
    main = [name for name in names if not any(_serves(headers[name], other) for other in headers.values())]
    if len(main) != 1:
        raise InputError(
            f"holds several ISMRMRD datasets ({', '.join(names)}); choose one with `measurement` in a description"
        )
    return main[0]


def _serves(noise: Header, scan: Header) -> bool:
    """Siemens' names end in the measurement's number, and a dependency may give only that."""
    wanted = scan.noise_measurement
    sibling = f"{scan.measurement.rpartition('_')[0]}_{wanted}"
    return bool(wanted) and noise is not scan and noise.measurement in (wanted, sibling)


def _noise_measurement(path: Path, header: Header) -> tuple[Path, int] | None:
    others = (other for other in sorted(path.parent.iterdir()) if suffix_of(other) == suffix_of(path))
    for file in (path, *others):
        for number, candidate in enumerate(_headers(file), 1):
            if _serves(candidate, header):
                return file, number
    return None


def _headers(path: Path) -> list[Header]:
    """None for a file that is not ISMRMRD, or is broken."""
    with suppress(InputError), reading(path, "ISMRMRD"):
        return _stored_headers(path, path.stat().st_mtime_ns)
    return []


@lru_cache(1024)  # Each scan of a batch looks through the whole folder.
def _stored_headers(path: Path, modified: int) -> list[Header]:
    if _is_stream(path):
        with path.open("rb") as stream:
            return [stream_header(stream)]
    with open_hdf5(path) as file:
        return [header_in(file[name]) for name in _datasets(file)]
