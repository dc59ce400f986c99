"""The `noise` of a description: an array, a number, or another raw file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.described_arrays import read_noise
from hybrid_recon.formats.files import reading, suffix_of
from hybrid_recon.formats.readers import reader_of
from hybrid_recon.mri.io.readout_reader import ReadoutReader

_MOST_CREST = 10  # the largest magnitude over the median; that of a million samples of noise is 4.5


def raw_file(name: str, folder: Path) -> tuple[Path, ReadoutReader] | None:
    """The file that a description names and its reader, if it holds readouts rather than a bare array."""
    path, key = locate(name, folder)
    if key is not None or suffix_of(path) in (".npz", ".mat") or not path.exists():
        return None
    with reading(path, "a raw scan"):
        return (path, reader) if isinstance(reader := reader_of(path), ReadoutReader) else None


def read_any_noise(
    value: str | float | None, folder: Path, axes: Sequence[str], coils: int
) -> tuple[Tensor | None, float | None]:
    """As `read_noise`. Of a raw file it takes the readouts that are flagged as noise, or else all."""
    if not isinstance(value, str) or (found := raw_file(value, folder)) is None:
        return read_noise(value, folder, axes, coils)
    from hybrid_recon.mri.io.mrd.readouts import joined_samples, noise_in  # Bare arrays need none of it.

    path, reader = found
    with reading(path, "a noise scan"), reader.open(path) as source:
        if (noise := noise_in(source, coils)) is not None:
            return noise, None
        if (noise := joined_samples(source, source.heads["active_channels"] == coils)) is None:
            raise InputError(f"has no readouts of the scan's {coils} coils, so it cannot give their noise")
        magnitudes = np.nan_to_num(noise.abs().numpy())
        if (magnitudes.max(1) > _MOST_CREST * np.median(magnitudes, axis=1)).any():
            raise InputError("has no readouts that are flagged as noise, and its others hold signal")
        return noise, None
