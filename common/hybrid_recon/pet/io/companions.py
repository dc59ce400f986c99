"""The arrays that go with a PET scan, brought onto its bins. Results broadcast to (tof, view, row, column)."""

import math
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.formats.described_arrays import fit_companion
from hybrid_recon.formats.files import reading
from hybrid_recon.formats.interfile import Interfile, is_interfile
from hybrid_recon.pet.io.counts import PetCounts, planes_of
from hybrid_recon.pet.io.keys import ORDER, InterfileDescription
from hybrid_recon.pet.io.siemens import refuse_siemens
from hybrid_recon.pet.io.stir import read_stir_array, stir_planes
from hybrid_recon.pet.io.stir_scanner import is_arc_corrected

_DROPPABLE = [(), ("tof",), ("tof", "row"), ("tof", "view"), ("tof", "view", "row"), ("tof", "view", "column")]
_SCANNER_KEYS = (
    "number of rings",
    "number of detectors per ring",
    "distance between rings (cm)",
    "view offset (degrees)",
)
_BED_KEYS = "start horizontal bed position (mm)", "start vertical bed position (mm)"


def read_companion(name: str, raw: PetCounts, keys: InterfileDescription, folder: Path) -> np.ndarray:
    """The number or the file that the key `name` gives."""
    if not isinstance(value := getattr(keys, name), str):
        return np.full((1, 1, 1, 1), value, np.float32)
    lengths = dict(zip(ORDER, raw.counts.shape, strict=True)) | ({} if raw.rows is None else {"row": len(raw.rows)})
    path, key = locate(value, folder)
    refuse_siemens(path)
    if is_interfile(path):
        with reading(path, "Interfile"):
            # A normalisation is of the detectors, so one serves every bed position.
            aligned = _aligned(Interfile(path), raw, () if name == "normalization" else _BED_KEYS)
            array = fit_companion(name, aligned, lengths, _DROPPABLE, ORDER)
    elif np.iscomplexobj(array := read_array(path, key)):
        raise InputError(f"{name} holds complex values")
    elif array.size > 1:
        array = fit_companion(name, array, {axis: lengths[axis] for axis in keys.axes or ORDER}, _DROPPABLE, ORDER)
    with np.errstate(over="ignore"):
        return raw.spread(np.asarray(array if array.size > 1 else array.reshape(1, 1, 1, 1), np.float32))


def _aligned(header: Interfile, raw: PetCounts, bed_keys: tuple[str, ...]) -> np.ndarray:
    """With the data's planes and columns, of which it may have more."""
    array, scanner = read_stir_array(header), raw.scanner
    compared = [*_SCANNER_KEYS, *bed_keys, *["effective central bin size (cm)"] * scanner.arc_corrected]
    for key in compared:
        if (data := raw.header) and header.text(key) and data.text(key):
            own, wanted = header.number(key), data.number(key)
            if not math.isclose(own, wanted, rel_tol=1e-3, abs_tol=1e-3):
                raise InputError(f"has '{key}' of {own:g}, and the data has {wanted:g}")
    if header.word("applied corrections") and is_arc_corrected(header) != scanner.arc_corrected:
        raise InputError("differs from the data in the arc correction of its 'applied corrections'")
    wanted_planes = raw.planes or planes_of(scanner.segments, scanner.segment_rows)
    if array.shape[2] > 1 and (raw.planes or scanner.beam == "cylinder"):
        rows = {plane: row for row, plane in enumerate(stir_planes(header))}
        if lacking := [plane for plane in wanted_planes if plane not in rows]:
            raise InputError(
                f"lacks planes of the data's segment with ring differences {lacking[0].low} to {lacking[0].high}"
            )
        if list(rows) != wanted_planes:
            array = array[:, :, [rows[plane] for plane in wanted_planes]]
    first = array.shape[3] // 2 - scanner.columns // 2
    return array[..., first : first + scanner.columns] if array.shape[3] > scanner.columns else array
