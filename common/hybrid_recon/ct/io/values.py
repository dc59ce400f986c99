"""From what a CT detector recorded to line integrals. Arrays are (energy, view, row, column)."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.scratch import large_zeros, piece_of, piecewise, runs
from hybrid_recon.ct.calibration.noise import RayNoise
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.ct.io.blanks import blank_views, saturation_warnings, storage_warnings
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.operators import XrayGeometry

_SAMPLED_VIEWS = 64


@dataclass(frozen=True)
class LineIntegrals:
    """A detector's readings, ready to reconstruct.

    Attributes:
        values: float32 and finite; those that were not `measured` are interpolated.
        measured: boolean; None if all were.
        warnings: what was unusable, and why.
        noise, energies_kev, spectra: as for `CtScan`.
        transmission: see `signed_transmission`.
        shifts: (view, 2), by how many rows and columns each frame is yet to be moved.
        kept_rows: those that are left after that, where more were read for it.
        corrections: those that have been applied.
        views: the reader's account of them, which is still open; None if the file holds just these.
        accounts: the closed ones, of flats and darks.
    """

    values: np.ndarray
    measured: np.ndarray | None
    warnings: list[str]
    noise: list[RayNoise] | None = None
    energies_kev: list[float] | None = None
    spectra: np.ndarray | None = None
    transmission: np.ndarray | None = None
    shifts: np.ndarray | None = None
    kept_rows: slice | None = None
    corrections: tuple[Correction, ...] = ()
    views: Account | None = None
    accounts: tuple[Account, ...] = ()

    def only(self, views: slice) -> "LineIntegrals":
        """Those views, as the user asked."""
        if (kept := len(range(count := self.values.shape[1])[views])) == count:
            return self
        arrays: dict[str, Any] = {name: getattr(self, name) for name in ("values", "measured", "transmission")}
        return replace(
            self,
            **{name: each[:, views] for name, each in arrays.items() if each is not None},
            noise=self.noise and [each.part(views) for each in self.noise],
            shifts=None if self.shifts is None else self.shifts[views],
            views=(self.views or Account("views", count)).without("not among `views`", count - kept, warns=False),
        )

    def scan(self, geometry: XrayGeometry, water_per_mm: float | None = None) -> CtScan:
        measured = None if self.measured is None else torch.from_numpy(self.measured)
        known = self.noise, self.energies_kev, self.spectra
        scan = CtScan(torch.from_numpy(self.values), geometry, measured, water_per_mm, self.warnings, *known)
        scan.corrections = self.corrections
        return scan


def stated_noise(photons: np.ndarray, energies: int, electronic: float = 0.0) -> list[RayNoise] | None:
    """From counts in air that broadcast to (energy, view, row, column); None if some energy has none above 0."""
    noise = []
    for flat in np.broadcast_to(photons, (energies, *photons.shape[1:])):
        few = flat[:: -(-len(flat) // _SAMPLED_VIEWS)]
        if not (sound := few[np.isfinite(few) & (few > 0)]).size:
            return None
        noise.append(RayNoise(torch.from_numpy(piecewise(_or_usual, flat, np.median(sound))), electronic))
    return noise


def _or_usual(flat: np.ndarray, usual: float) -> np.ndarray:
    return np.where(np.isfinite(flat) & (flat > 0), flat, usual).astype(np.float32)


def line_integrals(
    data: np.ndarray,
    photons: np.ndarray | None = None,
    dark: np.ndarray | float = 0.0,
    bad_pixels: np.ndarray | None = None,
) -> LineIntegrals:
    """With `photons`, data is counts, and becomes −log((data − dark) / (photons − dark)). All broadcast to it."""
    if np.iscomplexobj(data):
        raise InputError("holds complex values, which CT data never does; for k-space the kind is mri or mri_radial")
    check_size(data.shape, 4, in_memory=False)
    values, unusable, counts = large_zeros(data.shape), large_zeros(data.shape, bool), Counter[str]()
    levels = photons, dark, bad_pixels
    with np.errstate(all="ignore"):
        for index in runs(data.shape, 1):
            values[index] = data[index]
            for cause, mask in _convert(values[index], *(piece_of(x, index, data.shape) for x in levels)).items():
                counts[cause] += int(np.count_nonzero(mask & ~unusable[index]))
                unusable[index] |= mask
        if (stuck := _stuck(values, np.ptp(data, axis=1, keepdims=True) == 0)).any():
            before = np.count_nonzero(unusable)
            unusable |= stuck
            counts["in stuck pixels"] = int(np.count_nonzero(unusable) - before)
        blank = blank_views(data, zero_is_air=photons is None)
        warnings = storage_warnings(data, blank, zero_is_air=photons is None)
        warnings += [] if photons is None else saturation_warnings(data, photons)
    unusable[:, blank] = True
    told = ", ".join(f"{count} {cause}" for cause, count in counts.items() if count)
    if unusable.all((1, 2, 3)).any():
        raise InputError(f"has no usable values ({told})")
    if not (told or blank.any()):
        return LineIntegrals(values, None, warnings)
    measured = piecewise(np.logical_not, unusable)
    fill_gaps(values, unusable)
    return LineIntegrals(values, measured, [f"Some values were given no weight: {told}."] * bool(told) + warnings)


def _convert(
    values: np.ndarray, photons: np.ndarray | None, dark: np.ndarray | float, bad_pixels: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Makes line integrals in place, and returns which are of no use, by cause."""
    faults = {"NaN or infinite": ~np.isfinite(values)}
    if bad_pixels is not None:
        faults["marked as bad pixels"] = bad_pixels
    if photons is not None:
        values -= dark
        open_beam = np.subtract(photons, dark, dtype=float).astype(np.float32)
        faults["in dead pixels"] = ~(np.isfinite(open_beam) & (open_beam > 0))
        faults["zero or negative counts"] = values <= 0
        np.log(np.divide(open_beam, values, out=values), out=values)
        faults["out of range"] = ~np.isfinite(values)
    return faults


def signed_transmission(
    data: np.ndarray, photons: np.ndarray | None, dark: np.ndarray | float, bad_pixels: np.ndarray | None
) -> np.ndarray | None:
    """Of what `line_integrals` takes, with NaN for pixels of no use. None unless some ray let nothing through."""
    pieces = ((data[index], piece_of(dark, index, data.shape)) for index in runs(data.shape, 1))
    if not any((np.isposinf(few) if photons is None else few <= low).any() for few, low in pieces):
        return None
    return piecewise(_transmission, data, photons, dark, bad_pixels)


def _transmission(
    data: np.ndarray, photons: np.ndarray | None, dark: np.ndarray | float, bad_pixels: np.ndarray | None
) -> np.ndarray:
    with np.errstate(all="ignore"):
        light = np.exp(-data) if photons is None else (data - dark) / np.where(photons > dark, photons - dark, np.nan)
    light[np.isinf(light) | (False if bad_pixels is None else bad_pixels)] = np.nan
    return light


def _stuck(values: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Pixels that never change, and stand out from neighbours that do."""
    if not constant.any():
        return constant
    means = piecewise(lambda rows: np.nan_to_num(rows, posinf=0, neginf=0).mean(1, keepdims=True), values, axis=2)
    around = ndimage.median_filter(means, (1, 1, 1, 7), mode="nearest")
    isolated = ~ndimage.median_filter(constant, (1, 1, 1, 7), mode="nearest")
    return constant & isolated & (np.abs(means - around) > 0.1 * around.max())


def fill_gaps(values: np.ndarray, gaps: np.ndarray) -> None:
    """Interpolates in place along the columns; where a whole line is missing, along the rows and then the views.

    `gaps` is cleared as it is filled.
    """
    for axis in (3, 2, 1):
        lines, holes = np.moveaxis(values, axis, -1), np.moveaxis(gaps, axis, -1)
        for index in zip(*np.nonzero(holes.any(-1) & ~holes.all(-1)), strict=True):
            line, hole = lines[index], holes[index]
            line[hole] = np.interp(np.flatnonzero(hole), np.flatnonzero(~hole), line[~hole])
            hole[:] = False
