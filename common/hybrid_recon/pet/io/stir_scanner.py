"""The scanner of a STIR header: from its keys, and for those that it leaves out, from its name."""

from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.blocks import (
    MOST_RINGS,
    block_lines,
    centred_columns,
    even_rings,
    interleaved,
    view_angles,
)
from hybrid_recon.pet.io.counts import Plane
from hybrid_recon.pet.io.scanners import UNKNOWN, find_scanner, guess_scanner
from hybrid_recon.pet.io.study import positive

_GEOMETRY = "scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"
_MOST_CRYSTALS = 2**14


class ScannerKeys:
    """A header's figures, with those of the scanner that it names where it has none."""

    def __init__(self, header: Interfile, views: int) -> None:
        self.header, self._taken = header, dict[str, None]()
        name = header.word("originating system", "scanner type")
        rings, crystals = (int(positive(header, f"number of {what}") or 0) for what in ("rings", "detectors per ring"))
        self.named = find_scanner(name, rings)
        self.by_name = self.named is not UNKNOWN
        if not self.by_name and name != "userdefined":
            self.named = guess_scanner(crystals or 2 * views, rings)
        self.crystals = int(self.number(self.named.crystals, "number of detectors per ring", default=2 * views))
        if not 2 <= self.crystals <= _MOST_CRYSTALS:
            raise InputError(f"declares an impossible size: {self.crystals} detectors per ring")

    def number(self, of_named: float, *keys: str, default: float | None = None) -> float:
        if (value := positive(self.header, *keys)) is not None:
            return value
        if of_named:
            self._taken[keys[0]] = None
            return of_named
        if default is None:
            system = self.header.text("originating system")
            hint = f", and the originating system '{system[:40]}' does not give it" if system else ""
            raise InputError(f"the key '{keys[0]}' is missing or not positive{hint}")
        return default

    def depth_mm(self) -> float:
        depth = self.header.number(key := "average depth of interaction (cm)", default=-1)
        return 10 * (depth if depth >= 0 else self.number(self.named.depth / 10, key, default=0))

    def tof(self, bins: int) -> dict[str, Any]:
        """The fields of a `PetGeometry`."""
        if bins == 1:
            return {}
        (most, width, fwhm), mashing = self.named.tof, self.header.whole("TOF mashing factor", default=1)
        # The table's bins may be wider than those that the header's factor mashes.
        width *= min(most / (bins * mashing), 1)
        width = self.number(width, "size of unmashed TOF time bins (ps)", "size of timing bin (ps)")
        fwhm = self.number(fwhm, "TOF timing resolution (ps)", "timing resolution (ps)")
        return {"tof_bins": bins, "tof_bin_ps": width * mashing, "tof_fwhm_ps": fwhm}

    def warnings(self) -> list[str]:
        why = "which it names" if self.by_name else "which STIR takes it for by its number of detectors"
        taken = ", ".join(f"'{key}'" for key in self._taken)
        return [f"The header lacks {taken}; the figures are those of the {self.named}, {why}."] if taken else []


def is_arc_corrected(header: Interfile) -> bool:
    """STIR assumes so if the header does not say, though flat blocks never are."""
    applied = header.word("applied corrections").strip("{}")
    return "arccorrect" in applied or not (applied or _has_blocks(header))


def stir_geometry(
    keys: ScannerKeys, shape: tuple[int, ...], planes: list[Plane]
) -> tuple[PetGeometry, np.ndarray | None]:
    """The geometry, and the row in it of each of the file's `planes`; None if they are its rows."""
    (bins, views, rows, columns), header, named = shape, keys.header, keys.named
    arc_corrected, segments = is_arc_corrected(header), tuple(dict.fromkeys(plane[:2] for plane in planes))
    parallel = arc_corrected and segments == ((0, 0),)
    diameter = keys.number(
        named.radius / 5, "inner ring diameter (cm)", "ring diameter (cm)", default=0 if parallel else None
    )
    radius = diameter and 5 * diameter + keys.depth_mm()
    ring_mm = 10 * keys.number(named.ring / 10, "distance between rings (cm)")
    rings = rows if parallel else int(keys.number(named.rings, "number of rings"))
    if rings > MOST_RINGS:
        raise InputError(f"declares an impossible size: {rings} rings")
    angles = view_angles(views, keys.crystals, header.number("view offset (degrees)", default=0))
    fields: dict[str, Any] = {"angles_deg": angles, **keys.tof(bins)}
    numbers = np.arange(rings)
    if _has_blocks(header):
        if arc_corrected:
            raise InputError(f"has flat blocks in '{_GEOMETRY}', which cannot be arc-corrected")
        fields |= block_lines(_block_places(keys, radius), views, columns)
        numbers, ring_mm = even_rings(_block_rings(keys, rings)) if rings > 1 else (numbers, ring_mm)
    elif arc_corrected:
        width = keys.number(
            named.column / 10, "effective central bin size (cm)", "default bin size (cm)", "bin size (cm)"
        )
        fields |= {"beam": "parallel" if parallel else "cylinder", "radius_mm": radius} | centred_columns(
            10 * width, columns
        )
    else:
        fields |= interleaved(radius, keys.crystals, columns)
    fields |= {"image_shape": (1, 1, rows), "voxel_mm": (fields["column_mm"], fields["column_mm"], ring_mm)}
    if parallel:
        return PetGeometry(**fields), None
    geometry = PetGeometry(rings=rings, ring_mm=ring_mm, segments=segments, **fields)
    return _with_planes(geometry, planes, numbers)


def _with_planes(
    geometry: PetGeometry, planes: list[Plane], numbers: np.ndarray
) -> tuple[PetGeometry, np.ndarray | None]:
    """`numbers` are those of the rings among evenly spaced ones."""
    sizes = [sum(plane[:2] == segment for plane in planes) for segment in geometry.segments]
    (low, high), *others = geometry.segments
    gapless = numbers[-1] < geometry.rings
    if not others and low == -high and sizes < geometry.segment_rows and gapless:
        # STIR centres a part of the direct planes, which are then a stack of their own.
        pitch = geometry.ring_mm / (1 if low == high else 2)
        return replace(geometry, rings=sizes[0], ring_mm=pitch, segments=((0, 0),)), None
    if sizes != geometry.segment_rows:
        raise InputError(f"its rings and ring differences make segments of {geometry.segment_rows} planes, not its own")
    if gapless:
        return geometry, None
    if any(low != high for low, high in geometry.segments):
        raise InputError("sums ring pairs across wide gaps between its blocks; give it with a span of 1")
    differences, _, places = np.array(planes).T
    first, second = (numbers[(places + geometry.rings - 1 + sign * differences) // 2] for sign in (-1, 1))
    segments = tuple((gap, gap) for gap in np.unique(second - first).tolist())
    geometry = replace(geometry, rings=int(numbers[-1]) + 1, segments=segments)
    check_size(geometry.sinogram_shape, 8)
    return geometry, geometry.ring_pair_rows()[first, second]


def _has_blocks(header: Interfile) -> bool:
    if header.text("name of crystal map"):
        raise InputError("has a 'name of crystal map', which is not read; give the events as PETSIRD")
    if (kind := header.word(_GEOMETRY, "scanner geometry")) not in ("", "cylindrical", "blocksoncylindrical"):
        raise InputError(f"has the 'scanner geometry' {kind[:40]}; only Cylindrical and BlocksOnCylindrical are read")
    return kind == "blocksoncylindrical"


def _block(keys: ScannerKeys, direction: str) -> tuple[int, float, float]:
    """The crystals in a block, and the pitch in mm of crystals and of blocks."""
    count = keys.number(
        keys.named.block[direction != "axial"], f"number of crystals per block in {direction} direction"
    )
    crystal, block = (
        10 * keys.number(0, f"distance between {what} in {direction} direction (cm)") for what in ("crystals", "blocks")
    )
    if count < 1 or block <= (count - 1) * crystal:
        raise InputError(
            f"has blocks that overlap: 'distance between blocks in {direction} direction (cm)' is too small"
        )
    return int(count), crystal, block


def _block_rings(keys: ScannerKeys, rings: int) -> np.ndarray:
    count, crystal_mm, block_mm = _block(keys, "axial")
    block, crystal = np.divmod(np.arange(rings), count)
    return block * block_mm + crystal * crystal_mm


def _block_places(keys: ScannerKeys, radius: float) -> np.ndarray:
    """x + iy of each crystal, as STIR lays them out: each bucket is one flat side of a polygon."""
    count, crystal_mm, block_mm = _block(keys, "transaxial")
    blocks = keys.header.whole(key := "number of blocks per bucket in transaxial direction")
    sides, rest = divmod(keys.crystals, blocks * count)
    if rest or sides < 3:
        raise InputError(f"has {keys.crystals} detectors per ring, which '{key}' does not part into whole sides")
    side, block, crystal = np.indices((sides, blocks, count)).reshape(3, -1)
    along = (block - (blocks - 1) / 2) * block_mm + (crystal - (count - 1) / 2) * crystal_mm
    # STIR turns the first side by a little less than half of its angle.
    turn = np.pi / sides * (1 - 2 * (crystal_mm / 2 + block_mm - count * crystal_mm) / block_mm)
    turn += np.radians(keys.header.number("view offset (degrees)", default=0))
    return (along - 1j * radius) * np.exp(1j * (turn + 2 * np.pi * side / sides))
