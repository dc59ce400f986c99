"""BART's pair of files: `.hdr` with the dimensions, and `.cfl` with complex64 values in column-major order."""

import math
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size, find_file, read_text, reading

DIMENSIONS = 16


def read_cfl(path: Path) -> np.ndarray:
    """The array of either file of a pair, mapped from disk, in BART's axis order without trailing axes of one."""
    header, values = find_file(path.with_suffix(".hdr")), find_file(path.with_suffix(".cfl"))
    with reading(path, "a BART file"):
        for partner in (header, values):
            if not partner.exists():
                raise InputError(f"needs {partner.name} beside it")
        shape = _dimensions(read_text(header))
        check_size(shape, 8)
        if (found := values.stat().st_size) != (wanted := 8 * math.prod(shape)):
            raise InputError(f"is truncated or mismatched: {header.name} declares {wanted} bytes, and it has {found}")
        return np.memmap(values, "<c8", "r", shape=tuple(shape), order="F")


def _dimensions(header: str) -> list[int]:
    lines = [line.strip() for line in header.splitlines() if line.strip()]
    titles = [index for index, line in enumerate(lines) if line.lstrip("# \t").lower().startswith("dimensions")]
    numbers = [line for line in lines[titles[0] if titles else 0 :] if not line.startswith("#")]
    words = numbers[0].split() if numbers else []
    if not words or not all(word.isdecimal() for word in words):
        raise InputError("its header has no line of whole numbers after '# Dimensions'")
    shape = [int(word) for word in words]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    if len(shape) > DIMENSIONS:
        raise InputError(f"its header declares {len(shape)} dimensions, and BART has {DIMENSIONS}")
    return shape


def write_cfl(path: Path, array: np.ndarray) -> None:
    """Writes an array in BART's axis order to `path` with the endings `.hdr` and `.cfl`."""
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n", encoding="ascii")
    np.asarray(array, "<c8").T.tofile(path.with_suffix(".cfl"))
