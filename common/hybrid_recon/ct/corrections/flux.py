"""A beam that has changed since the flats, as the air beside the object shows it. Lines are (view, row, column)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hybrid_recon.core.figures import Plot
from hybrid_recon.core.scratch import large_zeros, piecewise
from hybrid_recon.ct.corrections.preview import Preview, preview_of
from hybrid_recon.ct.corrections.readings import FEWEST_COLUMNS, Readings, contrast, deviation, sampled
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.errors import InputError
from hybrid_recon.operators import XrayGeometry

# In line integrals, so also shares of the flux. The least change is for an object whose line integrals reach 1.
_LEAST_CHANGE, _STEEPEST_SLOPE, _LARGEST_ROW_CHANGE, _LARGEST_LEVEL = 0.004, 0.3, 0.1, 0.7
_NARROWEST_BAND, _LEAST_AIR_SHARE, _SMOOTHED_VIEWS = 4, 0.25, 5
_NARROWEST_MEDIUM, _WIDEST_MEDIUM = 1.5, 10.0  # in widths of the detector
_FAINT_MEDIUM = 0.08  # of the object's contrast; to take a fainter one for air costs little
_LEAST_TEXTURE = 0.2  # the correlation of one view's detail with the next's


@dataclass(frozen=True)
class Drift:
    """What air reads in each (view, row): `level` in the middle, and `slope` more at the last column than the first.

    Attributes:
        band: the columns at each edge that show it; 0 if none do.
        one_sided: whether the object covers those of one edge in some views.
    """

    level: np.ndarray
    slope: np.ndarray
    band: int = 0
    one_sided: bool = False

    def on(self, preview: Preview) -> np.ndarray:
        across = np.linspace(-0.5, 0.5, preview.lines.shape[2])
        rows = [(self.level[:, band].mean(1), self.slope[:, band].mean(1)) for band in preview.bands]
        return np.stack([level[:, None] + slope[:, None] * across for level, slope in rows])

    def remove(self, lines: np.ndarray) -> None:
        across = np.linspace(-0.5, 0.5, lines.shape[2], dtype=np.float32)
        for frame, level, slope in zip(lines, self.level, self.slope, strict=True):
            frame -= level[:, None] + slope[:, None] * across


def normalise_flux(readings: Readings, scanner: XrayGeometry, band: int | None) -> list[Correction]:
    """`band` is the number of columns at each edge that the user knows to be air."""
    if band is not None and 2 * band > readings.values.shape[3]:
        raise InputError(f"corrections.flux names more columns of air than the {readings.values.shape[3]} there are")
    found = []
    for energy, lines in enumerate(readings.values):
        drift = air_drift(lines, band) or (_flicker(lines) if readings.dense else None)
        if drift is not None and (drift.level.any() or drift.slope.any()):
            one = replace(readings, values=readings.values[energy : energy + 1], measured=None)
            found.append(_remove(one, drift, *((drift, []) if band else _borne_out(one, scanner, drift))))
    return sorted(found, key=lambda each: -each.count)[:1]


def _borne_out(readings: Readings, scanner: XrayGeometry, found: Drift) -> tuple[Drift, list[str]]:
    """The part of it that the data supports, and sentences on why.

    Air at both edges shows the beam itself, so that is taken off unless the data then fits worse. Anything less sure
    must make it fit better.
    """
    lowest = max(float(ndimage.uniform_filter1d(found.level.mean(1), _SMOOTHED_VIEWS).min()), 0)
    doubt = _not_air(readings.values[0], found.band, lowest) if found.band else "no air is in view"
    unsure, usual, nothing, evidence = bool(doubt) or found.one_sided, found.level.mean(), 0 * found.slope, []
    keeps = [not (doubt and found.band)] * 2
    if (preview := preview_of(readings, scanner, cut_off=unsure)) is not None:
        # A level that never changes is consistent too, so it is left out of the comparison.
        start = lines = preview.lines - (0 if doubt else usual)
        changes = Drift(found.level - usual, nothing).on(preview), Drift(nothing, found.slope).on(preview)
        for index, change in enumerate(changes):
            trial = preview.consistency.trial(lines, lines - change)
            keeps[index] = bool(change.any()) and (trial.helps if unsure else not trial.harms)
            lines = lines - change * keeps[index]
        evidence.append(
            str(preview.consistency.trial(start, lines if any(keeps) or not doubt else start - sum(changes)))
        )
    if not doubt:
        steady = nothing + (min(lowest, usual) if found.one_sided else np.median(found.level, 0))
        return Drift(found.level if keeps[0] else steady, found.slope * keeps[1]), evidence
    if lowest and found.band:
        evidence.append(f"The edges read {np.exp(-lowest):.1%} of the flat, which was left so, since {doubt}.")
    return Drift((found.level - lowest) * keeps[0], found.slope * keeps[1]), evidence


def _remove(readings: Readings, found: Drift, kept: Drift, evidence: list[str]) -> Correction:
    lines, stored = readings.values[0], np.argsort(readings.views)
    applied = bool(max(np.abs(kept.level).max(), np.abs(kept.slope).max()) > _LEAST_CHANGE / 4)
    level, slope = (getattr(kept if applied else found, name).mean(1)[stored] for name in ("level", "slope"))
    curves = {"first column": np.exp(slope / 2 - level), "last column": np.exp(-slope / 2 - level)}
    plot = Plot("The beam", np.arange(len(stored)), curves, "view", "share of the flat")
    note = "The data does not show that the beam changed. If the edges are air, give their number of columns."
    if applied:
        kept.remove(lines)
        low, high = min(map(np.min, curves.values())), max(map(np.max, curves.values()))
        note = f"The beam was {low:.1%} to {high:.1%} of the flat, so all {len(stored)} frames were normalised."
    return Correction("flux", applied * len(stored), note, [plot], evidence=" ".join(evidence))


def _not_air(lines: np.ndarray, band: int, level: float) -> str | None:
    """Why edges that always read `level` or more may show a medium, which no test of consistency can tell."""
    if level < _LEAST_CHANGE or band < _NARROWEST_BAND:
        return None
    few = sampled(lines, len(lines), 8)
    strips = np.stack([few[..., :band], few[..., : -band - 1 : -1]]).astype(float)  # Each runs inward.
    profile, inward = np.median(strips.mean(1), 1).mean(0), np.arange(band) - (band - 1) / 2
    rise = float(profile @ inward / (inward @ inward))
    error = float(np.sqrt(np.square(profile - profile.mean() - rise * inward).sum() / (band - 2) / (inward @ inward)))

    def rise_of(widths: float) -> float:
        """For each column, of a centred cylinder that is so many times as wide as the detector."""
        return level / ((lines.shape[2] - band) / 2 * (widths**2 - 1))

    if rise > max(4 * error, rise_of(_WIDEST_MEDIUM)):
        return "they darken inward, as a medium does"
    coarse = ndimage.uniform_filter1d(strips, step := max(band // 8, 1))[..., step // 2 :: step]
    detail = np.diff(coarse - coarse.mean(1, keepdims=True))
    lasting = (detail[:, 1:] * detail[:, :-1]).sum() / max(np.square(detail).sum(), 1e-30)
    if detail.std() > 1e-4 and lasting > max(_LEAST_TEXTURE, 5 / detail.size**0.5):
        return "detail moves through them, as in a medium"
    if level > _FAINT_MEDIUM * contrast(lines) and rise + 2 * error > rise_of(_NARROWEST_MEDIUM):
        return "they are too uneven to tell air from a medium"
    return None


def air_drift(lines: np.ndarray, band: int | None = None) -> Drift | None:
    """From the widest band at the edges that is air in enough views; None if there is none. Noise is left out."""
    columns = lines.shape[2]
    if band is None and (columns < FEWEST_COLUMNS or len(lines) < 3):
        return None
    for width in [band] if band else sorted({max(columns // share, _NARROWEST_BAND) for share in (12, 32, 80)})[::-1]:
        strips = large_zeros((2, *lines.shape[:2], width), lines.dtype)
        strips[0], strips[1] = lines[..., :width], lines[..., : -width - 1 : -1]  # Each runs inward.
        edges = _mean(strips)
        noise = (
            deviation(np.diff(np.diff(strips[:, :, :: max(lines.shape[1] // 8, 1)], axis=1))) / 2 if width > 1 else 0
        )
        air = np.ones(edges.shape, bool) if band else _is_air(strips, edges, noise, lines)
        if air.any((0, 2)).mean() < _LEAST_AIR_SHARE:
            continue
        noise /= width**0.5
        least = _LEAST_CHANGE * float(np.clip(contrast(lines), 0.5, 2.5))
        slope = _significant(edges[1] - edges[0], air[0] & air[1], noise * 2**0.5, least)
        middles = edges + slope * np.array([0.5, -0.5])[:, None, None]
        level = (middles * air).sum(0) / air.sum(0).clip(1)
        # A row that is darker than the others all the way across shows a holder, not the beam.
        lowest = np.where(air.any(0), level, np.inf).min(1, keepdims=True)
        known = air.any(0) & (level < lowest + _LARGEST_ROW_CHANGE + 6 * noise)
        level = _significant(level, known, noise, least)
        if band or _evens_out(lines, level):
            return Drift(level, slope * (columns - 1) / (columns - width), width, bool(air.mean() < 0.95))
    return None


def _mean(strips: np.ndarray) -> np.ndarray:
    """Over the columns, before the logarithm, which few counts would bias."""
    return piecewise(lambda few: -np.log(np.exp(-few.clip(-20, 50)).mean(-1)), strips)


def _is_air(strips: np.ndarray, edges: np.ndarray, noise: float, lines: np.ndarray) -> np.ndarray:
    """As (side, view, row). An object thickens inward from both edges, and air is level or has one slope."""
    width, depth = strips.shape[3], contrast(lines)
    half, share = width // 2, (width - width // 2) / (lines.shape[2] - width)
    rise = ndimage.uniform_filter1d(_mean(strips[..., -half:]) - _mean(strips[..., :half]), _SMOOTHED_VIEWS, 1)
    pattern = deviation(np.diff(piecewise(lambda rows: np.median(rows, 1, keepdims=True), strips, axis=2), 2)) / 6**0.5
    chance = 4 * np.hypot(noise / _SMOOTHED_VIEWS**0.5, pattern) * (2 / half) ** 0.5
    allowed = chance + share * np.clip(0.15 * np.abs(edges), 0.03, max(0.25 * depth, 0.03))
    across = edges[::-1] - edges
    sloping = np.abs(rise - share * ndimage.uniform_filter1d(across, _SMOOTHED_VIEWS, 1)) < allowed
    air = np.where(np.abs(across) < _STEEPEST_SLOPE, sloping, False) | ((np.abs(rise) < allowed) & (across > 0))
    # Where noise would hide an object's slope, only what reads about as air does is taken for it.
    air &= (edges < 0.1 * depth) | (chance < depth * share)
    air &= across > -max(0.6 * depth, 6 * noise)
    return air & (
        edges < np.maximum(_LARGEST_LEVEL, lines[..., lines.shape[2] // 8 : -lines.shape[2] // 8].max(2) - edges)
    )


def _evens_out(lines: np.ndarray, level: np.ndarray) -> bool:
    """A shadow's area changes little as the object turns, so taking the true air level off cannot unsettle it."""
    before = lines.mean((1, 2), dtype=float)
    after = before - level.mean(1)
    return bool(after.std() < 1.1 * before.std() + 0.02 * abs(after.mean()))


def _significant(values: np.ndarray, known: np.ndarray, noise: float, least: float) -> np.ndarray:
    """(view, row) as a constant and what varies by view, by row and by both; of these, what exceeds the noise."""
    result, seen = np.zeros(values.shape, np.float32), np.flatnonzero(known.any(1))
    if len(seen) < _LEAST_AIR_SHARE * len(values):
        return result

    def stands_out(part: np.ndarray, error: float) -> bool:
        return bool(np.sqrt(np.mean(part**2)) > max(error * (1.5 + 3 / part.size**0.5), least))

    constant = values[known].mean()
    rest = (values - constant) * known
    by_view = np.interp(np.arange(len(values)), seen, rest.sum(1)[seen] / known.sum(1)[seen])
    rest = (rest - by_view[:, None]) * known
    by_row = rest.sum(0) / known.sum(0).clip(1)
    rest = (rest - by_row) * known
    per_view = noise / known.sum(1)[seen].mean() ** 0.5
    slow = ndimage.uniform_filter1d(by_view, 16)
    result += constant * stands_out(constant, noise / known.sum() ** 0.5)
    result += (by_view if stands_out(by_view - slow, per_view) else slow * stands_out(slow, per_view / 4))[:, None]
    result += by_row * stands_out(by_row, noise / known.sum(0).mean() ** 0.5)
    result += rest * stands_out(rest, noise)
    return result


def _flicker(lines: np.ndarray) -> Drift | None:
    """With no air in view, only changes from frame to frame can be told from the object's turning."""
    few = sampled(lines, len(lines), 16)
    means, steps = few.mean((1, 2), dtype=float), np.diff(few, axis=0)
    # The beam moves all pixels of a frame together, and the object or the noise only some.
    jumps = np.median(steps, (1, 2))
    chance = deviation(steps - jumps[:, None, None]) / steps[0].size ** 0.5
    if np.std(np.diff(jumps)) < max(12 * chance, 4 * _LEAST_CHANGE, 0.01 * abs(means.mean())):
        return None
    steady = ndimage.gaussian_filter1d(ndimage.median_filter(means, 5, mode="mirror"), 2, mode="mirror")
    # Smoothing flattens the object's own swings, which a second pass gives back.
    steady += ndimage.gaussian_filter1d(ndimage.median_filter(means - steady, 5, mode="mirror"), 2, mode="mirror")
    level = np.broadcast_to((means - steady)[:, None], lines.shape[:2])
    return Drift(level, np.zeros(level.shape))
