"""A small binned copy of a scan, on which a correction is tried before it is applied."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from hybrid_recon.ct.calibration.consistency import Consistency, Trial
from hybrid_recon.ct.corrections.readings import FEWEST_COLUMNS, Readings, deviation
from hybrid_recon.ct.grid import as_plane
from hybrid_recon.operators import XrayGeometry

_MOST_COLUMNS, _BANDS, _BAND_ROWS = 160, 4, 4
LEAST_INCONSISTENCY = 0.002  # of the data. Pixels and the steps between views leave about half as much.
_LEAST_CUT = 0.03  # of the thickest part
_STEEPEST_RAY = 0.02  # radians from the source's plane, within which a cone's rows are as good as a fan


@dataclass(frozen=True)
class Preview:
    """Line integrals (band, view, column) in order of angle, averaged over the energies.

    Attributes:
        geometry: that of one band, with `binning` columns in one.
        bands: the rows that each is the mean of.
        cut_off: whether the shadow runs over the detector's edge.
    """

    lines: np.ndarray
    geometry: XrayGeometry
    bands: list[slice]
    binning: int
    cut_off: bool

    @cached_property
    def consistency(self) -> Consistency:
        return Consistency(self.geometry, local=self.cut_off)

    @cached_property
    def changes(self) -> Consistency:
        """Blind to what all views share, which tells nothing of how the detector responds."""
        return Consistency(self.geometry, local=self.cut_off, changing=True)

    @cached_property
    def fits(self) -> bool:
        """Whether so little is inconsistent, beyond the noise, that no cause is worth seeking."""
        as_it_is = self.trial_of(self.lines)
        return as_it_is.after - as_it_is.noise < max(as_it_is.chance, LEAST_INCONSISTENCY**2)

    def trial_of(self, corrected: np.ndarray, fitted: int = 1) -> Trial:
        return self.consistency.trial(self.lines, corrected, fitted)


def preview_of(readings: Readings, scanner: XrayGeometry, cut_off: bool | None = None) -> Preview | None:
    """None if the scan has no plane whose consistency can be tested. `scanner` has the views as they are stored."""
    bands = plane_rows(scanner)
    if not bands or scanner.columns < FEWEST_COLUMNS or not (readings.dense or scanner.beam == "parallel"):
        return None
    binning = -(-scanner.columns // _MOST_COLUMNS)
    offset = scanner.column_offset_mm - scanner.columns % binning * scanner.column_mm / 2
    geometry = replace(
        as_plane(scanner.subset(readings.views)),
        columns=scanner.columns // binning,
        column_mm=scanner.column_mm * binning,
        column_offset_mm=offset,
    )
    lines = _binned(readings.values, bands, binning)
    if cut_off is None:  # Even a corner that leaves the detector in a few views would count as a flaw.
        edges = ndimage.uniform_filter1d(np.stack([lines[..., :2], lines[..., -2:]]).mean(3), 3)
        noise = deviation(np.diff(lines[..., [0, -1]], axis=1)) / 12**0.5
        cut_off = bool(edges.max() > _LEAST_CUT * np.quantile(lines.max(2), 0.9) + 5 * noise)
    preview = Preview(lines, geometry, bands, binning, cut_off)
    return preview if np.ptp(lines) > 0 and preview.consistency.can_tell else None


def plane_rows(scanner: XrayGeometry) -> list[slice]:
    """A few runs of rows whose rays lie in one plane through the whole turn."""
    if scanner.beam != "cone":
        parts = np.array_split(np.arange(scanner.rows), min(scanner.rows, _BANDS))
        runs = [part[max(len(part) - _BAND_ROWS, 0) // 2 :][:_BAND_ROWS] for part in parts]
    else:
        slopes = np.abs(scanner.row_positions) / scanner.source_to_detector_mm
        nearest = np.argsort(slopes, kind="stable")[: _BAND_ROWS if scanner.rows > 128 else 2]
        runs = [] if scanner.is_helical else [nearest[slopes[nearest] < _STEEPEST_RAY]]
    return [slice(int(run.min()), int(run.max()) + 1) for run in runs if len(run)]


def _binned(values: np.ndarray, bands: list[slice], binning: int) -> np.ndarray:
    columns = values.shape[3] // binning
    lines = np.stack([values[:, :, band, : columns * binning].mean((0, 2), dtype=float) for band in bands])
    return lines.reshape(*lines.shape[:2], columns, binning).mean(3)
