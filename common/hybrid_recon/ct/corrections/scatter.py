"""Scatter in a cone beam. Each ray scatters in proportion to the matter that it meets and the light that gets through.

Gaussians of several widths spread that over the detector. Their strengths are those that make the views agree, or the
bulk even. Hardening has much the same effect on both, but only scatter makes the air beside the object brighter than
the flat. So they must give that glow as well.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize

from hybrid_recon.core.figures import Plot
from hybrid_recon.core.scratch import piecewise
from hybrid_recon.ct.calibration.cupping import Bulk, unevenness
from hybrid_recon.ct.corrections.preview import Preview
from hybrid_recon.ct.corrections.readings import Readings
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry

_CELLS, _FEWEST_ROWS = 32, 8
_WIDTHS = np.array([1 / 20, 1 / 10, 1 / 5, 1])  # deviations, in widths of the detector
_USUAL_MIX = np.array([0.3, 0.1, 0.1, 0.5])
_LEAST_PRIMARY = 0.1  # of what a pixel reads
_LEAST_GLOW, _LEAST_RATIO = 0.002, 0.05
_GLOW_AFTER, _UNEVEN_AFTER = 0.2, 0.35  # the shares of each that may be left
_AIR_WEIGHT, _MIX_WEIGHT = 2.0, 0.1


def remove_scatter(
    readings: Readings, scanner: XrayGeometry, preview: Preview | None, setting: float | str | None
) -> list[Correction]:
    """`setting` is the ratio to the primary behind the thickest part, or `uniform`; None goes by the data."""
    if len(readings.values) > 1 or preview is None:
        if setting is not None:
            raise InputError("corrections.scatter needs a circular scan of one energy; else give `scatter` as an array")
        return []
    model = _Model(readings, scanner, preview)
    if setting is None and not (scanner.beam == "cone" and scanner.rows >= _FEWEST_ROWS and model.glow > _LEAST_GLOW):
        return []
    found: tuple[np.ndarray, str] | None
    if isinstance(setting, float | int):
        found = model.fitted(lambda lines: 10 * np.atleast_1d(model.ratio(lines) / setting - 1), levelled=False), ""
    else:
        found = _by_evenness(model, preview, bool(setting)) or (None if setting else _by_consistency(model, preview))
    if found is None:
        if setting:
            raise InputError("corrections.scatter: uniform needs a thick object with air beside it; give a ratio")
        return []
    strengths, evidence = found
    if (ratio := model.ratio(lines := model.corrected(strengths))) < _LEAST_RATIO and setting is None:
        return []
    _subtract(readings, np.tensordot(strengths, model.cells, 1))
    read, primary = (np.exp(-each[len(lines) // 2].clip(-20, 50)) for each in (model.sinogram, lines))
    curves = {"as read": read, "scatter": read - primary}
    plot = Plot("One view", np.arange(len(read)) * preview.binning, curves, "column", "share of the flat")
    note = f"Scatter of {ratio:.0%} of the primary beam behind the thickest part was taken off. "
    note += "That is an estimate, and the values depend on it." if setting is None else "Its shape is an estimate."
    evidence += f" The air beside the object read {1 + model.glow:.1%} of the flat." * bool(model.air.any())
    return [Correction("scatter", len(readings.views), note, [plot], setting is None, evidence.strip())]


class _Model:
    """The scatter in the preview's thickest band. A strength is a share of what is read behind the thickest part."""

    def __init__(self, readings: Readings, scanner: XrayGeometry, preview: Preview) -> None:
        self._frames, self._scanner = readings.values[0], scanner
        band = int(preview.lines.mean((1, 2)).argmax())
        self.sinogram, self._rows = preview.lines[band], preview.bands[band]
        smooth = ndimage.uniform_filter(self.sinogram, 3)
        self.air = ~ndimage.maximum_filter1d(smooth > min(smooth.min() + 0.1 * np.ptp(smooth), 0), 5)
        self.glow = float(np.expm1(-self.sinogram[self.air]).mean()) if self.air.any() else 0.0
        self._clear = ~ndimage.maximum_filter1d(smooth > smooth.min() + 0.05 * np.ptp(smooth), 5)
        self._thickest = np.arange(len(smooth)), smooth.argmax(1)

    @cached_property
    def cells(self) -> np.ndarray:
        """(width, view, cell, cell), as shares of the flat."""
        sources, scanner = _sources(self._frames), self._scanner
        cells = np.stack([_blurred(sources, each, scanner) for each in _WIDTHS * scanner.columns * scanner.column_mm])
        read = np.exp(-self.sinogram[self._thickest].clip(-20, 50))
        return cells / (self._in_band(cells)[:, *self._thickest] / read).mean(1)[:, None, None, None]

    @cached_property
    def _shapes(self) -> np.ndarray:
        return self._in_band(self.cells)

    def _in_band(self, cells: np.ndarray) -> np.ndarray:
        rows = _spreading(self._scanner.rows, cells.shape[2])[self._rows].mean(0)
        return rows @ cells @ _spreading(self.sinogram.shape[1], cells.shape[3]).T

    def corrected(self, strengths: np.ndarray) -> np.ndarray:
        return _primary(self.sinogram, np.tensordot(strengths, self._shapes, 1))

    def ratio(self, lines: np.ndarray) -> float:
        """Of the scatter that was taken out of those to their primary beam, behind the thickest part."""
        return float(np.expm1(lines - self.sinogram)[self._thickest].mean())

    def levelled(self, lines: np.ndarray) -> np.ndarray:
        """As the correction of the flux would leave them."""
        return lines - lines[self._clear].mean() if self._clear.any() else lines

    def glow_left(self, lines: np.ndarray) -> np.ndarray:
        """In each column that sees air. It has a norm of about 1 before the correction, and is empty with no glow."""
        counts = self.air.sum(0) * (self.glow > _LEAST_GLOW)
        return (lines * self.air).sum(0)[counts > 0] / np.sqrt(counts[counts > 0] * counts.sum()) / self.glow

    def fitted(self, misfit: Callable[[np.ndarray], np.ndarray], levelled: bool = True) -> np.ndarray:
        """The strengths with the least `misfit` of the lines, whose norm should be about 1 to begin with."""

        def misfits(strengths: np.ndarray) -> np.ndarray:
            lines, unusual = self.corrected(strengths), strengths - strengths.sum() * _USUAL_MIX
            own, glow = misfit(self.levelled(lines) if levelled else lines), self.glow_left(lines)
            return np.concatenate([own, _AIR_WEIGHT * glow, (_MIX_WEIGHT if len(glow) else 10) * unusual])

        fit = optimize.least_squares(misfits, 0.2 * _USUAL_MIX, bounds=(0, 0.9), diff_step=1e-2, ftol=1e-3, max_nfev=15)
        return fit.x


def _by_consistency(model: _Model, preview: Preview) -> tuple[np.ndarray, str] | None:
    if preview.cut_off or preview.fits:
        return None
    consistency, before = preview.changes, model.levelled(model.sinogram)
    size = np.linalg.norm(consistency.misfit(before)) / before.mean()
    strengths = model.fitted(lambda lines: consistency.misfit(lines).ravel() / lines.mean() / size)
    trial = consistency.trial(before, model.levelled(after := model.corrected(strengths)), len(strengths))
    return (strengths, str(trial)) if trial.explains and np.linalg.norm(model.glow_left(after)) < _GLOW_AFTER else None


def _by_evenness(model: _Model, preview: Preview, forced: bool) -> tuple[np.ndarray, str] | None:
    if preview.cut_off or not (bulk := Bulk(model.levelled(model.sinogram), preview.geometry)).found:
        return None
    before = unevenness(bulk.values(model.levelled(model.sinogram))) + 1e-6

    def misfit(lines: np.ndarray) -> np.ndarray:
        values = bulk.values(lines)
        return (
            np.tanh((values / np.median(values) - 1) / (2 * before)) * 2 / len(values) ** 0.5
        )  # Inserts count little.

    lines = model.corrected(strengths := model.fitted(misfit))
    after = unevenness(bulk.values(model.levelled(lines)))
    confirmed = after < _UNEVEN_AFTER * before and np.linalg.norm(model.glow_left(lines)) < _GLOW_AFTER
    evidence = f"The bulk varies by {before:.1%} without it and {after:.1%} with it."
    return (strengths, evidence) if forced or confirmed else None


def less_scatter(
    data: np.ndarray, scatter: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | float, done: list[Correction]
) -> np.ndarray:
    """Counts or transmission (energy, view, row, column), less what a description gives. It is noted in `done`."""
    if flat is None:
        raise InputError("`scatter` is in the units of counts or transmission, and the data is line integrals")
    if not (np.isfinite(scatter).all() and scatter.min() >= 0):
        raise InputError("`scatter` must be finite and not negative")
    view, row = data.shape[1] // 2, data.shape[2] // 2
    read, part = (np.broadcast_to(each, data.shape)[0, view, row] for each in (data, scatter))
    plot = Plot("One view", np.arange(len(read)), {"as read": read.copy(), "scatter": part.copy()}, "column", "counts")
    done.append(Correction("scatter", data.shape[1], "The scatter that the description gives was taken off.", [plot]))
    return piecewise(_at_least_some, data, scatter, dark)


def _at_least_some(data: np.ndarray, scatter: np.ndarray, dark: np.ndarray | float) -> np.ndarray:
    return (data - np.minimum(scatter, (1 - _LEAST_PRIMARY) * np.maximum(data - dark, 0))).astype(np.float32)


def _primary(lines: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    return lines - np.log((1 - scatter * np.exp(lines.clip(-20, 50))).clip(_LEAST_PRIMARY))


def _sources(frames: np.ndarray) -> np.ndarray:
    """(view, cell, cell): how much each part of a frame scatters."""
    rows, columns = (
        np.linspace(0, count, min(count, _CELLS), endpoint=False).astype(int) for count in frames.shape[1:]
    )
    sizes = np.outer(np.diff(rows, append=frames.shape[1]), np.diff(columns, append=frames.shape[2]))
    means = np.stack([np.add.reduceat(np.add.reduceat(each, columns, 1), rows) for each in frames]) / sizes
    means = (means - np.quantile(means, 0.01)).clip(0, 50)
    return means * np.exp(-means) + 1e-12


def _blurred(sources: np.ndarray, deviation_mm: float, scanner: XrayGeometry) -> np.ndarray:
    sides = scanner.rows * scanner.row_mm, scanner.columns * scanner.column_mm
    places = [
        np.arange(count) * side / count / deviation_mm for count, side in zip(sources.shape[1:], sides, strict=True)
    ]
    rows, columns = (np.exp(-(np.subtract.outer(each, each) ** 2) / 2) for each in places)
    return rows @ sources @ columns


def _spreading(pixels: int, cells: int) -> np.ndarray:
    """(pixel, cell), for linear interpolation."""
    places = ((np.arange(pixels) + 0.5) * cells / pixels - 0.5).clip(0, cells - 1)
    return (1 - np.abs(places[:, None] - np.arange(cells))).clip(0)


def _subtract(readings: Readings, cells: np.ndarray) -> None:
    rows, columns = map(_spreading, readings.values.shape[2:], cells.shape[1:])

    def change(view: int, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = _primary(frame, rows @ cells[view] @ columns.T)
        return new, np.exp(new - frame)

    readings.linearise(change)
