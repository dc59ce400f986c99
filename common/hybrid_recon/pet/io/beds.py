"""A description with `beds`: each has the shared keys, and its own in place of those."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.files import check_size, suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom
from hybrid_recon.pet.beds import BedScan
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import InterfileDescription
from hybrid_recon.pet.io.physics import with_physics
from hybrid_recon.pet.scan import PetScan

_MOST_BEDS = 64
_SINOGRAMS = {"data", "attenuation_factors", "randoms", "scatter", "background", "additive"}
_OF_THE_PATIENT = {"nuclide", "half_life_s", "injected_mbq", "uptake_min", "weight_kg", "image"}
_ROUNDING_S = 1.0  # of the times in a header

Read = Callable[[dict[str, Any], Path], tuple[PetCounts, InterfileDescription]]


def read_beds(content: dict[str, Any], folder: Path, read: Read) -> BedScan:
    """`read` gives the counts and the keys of one bed. A shared `centre_mm` or `calibration` is the first bed's."""
    shared, listed = {name: value for name, value in content.items() if name != "beds"}, content["beds"]
    if not isinstance(listed, list) or not 2 <= len(listed) <= _MOST_BEDS:
        raise InputError(f"beds must be a list of 2 to {_MOST_BEDS} files, or of mappings with `data`")
    scans, warnings, first = list[PetScan](), list[str](), None
    for number, entry in enumerate(listed, 1):
        own = entry if isinstance(entry, dict) else {"data": entry}
        try:
            raw, keys = read(shared | own, folder)
            _check_keys(shared, own, keys, folder)
            if (seconds := keys.duration_s or raw.duration_s) is None:
                raise InputError("has no duration; give it `duration_s`")
            if first is None:
                check_size((len(listed), *raw.counts.shape), 8)  # All are held, each with its background.
                first = raw.tracer, raw.bed_mm, np.array(keys.centre_mm), seconds
            tracer, bed_mm, centre, first_seconds = first
            if tracer.clock and raw.tracer.clock:
                raw.start_s += (raw.tracer.clock - tracer.clock).total_seconds()
            raw.tracer = tracer
            if scans and "centre_mm" not in own:
                if bed_mm is None or raw.bed_mm is None or raw.bed_mm == bed_mm:
                    raise InputError("has no bed position of its own in its file; give it `centre_mm`")
                outwards = scans[0].grid.affine[:3, 2] / scans[0].grid.voxel_mm[2]
                keys = keys.model_copy(update={"centre_mm": (centre + (bed_mm - raw.bed_mm) * outwards).tolist()})
                warnings = ["The beds are placed by their headers, whose position is taken to fall as the bed goes in."]
            scans.append(with_physics(raw, keys, folder, 1 if "calibration" in own else seconds / first_seconds))
        except InputError as error:
            raise InputError(f"bed {number}: {error}") from error
    _check_together(scans)
    return BedScan.of(scans, warnings)


def _check_keys(shared: dict[str, Any], own: dict[str, Any], keys: InterfileDescription, folder: Path) -> None:
    if keys.gates is not None:
        raise InputError("has `gates`, which need a description of one bed")
    for name in own.keys() & _OF_THE_PATIENT:
        raise InputError(f"has its own `{name}`, which all beds must share")
    for name in (shared.keys() - own.keys()) & _SINOGRAMS:
        if isinstance(getattr(keys, name), str):
            raise InputError(f"needs its own `{name}`, which beds cannot share")
    if keys.attenuation is not None and "attenuation" not in own:
        path = locate(keys.attenuation, folder)[0]
        if path.exists() and not (path.is_dir() or is_dicom(path) or suffix_of(path) in IMAGE_SUFFIXES):
            raise InputError("needs its own `attenuation`; beds can share only an image whose header places it in LPS")
        if not keys.given("centre_mm"):
            raise InputError("needs `centre_mm`, to place it in the attenuation image")


def _check_together(scans: list[PetScan]) -> None:
    if len({scan.calibrated for scan in scans}) > 1:
        raise InputError("has a calibration for only some of its beds")
    ordered = sorted(scans, key=lambda scan: scan.start_s)
    for earlier, later in itertools.pairwise(ordered if scans[0].tracer.half_life_s else ()):
        if later.start_s - earlier.start_s < max((earlier.duration_s or 0) - _ROUNDING_S, 1e-3):
            raise InputError(
                f"has a bed that starts at {later.start_s:g} s, while another is being scanned; give each its "
                "`start_s`, from which its decay is corrected"
            )
