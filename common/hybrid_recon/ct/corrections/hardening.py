"""Beam hardening in a scan of one energy, undone by one rising curve from what was read to what a thin part would."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls
from scipy.special import logsumexp

from hybrid_recon.core.figures import Plot
from hybrid_recon.ct.calibration.consistency import Trial
from hybrid_recon.ct.calibration.cupping import Bulk, unevenness
from hybrid_recon.ct.calibration.materials import attenuation_table, density_of
from hybrid_recon.ct.corrections.preview import Preview
from hybrid_recon.ct.corrections.readings import Readings
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.errors import InputError

_POINTS, _LEAST_BEND, _LEAST_CUPPING, _EVEN_AFTER = 256, 0.02, 0.04, 0.15
_LEAST_GAIN = 0.0025  # of the data
# A curve that keeps the mean lowers thin parts. One that nobody asked for warns past the first share of their value.
# Past the second the fit has run to its bound, and would erase a faint holder beside a dense pin.
_QUIET_LOSS, _MOST_LOSS = 0.3, 0.85
_METALS = ("aluminum", "titanium", "iron", "copper")
_DENSEST_TISSUE, _SAME_DENSITY = 1.6, 0.12  # times water; and as a share


@dataclass(frozen=True)
class Curve:
    """From `read` line integrals, which rise evenly from 0, to `true` ones. It goes on straight at both ends."""

    read: np.ndarray
    true: np.ndarray

    def __call__(self, lines: np.ndarray) -> np.ndarray:
        beyond = lines - lines.clip(0, self.read[-1])
        return np.interp(lines, self.read, self.true) + beyond * self.slope(lines)

    def slope(self, lines: np.ndarray) -> np.ndarray:
        return np.interp(lines, self.read, np.gradient(self.true, self.read))

    @property
    def bend(self) -> float:
        """By what share the thickest part gains more than one that reads half as much."""
        return float(self.true[-1] / self.true[_POINTS // 2] * self.read[_POINTS // 2] / self.read[-1] - 1)


def undo_hardening(
    readings: Readings, preview: Preview | None, spectra: np.ndarray | None, setting: str | None
) -> list[Correction]:
    """`setting` is `uniform` or a material; None goes by the data. With `spectra`, tissue is left to the methods."""
    if setting is not None and len(readings.values) > 1:
        raise InputError("corrections.hardening is for one energy; with several, give `spectra` alone")
    if setting is not None and setting.lower() != "uniform":
        if spectra is None:
            raise InputError(f"corrections.hardening: {setting} needs `spectra`; without them, set it to uniform")
        curve = _of_material(setting, spectra, float(readings.values.max()))
        return _apply(readings, curve, f"as for {setting}", "")
    bulk = None if preview is None or preview.cut_off else Bulk(_thickest(preview), preview.geometry)
    if preview is None or bulk is None or (setting and not bulk.found):
        if setting:
            raise InputError(
                "corrections.hardening: uniform needs a circular scan of a thick object, with air beside it"
            )
        return []
    if spectra is not None and not setting:
        return _by_density(readings, preview, bulk, spectra) if bulk.found else []
    found = None if setting else consistent_curve(preview)
    if found and (loss := 1 - float(found[0].slope(np.zeros(())))) <= _MOST_LOSS:
        (applied,) = _apply(readings, found[0], "by the curve that makes the views agree", str(found[1]))
        if loss <= _QUIET_LOSS:
            return [applied]
        caveat = (
            f" Thin and faint parts now read up to {loss:.0%} lower, since the image keeps its mean. For the values as "
            "they were read, set corrections.hardening to off."
        )
        return [replace(applied, note=applied.note + caveat, warns=True)]
    if not bulk.found:
        return []
    before = bulk.values(sinogram := _thickest(preview))
    cupping = 1 - bulk.profile(before)[-1]
    if not setting and cupping < _LEAST_CUPPING:
        return []
    curve = _fitted(preview, bulk.values, even=True)
    after = bulk.values(curve(sinogram))
    evidence = f"The bulk varies by {unevenness(before):.1%} without it and {unevenness(after):.1%} with it."
    if setting:
        return _apply(readings, curve, "by the curve that makes the bulk even", evidence)
    if np.ptp(bulk.profile(after)) > _EVEN_AFTER * cupping or unevenness(after) > cupping / 3:
        return []
    note = (
        f"The middle of the object reads {cupping:.0%} lower than its rim, as hardening or scatter would "
        "make it. The data cannot tell that from a denser rim. If it is of one material, set corrections.hardening or "
        "corrections.scatter to uniform."
    )
    return [Correction("hardening", 0, note, [_plot(curve)], True, evidence)]


def consistent_curve(preview: Preview) -> tuple[Curve, Trial] | None:
    """The one that explains why the views disagree, if any does. Those of a round object always agree."""
    if preview.fits or preview.cut_off:
        return None
    consistency = preview.changes
    curve = _fitted(preview, lambda lines: ndimage.uniform_filter1d(consistency.misfit(lines), 5, 0).ravel())
    trial = consistency.trial(preview.lines, curve(preview.lines), 3)
    clear = trial.explains and trial.before - trial.after > _LEAST_GAIN**2 and curve.bend > _LEAST_BEND
    return (curve, trial) if clear else None


def _thickest(preview: Preview) -> np.ndarray:
    return preview.lines[preview.lines.mean((1, 2)).argmax()]


def _fitted(preview: Preview, measure: Callable[[np.ndarray], np.ndarray], even: bool = False) -> Curve:
    """The convex curve that makes a linear `measure` least, or most of it `even`. It keeps the mean, and so the HU."""
    sinogram = _thickest(preview)
    top = max(float(np.quantile(sinogram.max(1), 0.98)), 1e-6)
    share = np.linspace(0, 1, _POINTS)
    bends = [share + np.expm1(-share / 0.2) * 0.2, share**2, share**3, share**6]
    curves = [Curve(top * share, top * bend) for bend in bends]
    gains = [each(sinogram).mean() / sinogram.mean() for each in curves]
    start = measure(sinogram)
    terms = np.stack([measure(each(sinogram)) - gain * start for each, gain in zip(curves, gains, strict=True)], 1)
    weights, amounts = np.ones(len(start)), np.zeros(len(curves))
    for _ in range(5 if even else 1):
        both = np.column_stack([terms, start])
        both = (both - even * np.average(both, 0, weights**2)) * weights[:, None]
        amounts = nnls(both[:, :-1], -both[:, -1])[0]
        rest = start + terms @ amounts
        rest -= np.median(rest)
        weights = 1 / np.hypot(1, rest / (3 * np.median(np.abs(rest)) + 1e-30)) ** 2
    amounts *= min(0.9 / max(float(amounts @ gains), 1e-30), 1)  # Thin parts must still attenuate.
    return Curve(top * share, top * ((1 - amounts @ gains) * share + amounts @ bends))


def _of_material(material: str, spectra: np.ndarray, top: float) -> Curve:
    """To the attenuation averaged over the spectrum in air."""
    used = spectra[0] > 0
    shares, table = spectra[0, used] / spectra.sum(), attenuation_table([material], spectra)[used, 0]
    true = np.concatenate([[0], np.geomspace(1e-4, max(top, 1e-3) * (shares @ table) / table.min(), 4 * _POINTS)])
    recorded = -logsumexp(-np.outer(true, table / (shares @ table)), 1, shares)
    read = np.linspace(0, max(top, 1e-3), _POINTS)
    return Curve(read, np.interp(read, recorded, true))


def _by_density(readings: Readings, preview: Preview, bulk: Bulk, spectra: np.ndarray) -> list[Correction]:
    """A bulk that is far denser than tissue is taken for the metal whose own curve gives it that metal's density."""
    sinogram, top = _thickest(preview), float(readings.values.max())

    def density_as(material: str) -> float:
        usual = spectra[0] @ attenuation_table([material], spectra)[:, 0] / spectra.sum() * density_of(material)
        return float(np.median(bulk.values(_of_material(material, spectra, top)(sinogram))) / usual)

    if (as_water := density_as("water")) < _DENSEST_TISSUE:
        return []
    densities = {metal: density_as(metal) for metal in _METALS}
    metal = min(densities, key=lambda name: abs(densities[name] - 1))
    if abs(densities[metal] - 1) < _SAME_DENSITY:
        evidence = f"The bulk then has {densities[metal]:.0%} of that metal's density."
        return _apply(readings, _of_material(metal, spectra, top), f"as for {metal}", evidence)
    note = (
        f"The object attenuates {as_water:.1f} times as much as water, but one spectrum is corrected as if it were "
        "water. Name its material in corrections.hardening."
    )
    return [Correction("hardening", 0, note, [_plot(_of_material("water", spectra, top))], True)]


def _plot(curve: Curve) -> Plot:
    return Plot("The response", curve.read, {"corrected": curve.true, "as read": curve.read}, "read", "line integral")


def _apply(readings: Readings, curve: Curve, how: str, evidence: str) -> list[Correction]:
    readings.linearise(lambda _, frame: (curve(frame), curve.slope(frame)))
    note = f"Beam hardening was undone {how}. The thickest part gained {curve.bend:.0%} on one that reads half as much."
    return [Correction("hardening", len(readings.views), note, [_plot(curve)], evidence=evidence)]
