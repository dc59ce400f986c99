"""STIR's Interfile sinograms."""

import math

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.pet.io.counts import PetCounts, Plane, planes_of
from hybrid_recon.pet.io.stir_scanner import ScannerKeys, is_arc_corrected, stir_geometry
from hybrid_recon.pet.io.study import declared_duration, read_study

_LABELS = ("tangentialcoordinate", "axialcoordinate", "view", "segment", "timingpositions")
_RAW = ("", "none", "arccorrection", "arccorrected")


def read_stir_array(header: Interfile) -> np.ndarray:
    """(tof, view, row, column), with the segments in the file's order."""
    if header.word("PET data type") == "image" or header.word("matrix axis label [1]") == "x":
        raise InputError("is an Interfile image, not a sinogram")
    if header.word("type of data") not in ("", "pet"):
        raise InputError(f"has the 'type of data' {header.text('type of data')}; only PET sinograms are read")
    sizes = _sizes(header)
    bins, views, columns = (sizes.get(label, [1])[0] for label in ("timingpositions", "view", "tangentialcoordinate"))
    rows = sizes["axialcoordinate"]
    if len(scales := set(header.scales())) > 1:
        raise InputError("has several values of 'image scaling factor'; a sinogram has one")
    stored = header.stored(shape := (bins, views, sum(rows), columns)).reshape(bins, -1)
    order = header.wholes("TOF bin order", low=-math.inf) if header.text("TOF bin order") else range(bins)
    if sorted(order) != list(range(min(order), min(order) + bins)):
        raise InputError(f"has a 'TOF bin order' that does not name each of its {bins} bins once")
    # STIR's timing positions rise against the direction of its lines.
    array, places = np.empty(shape, np.float32), max(order) - np.array(order)
    by_view = list(sizes).index("view") > list(sizes).index("axialcoordinate")
    with np.errstate(over="ignore", invalid="ignore"):
        for stop, count in zip(np.cumsum(rows), rows, strict=True):
            block = stored[:, (stop - count) * views * columns : stop * views * columns]
            block = block.reshape(bins, *((views, count) if by_view else (count, views)), columns)
            array[places, :, stop - count : stop] = block if by_view else block.swapaxes(1, 2)
        array *= scales.pop()
    return array


def stir_planes(header: Interfile) -> list[Plane]:
    """Of each row of `read_stir_array`."""
    return planes_of(_segments(header), _sizes(header)["axialcoordinate"])


def read_stir(header: Interfile) -> PetCounts:
    counts = read_stir_array(header)
    if header.word("PET data type") not in ("", "emission"):
        raise InputError(f"has the 'PET data type' {header.text('PET data type')}; an image needs emission data")
    if any(word not in _RAW for word in header.word("applied corrections").strip("{}").split(",")):
        raise InputError(
            f"has the 'applied corrections' {header.text('applied corrections')}; give the prompts as they were "
            "counted, and the corrections in a description"
        )
    keys, planes = ScannerKeys(header, counts.shape[1]), stir_planes(header)
    scanner, rows = stir_geometry(keys, counts.shape, planes)
    assumed = {"imagedata byte order": "big-endian", "number format": "unsigned integers"}
    assumed["applied corrections"] = "arc-corrected" if is_arc_corrected(header) else "not arc-corrected"
    warnings = keys.warnings() + [
        f"The header has no '{key}', so the data is taken to be {value}, as STIR does."
        for key, value in assumed.items()
        if not header.word(key).strip("{}")
    ]
    study = read_study(header, keys.named, warnings)
    raw = PetCounts(
        counts, scanner, duration_s=declared_duration(header), warnings=warnings, planes=planes, rows=rows, **study
    )
    raw.counts, raw.facts = raw.spread(counts), {"scanner": str(keys.named)} if keys.by_name else {}
    raw.crystals = 0 if scanner.arc_corrected else keys.crystals
    return raw


def _segments(header: Interfile) -> tuple[tuple[int, int], ...]:
    lows, highs = (
        header.wholes(f"{end} ring difference per segment", default=0, low=-math.inf) for end in ("minimum", "maximum")
    )
    if not len(lows) == len(highs) == len(_sizes(header)["axialcoordinate"]):
        raise InputError("does not give a minimum and a maximum ring difference for each of its segments")
    # STIR also reads the two the other way round, as some negative segments are written.
    segments = tuple((min(pair), max(pair)) for pair in zip(lows, highs, strict=True))
    if len(set(segments)) < len(segments):
        raise InputError("gives two segments the same minimum and maximum ring difference")
    return segments


def _sizes(header: Interfile) -> dict[str, list[int]]:
    """By label, from the fastest axis to the slowest."""
    axes = range(1, min(header.whole("number of dimensions"), 6) + 1)
    sizes = {header.word(f"matrix axis label [{axis}]"): header.wholes(f"matrix size [{axis}]") for axis in axes}
    labels = list(sizes)
    if len(labels) < 3 or tuple(labels[:1] + sorted(labels[1:3]) + labels[3:]) != _LABELS[: len(axes)]:
        raise InputError(
            "its matrix axis labels are not those of a STIR sinogram: tangential coordinate; view and axial "
            "coordinate; segment; and timing positions"
        )
    return sizes
