"""From what a CT detector recorded to line integrals. Arrays are (energy, view, row, column)."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from hybrid_recon.ct.calibration.noise import RayNoise
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.operators import XrayGeometry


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
        sound = np.isfinite(flat) & (flat > 0)
        if not sound.any():
            return None
        noise.append(RayNoise(torch.from_numpy(np.where(sound, flat, np.median(flat[sound]))).float(), electronic))
    return noise


def line_integrals(
    data: np.ndarray,
    photons: np.ndarray | None = None,
    dark: np.ndarray | float = 0.0,
    bad_pixels: np.ndarray | None = None,
) -> LineIntegrals:
    """With `photons`, data is counts, and becomes −log((data − dark) / (photons − dark)). All broadcast to it."""
    if np.iscomplexobj(data):
        raise InputError("holds complex values, which CT data never does; for k-space the kind is mri or mri_radial")
    check_size(data.shape, 4)
    with np.errstate(all="ignore"):
        values = np.array(data, np.float32, order="C")
        faults = {"NaN or infinite": ~np.isfinite(values)}
        if bad_pixels is not None:
            faults["marked as bad pixels"] = bad_pixels
        constant = np.ptp(values, axis=1, keepdims=True) == 0
        if photons is not None:
            values -= dark
            open_beam = np.subtract(photons, dark, dtype=float).astype(np.float32)
            faults["in dead pixels"] = ~(np.isfinite(open_beam) & (open_beam > 0))
            faults["zero or negative counts"] = values <= 0
            np.log(np.divide(open_beam, values, out=values), out=values)
            faults["out of range"] = ~np.isfinite(values)
        faults["in stuck pixels"] = _stuck(values, constant)

    unusable, counts = np.zeros(values.shape, bool), []
    for cause, mask in faults.items():
        if count := np.count_nonzero(mask & ~unusable):
            counts.append(f"{count} {cause}")
            unusable |= mask
    if unusable.all((1, 2, 3)).any():
        raise InputError(f"has no usable values ({', '.join(counts)})")
    if not counts:
        return LineIntegrals(values, None, [])
    fill_gaps(values, unusable.copy())
    return LineIntegrals(values, ~unusable, [f"Some values were given no weight: {', '.join(counts)}."])


def signed_transmission(
    data: np.ndarray, photons: np.ndarray | None, dark: np.ndarray | float, bad_pixels: np.ndarray | None
) -> np.ndarray | None:
    """Of what `line_integrals` takes, with NaN for pixels of no use. None unless some ray let nothing through."""
    if not (np.isposinf(data) if photons is None else data <= dark).any():
        return None
    with np.errstate(all="ignore"):
        light = np.exp(-data) if photons is None else (data - dark) / np.where(photons > dark, photons - dark, np.nan)
    light[np.isinf(light) | (False if bad_pixels is None else bad_pixels)] = np.nan
    return light


def _stuck(values: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Pixels that never change, and stand out from neighbours that do."""
    if not constant.any():
        return constant
    means = np.nan_to_num(values, posinf=0, neginf=0).mean(1, keepdims=True)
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
