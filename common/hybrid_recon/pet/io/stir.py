"""STIR's Interfile sinograms."""

import math

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.io.counts import PetCounts

_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}
_LABELS = ("tangentialcoordinate", "axialcoordinate", "view", "segment", "timingpositions")


def read_stir_array(header: Interfile) -> np.ndarray:
    """(tof, view, row, column), with the segments in the file's order."""
    if header.word("PET data type") == "image" or header.word("matrix axis label [1]") == "x":
        raise InputError("is an Interfile image, not a sinogram")
    if header.word("type of data") not in ("", "pet"):
        raise InputError(f"holds data of the type '{header.text('type of data')}'; only PET sinograms are read")
    if header.whole("number of time frames", default=1) > 1:
        raise InputError("holds several time frames; give each a header of its own")
    sizes = _sizes(header)
    bins, views, columns = (sizes.get(label, [1])[0] for label in ("timingpositions", "view", "tangentialcoordinate"))
    rows, dtype = sizes["axialcoordinate"], _dtype(header)
    check_size(shape := (bins, views, sum(rows), columns), 8)
    path, offset = header.data_file(), header.whole("data offset in bytes", default=0, low=0)
    if path.stat().st_size < (wanted := offset + math.prod(shape) * dtype.itemsize):
        raise InputError(f"is truncated: {header.path.name} declares {wanted} bytes", path)
    stored, array = np.memmap(path, dtype, "r", offset, (bins, math.prod(shape[1:]))), np.empty(shape, np.float32)
    by_view = list(sizes).index("view") > list(sizes).index("axialcoordinate")
    with np.errstate(over="ignore", invalid="ignore"):
        for stop, count in zip(np.cumsum(rows), rows, strict=True):
            block = stored[:, (stop - count) * views * columns : stop * views * columns]
            block = block.reshape(bins, *((views, count) if by_view else (count, views)), columns)
            # STIR's timing positions rise against the direction of its lines.
            array[::-1, :, stop - count : stop] = block if by_view else block.swapaxes(1, 2)
        array *= header.number("image scaling factor", default=1)
    return array


def read_stir(header: Interfile) -> PetCounts:
    counts = read_stir_array(header)
    bins, views, rows, columns = counts.shape
    if order := header.text("TOF bin order"):
        raise InputError(f"has its TOF bins in the order {order}; only STIR's own, ascending order is read")
    lows, highs = (
        header.wholes(f"{end} ring difference per segment", default=0, low=-math.inf) for end in ("minimum", "maximum")
    )
    if not len(lows) == len(highs) == len(_sizes(header)["axialcoordinate"]):
        raise InputError("does not give a minimum and a maximum ring difference for each of its segments")
    ring_mm, corrections = 10 * header.number("distance between rings (cm)"), header.word("applied corrections")
    arc_corrected, direct = "arccorrection" in corrections, lows == highs == [0]
    detectors = header.whole("number of detectors per ring", default=2 * views)
    fields: dict = {"beam": "parallel"}
    if not (arc_corrected and direct):
        diameter = header.number("inner ring diameter (cm)", "ring diameter (cm)")
        radius = 5 * diameter + 10 * header.number("average depth of interaction (cm)", default=0)
        fields = {"beam": "cylinder", "radius_mm": radius, "ring_mm": ring_mm, "arc_corrected": arc_corrected}
        fields |= {"rings": header.whole("number of rings"), "segments": tuple(zip(lows, highs, strict=True))}
    if arc_corrected:
        column_mm = 10 * header.number("effective central bin size (cm)", "default bin size (cm)", "bin size (cm)")
    else:
        column_mm = math.pi * fields["radius_mm"] / detectors
    if bins > 1:
        unmashed = header.number("size of unmashed TOF time bins (ps)", "size of timing bin (ps)")
        fields["tof_bin_ps"] = unmashed * header.whole("TOF mashing factor", default=1)
        fields["tof_fwhm_ps"] = header.number("TOF timing resolution (ps)", "timing resolution (ps)")
    # A mashed view lies amid the views that it sums.
    first_angle = header.number("view offset (degrees)", default=0) + max(90 / views - 180 / detectors, 0)
    scanner = PetGeometry(
        angles_deg=first_angle + np.arange(views) * 180 / views,
        image_shape=(1, 1, rows),
        voxel_mm=(column_mm, column_mm, ring_mm),
        columns=columns,
        column_mm=column_mm,
        column_offset_mm=column_mm * ((columns - 1) / 2 - columns // 2),
        tof_bins=bins,
        **fields,
    )
    if scanner.segment_rows != _sizes(header)["axialcoordinate"]:
        raise InputError(f"its rings and ring differences make segments of {scanner.segment_rows} planes, not its own")
    duration = header.number("image duration (sec)", default=0)
    return PetCounts(counts, scanner, patient_axes=header.patient_axes(), duration_s=duration if duration > 0 else None)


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


def _dtype(header: Interfile) -> np.dtype:
    kind, size = _KINDS.get(header.word("number format")), header.whole("number of bytes per pixel")
    if kind is None or size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise InputError(f"has the number format '{header.text('number format')}' of {size} bytes, which is not read")
    return np.dtype(f"{header.byte_order(default='>')}{kind}{size}")
