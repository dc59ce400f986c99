"""The rotation axis, its lean and the direction of rotation, as the data shows them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Literal

import numpy as np
from scipy import ndimage

from hybrid_recon.core.caution import Caution
from hybrid_recon.core.figures import Plot
from hybrid_recon.ct.calibration.rotation_axis import AxisSearch, central_sinogram
from hybrid_recon.ct.corrections.readings import Readings, contrast
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry

_BANDS, _FEWEST_BANDS, _MOST_ROWS = 8, 3, 16
_LEAST_LEAN_COLUMNS, _AGREEING_COLUMNS, _MOST_DOUBT_COLUMNS = 0.5, 0.1, 0.3
_LARGEST_ROLL_DEG = 5.0  # No camera is mounted worse, so a steeper lean is taken as a shift of each row.
_WRONG_WAY = "The views agree better if the angles run the other way"


@dataclass(frozen=True)
class AxisRequest:
    """How far the scanner's geometry is to be trusted.

    Attributes:
        offset: `calibrated` is not checked. `stated` is kept, with a warning if the data disagrees. `assumed` gives
            way if it does. `sought` is found, and kept only if that fails. `required` must be found.
        tilt_deg: how far the axis leans toward the last column as the rows rise; None to find it.
        header_tilt_deg: is used if too few rows show an object to find it.
        may_reverse: whether the angles may be negated, where a warning would otherwise ask for it.
    """

    offset: Literal["calibrated", "stated", "assumed", "sought", "required"] = "calibrated"
    tilt_deg: float | None = 0.0
    header_tilt_deg: float = 0.0
    may_reverse: bool = False


@dataclass
class Axis:
    """Where it is.

    Attributes:
        scanner: with the offset at the detector's middle row.
        lean: in columns for each row.
        doubtful: whether the report should let the user judge the geometry.
        backward: whether the angles seem to run the other way than the scanner's.
        contradicted: whether the data puts it elsewhere than was stated.
    """

    scanner: XrayGeometry
    lean: float = 0.0
    doubtful: bool = False
    backward: bool = False
    contradicted: bool = False
    warnings: list[str] = field(default_factory=list)
    corrections: list[Correction] = field(default_factory=list)

    @property
    def columns(self) -> np.ndarray:
        """The column that it passes through in each row."""
        scanner = self.scanner
        middle = (scanner.columns - 1) / 2 - scanner.column_offset_mm / scanner.column_mm
        return middle + self.lean * (np.arange(scanner.rows) - (scanner.rows - 1) / 2)

    @property
    def tilt_deg(self) -> float:
        return math.degrees(math.atan(self.lean * self.scanner.column_mm / self.scanner.row_mm))


def locate_axis(readings: Readings, scanner: XrayGeometry, request: AxisRequest) -> Axis:
    axis, stated = Axis(scanner), scanner.column_offset_mm
    ordered, checkable = scanner.subset(readings.views), not scanner.is_helical
    if request.offset == "required" or (request.offset != "calibrated" and checkable):
        sinogram = central_sinogram(readings.values, ordered)
        search = AxisSearch(sinogram, ordered)
        if checkable and search.runs_backward():
            axis.doubtful = True
            if request.may_reverse:
                ordered = replace(ordered, angles_deg=-ordered.angles_deg)
                axis.scanner, search = replace(scanner, angles_deg=-scanner.angles_deg), AxisSearch(sinogram, ordered)
                axis.warnings.append(f"{_WRONG_WAY}, so they were negated. The key is geometry.reverse_angles.")
            else:
                axis.backward = True
                axis.warnings.append(
                    Caution(f"{_WRONG_WAY}. Negate geometry.angles_deg, or switch geometry.reverse_angles.")
                )
        _settle_offset(axis, search, request)
    tilt, found = request.tilt_deg, None
    if tilt is None:
        found = _offsets_by_row(readings, replace(ordered, column_offset_mm=axis.scanner.column_offset_mm))
        tilt = request.header_tilt_deg if found is None else 0.0
    axis.lean = math.tan(math.radians(tilt)) * scanner.row_mm / scanner.column_mm
    if found is not None:
        _fit_lean(axis, *found, recentre=axis.scanner.column_offset_mm != stated or request.offset == "assumed")
    if axis.lean or axis.scanner.column_offset_mm != stated:
        axis.doubtful = True
        axis.corrections.append(_record(axis, found))
    return axis


def _settle_offset(axis: Axis, search: AxisSearch, request: AxisRequest) -> None:
    scanner = axis.scanner
    if request.offset in ("stated", "assumed"):
        found = search.better_offset(0.5 if request.offset == "assumed" else 1.0)
        if found is None:
            return
        if request.offset == "stated":
            axis.doubtful = axis.contradicted = True
            axis.warnings.append(
                f"The data puts the axis at a column offset of {found:.4g} mm, not {scanner.column_offset_mm:.4g}. "
                "Check geometry.column_offset_mm, or set it to auto."
            )
            return
    else:
        try:
            if request.offset == "sought" and not search.has_enough_views:
                raise InputError("has too few views to find the rotation axis from")
            found = search.offset()
        except InputError as error:
            if request.offset == "required":
                raise
            axis.doubtful = True
            axis.warnings.append(
                f"The scan {error.cause.split(';')[0]}. A column offset of {scanner.column_offset_mm:.4g} mm was "
                "taken; the key is geometry.column_offset_mm."
            )
            return
    axis.scanner = replace(scanner, column_offset_mm=found)
    if search.doubt_columns > max(_MOST_DOUBT_COLUMNS, scanner.columns / 1000):
        axis.warnings.append(
            f"These rows show the axis only to within about {search.doubt_columns:.1f} columns. Read rows with more "
            "contrast, or give geometry.column_offset_mm."
        )


def _offsets_by_row(readings: Readings, scanner: XrayGeometry) -> tuple[np.ndarray, np.ndarray] | None:
    """The middle rows of bands that show an object, and the offset of each; None if there are too few."""
    if scanner.rows < _FEWEST_BANDS or scanner.is_helical:
        return None
    bands = np.array_split(np.arange(scanner.rows), min(scanner.rows, _BANDS))
    bands = [band[max(len(band) - _MOST_ROWS, 0) // 2 :][:_MOST_ROWS] for band in bands]
    depth = contrast(readings.values[0])

    @cache
    def offset_of(index: int) -> float | None:
        sinogram = readings.values[:, :, bands[index]].mean((0, 2), dtype=float)
        if not np.ptp(ndimage.uniform_filter1d(sinogram, 5), axis=1).min() > 0.2 * depth:
            return None
        search = AxisSearch(sinogram, scanner)
        return search.offset_nearby() if search.has_enough_views else None

    def found_in(indices: Iterable[int]) -> tuple[np.ndarray, np.ndarray] | None:
        found = {bands[index].mean(): offset for index in indices if (offset := offset_of(index)) is not None}
        return (np.array([*found]), np.array([*found.values()])) if len(found) >= _FEWEST_BANDS else None

    # If the ends and the middle agree, the other bands cannot show a lean.
    few = found_in([0, len(bands) // 2, len(bands) - 1])
    upright = few is not None and np.ptp(few[1]) < _AGREEING_COLUMNS * scanner.column_mm
    return few if upright else found_in(range(len(bands)))


def _fit_lean(axis: Axis, rows: np.ndarray, offsets: np.ndarray, recentre: bool) -> None:
    """By the median of the slopes between all pairs of bands, if they lie on a line that clearly leans."""
    scanner, (first, second) = axis.scanner, np.triu_indices(len(rows), 1)
    rows = rows - (scanner.rows - 1) / 2
    slope = float(np.median((offsets[second] - offsets[first]) / (rows[second] - rows[first])))
    middle = float(np.median(offsets - slope * rows))
    scatter = np.quantile(np.abs(offsets - middle - slope * rows), 0.6 if len(rows) > 5 else 1)
    if abs(slope) * np.ptp(rows) > max(_LEAST_LEAN_COLUMNS * scanner.column_mm, 8 * scatter):
        axis.lean = -slope / scanner.column_mm
        axis.scanner = replace(scanner, column_offset_mm=middle) if recentre else scanner


def _record(axis: Axis, found: tuple[np.ndarray, np.ndarray] | None) -> Correction:
    scanner = axis.scanner
    rows = np.array([-0.5, scanner.rows - 0.5]) if found is None else found[0]
    curves = {"used": scanner.column_offset_mm - axis.lean * scanner.column_mm * (rows - (scanner.rows - 1) / 2)}
    curves |= {} if found is None else {"found in each band of rows": found[1]}
    note = f"The axis was put at a column offset of {scanner.column_offset_mm:.4g} mm (geometry.column_offset_mm)"
    note += f", and its lean of {axis.tilt_deg:.3g}° (geometry.tilt_deg) was taken out." if axis.lean else "."
    return Correction("axis", scanner.rows, note, [Plot("The axis", rows, curves, "row", "column offset in mm")])


def straighten(readings: Readings, axis: Axis) -> None:
    """Turns each frame so that the axis is upright, as a shift of each row and then of each column."""
    scanner, columns = axis.scanner, axis.columns
    rows, across = np.indices((scanner.rows, scanner.columns), float)
    if abs(axis.tilt_deg) <= _LARGEST_ROLL_DEG:
        rows -= axis.lean * (scanner.column_mm / scanner.row_mm) ** 2 * (across - columns.mean())
    across += axis.lean * (np.arange(scanner.rows) - (scanner.rows - 1) / 2)[:, None]
    resample(readings, [rows, across])


def resample(readings: Readings, places: list[np.ndarray], views: slice = slice(None)) -> None:
    """Interpolates those frames at `places`, which are rows and columns."""
    for energy, frames in enumerate(readings.values):
        for frame in frames[views]:
            frame[:] = ndimage.map_coordinates(frame, places, order=1, mode="nearest")
        for mask in () if readings.measured is None else readings.measured[energy, views]:
            mask[:] = ndimage.map_coordinates(mask, places, order=0, mode="nearest")
