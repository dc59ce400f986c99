"""From the counts of any PET format and a description's keys, to a scan with all that its model needs."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.description import validate
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.outline import outline_faults
from hybrid_recon.pet.io.assembly import assemble_pet, output_grid
from hybrid_recon.pet.io.attenuation import AttenuationImage, Body, checked_factors
from hybrid_recon.pet.io.companions import read_companion
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import InterfileDescription
from hybrid_recon.pet.io.normalization import as_counts_show, plausible
from hybrid_recon.pet.io.timing import described_tracer
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.scatter.model import ELECTRON_KEV, EnergyWindow, ScatterModel

_EXCLUSIVE = (
    ("attenuation", "attenuation_factors"),
    ("background", "additive"),
    *((whole, part) for whole in ("background", "additive") for part in ("randoms", "scatter")),
)
_VIEWS_COMPARED = 16  # of a background with the prompts
_MOST_HALF_LIVES = 30  # between time zero and the scan, past which a time or a unit is wrong


def as_it_is(raw: PetCounts, path: Path) -> PetScan:
    """A file with no description."""
    return with_physics(raw, validate({"kind": "pet", "data": path.name}, InterfileDescription), path.parent)


def with_physics(raw: PetCounts, keys: InterfileDescription, folder: Path) -> PetScan:
    for first, second in _EXCLUSIVE:
        if getattr(keys, first) is not None and getattr(keys, second) is not None:
            raise InputError(f"has both {first} and {second}; give one")
    geometry, grid = output_grid(raw, keys.image, keys.centre_mm)
    tracer, duration = described_tracer(raw, keys), keys.duration_s or raw.duration_s
    start, calibration = raw.start_s if keys.start_s is None else keys.start_s, keys.calibration or raw.calibration
    if not abs(math.log2((surviving := tracer.surviving(start, duration)) or 1e-300)) < _MOST_HALF_LIVES:
        raise InputError(
            f"starts at {start:g} s with a half-life of {tracer.half_life_s:g} s; check both, and the duration"
        )
    with np.errstate(all="ignore"):
        gains = _gains(raw, keys, folder)
        factors, body, grid = _attenuation(raw, keys, folder, geometry, grid)
        background = _background(raw, keys, folder, gains * factors, factors)
        efficiency = gains * np.float32((calibration or 1) * surviving * raw.alive) * factors
        scan = assemble_pet(raw, geometry, grid, efficiency, background)
        if factors.shape[-1] > 1:
            _check_outline(scan, gains, factors)

    scan.psf_fwhm_mm = tuple(np.broadcast_to(keys.psf_fwhm_mm, 3).tolist())
    if max(scan.psf_fwhm_mm) > geometry.field_radius_mm:
        raise InputError(f"psf_fwhm_mm of {max(scan.psf_fwhm_mm):g} is wider than half of the field of view")
    scan.tracer, scan.start_s, scan.duration_s, scan.calibrated = tracer, start, duration, calibration is not None
    scan.bq_per_g = (
        tracer.remaining_bq / (1000 * tracer.weight_kg) if tracer.remaining_bq and tracer.weight_kg else None
    )
    if (keys.injected_mbq or keys.weight_kg) and not (scan.bq_per_g and calibration):
        scan.warnings.append("There is no SUV image: it needs calibration, injected_mbq and weight_kg.")
    if tracer.half_life_s is not None:
        scan.facts |= {"nuclide": tracer.name or str(tracer.nuclide or "unnamed"), "half_life_s": tracer.half_life_s}
        scan.facts |= {"decay_correction": round(1 / surviving, 6)}
    elif calibration and start:
        scan.warnings.append("No `nuclide` is given, so the image is not corrected for decay.")
    _add_corrections(scan, raw, keys, body, factors)
    if raw.read_frame is not None:
        _add_frames(scan, raw, keys, efficiency, background)
    return scan


def _gains(raw: PetCounts, keys: InterfileDescription, folder: Path) -> np.ndarray:
    own = np.asarray(raw.normalization, np.float32)
    if keys.normalization is None:
        return own if raw.normalized else as_counts_show(raw, own, keys.ring_pairs_summed)
    given = read_companion("normalization", raw, keys, folder)
    given = plausible(1 / given if keys.normalization_inverted else given, raw.warnings)
    if not raw.normalized:
        return as_counts_show(raw, given, keys.ring_pairs_summed)
    # Events tell of their own gaps and ring pairs, where the given factors cannot.
    return given * (own if given.shape[2] == 1 or keys.ring_pairs_summed else own > 0)


def _attenuation(
    raw: PetCounts, keys: InterfileDescription, folder: Path, geometry: PetGeometry, grid: ImageGrid
) -> tuple[np.ndarray, Body | None, ImageGrid]:
    """The factors, the body if there is an image of it, and the grid, which moves to an image from STIR."""
    if keys.attenuation_factors is not None:
        return checked_factors(read_companion("attenuation_factors", raw, keys, folder), raw.warnings), None, grid
    if keys.attenuation is None:
        raw.warnings.append("No attenuation is given, so the inside of a body reads too low.")
        return np.ones((1, 1, 1, 1), np.float32), None, grid
    image = AttenuationImage.read(*locate(keys.attenuation, folder), keys.attenuation_units, grid, raw.warnings)
    if not keys.given("centre_mm") and image.has_stirs_origin(geometry, raw.planes is not None):
        grid = grid.moved([0, 0, z := float(image.middle()[2])])
        raw.warnings.append(
            "The attenuation image starts at z = 0, as STIR writes one, so its middle was taken for the scanner's. "
            f"`centre_mm: [0, 0, {z:.6g}]` says so."
        )
    body = image.in_scanner(geometry, grid, raw.warnings)
    return body.factors(), body, grid


def _background(
    raw: PetCounts, keys: InterfileDescription, folder: Path, efficiency: np.ndarray, factors: np.ndarray
) -> np.ndarray | None:
    """In counts; None if it is only the file's own randoms. `efficiency` is without the calibration."""

    def read(name: str) -> np.ndarray:
        return _in_each_bin(read_companion(name, raw, keys, folder), raw)

    if keys.additive is not None:
        background = read("additive") * efficiency
    elif keys.background is not None:
        background = read("background")
        if _exceeds(background, raw.counts, factors):
            advice = "The background exceeds the prompts"
            if factors.size > 1 and not _exceeds(background * efficiency, raw.counts, factors):
                background = background * efficiency
                raw.warnings.append(f"{advice}, so it was taken for STIR's additive term; `additive` says so.")
            else:
                raw.warnings.append(f"{advice}. Check that it is in counts, and of this scan.")
    elif keys.randoms is None and not keys.scatter:
        return None
    else:
        background = _in_each_bin(raw.background, raw) if keys.randoms is None else read("randoms")
        background = background + read("scatter") if keys.scatter else background
    return _over_tof(background, raw)


def _in_each_bin(array: np.ndarray, raw: PetCounts) -> np.ndarray:
    """An array without TOF is for all bins together, and a number is for each."""
    return array / len(raw.counts) if len(array) < len(raw.counts) and array.size > 1 else array


def _over_tof(array: np.ndarray, raw: PetCounts) -> np.ndarray:
    """The inverse of that, which is what `assemble_pet` takes."""
    return array * len(raw.counts) if len(array) < len(raw.counts) and array.size > 1 else array


def _exceeds(background: np.ndarray, counts: np.ndarray, factors: np.ndarray) -> bool:
    """Beyond chance, on the lines that are attenuated most, where an additive term is at its largest."""
    some = np.s_[:, :: max(counts.shape[1] // _VIEWS_COMPARED, 1)]
    background, counts, factors = background[some], counts[some].real, factors[some]
    deep = np.broadcast_to(factors <= np.sqrt(np.nanquantile(np.append(factors, 1), 0.1)), counts.shape)
    expected, found = (
        float(np.broadcast_to(part, counts.shape).sum(where=deep, dtype=float)) for part in (background, counts)
    )
    return found > 0 and expected > 1.02 * found + 5 * math.sqrt(found)


def _check_outline(scan: PetScan, gains: np.ndarray, factors: np.ndarray) -> None:
    lines, bins = scan.counts.shape[-3:], scan.geometry.tof_bins
    counts, background = (part.numpy().reshape(-1, *part.shape[-3:]) for part in (scan.counts, scan.background))
    trues = counts.sum(0) - background.sum(0) * (bins // len(background))
    measured = (scan.efficiency.numpy() > 0).reshape(-1, *scan.efficiency.shape[-3:]).any(0)
    share, warnings = outline_faults(trues.reshape(lines), gains.mean(0) * measured, factors[0], scan.geometry)
    scan.facts["activity_outside_attenuation"] = round(share, 4)
    scan.warnings += warnings


def _add_corrections(
    scan: PetScan, raw: PetCounts, keys: InterfileDescription, body: Body | None, factors: np.ndarray
) -> None:
    """Names those that the model holds, and readies the estimate of scatter where it holds none."""
    whole = keys.background is not None or keys.additive is not None
    randoms, attenuated = whole or keys.randoms is not None or bool(raw.background.any()), bool((factors != 1).any())
    applied = {
        "DECY": scan.tracer.half_life_s is not None,
        "ATTN": attenuated,
        "SCAT": bool(keys.background or keys.additive or keys.scatter),
        "RAN": randoms,
        "NORM": keys.normalization is not None or "efficiencies" in raw.facts,
        "DTIM": raw.alive != 1,
        "DCAL": scan.calibrated,
    }
    scan.corrections = tuple(name for name, held in applied.items() if held)
    if whole or keys.scatter is not None or not attenuated:
        return
    if body is None or scan.geometry.radius_mm <= scan.geometry.field_radius_mm - scan.geometry.column_mm:
        needs = "an `attenuation` image" if body is None else "the scanner's `radius_mm`"
        scan.warnings.append(
            f"No scatter is given, and estimating it needs {needs}. A measured scan's activity is too high without it."
        )
    elif (coarse := body.coarse()) is not None:
        window = _energy_window(raw, keys, scan.warnings)
        scan.scatter_model = ScatterModel(*coarse, torch.from_numpy(factors[0]), window, randoms)


def _energy_window(raw: PetCounts, keys: InterfileDescription, warnings: list[str]) -> EnergyWindow:
    given = raw.energy | dict(zip(("low_kev", "high_kev"), keys.energy_window_kev or (), strict=False))
    given |= {} if keys.energy_resolution is None else {"resolution": keys.energy_resolution}
    window = EnergyWindow(**given)
    if not (window.low_kev < ELECTRON_KEV < window.high_kev and 0.005 < window.resolution < 1):
        raise InputError(
            f"has an energy window of {window.low_kev:g} to {window.high_kev:g} keV and a resolution of "
            f"{window.resolution:g}; set `energy_window_kev` about 511, and `energy_resolution` to a share such as 0.12"
        )
    if len(given) < 3:
        warnings.append(
            f"Scatter is simulated for {window.low_kev:g} to {window.high_kev:g} keV at a resolution of "
            f"{window.resolution:.1%}, which is partly assumed; see `energy_window_kev` and `energy_resolution`."
        )
    return window


def _add_frames(
    scan: PetScan, raw: PetCounts, keys: InterfileDescription, efficiency: np.ndarray, background: np.ndarray | None
) -> None:
    """A frame has its share of the decays, and of any background that was given for the whole scan."""
    reader, whole_s, tracer = raw.read_frame, raw.duration_s or 1, scan.tracer
    decays = whole_s * tracer.surviving(scan.start_s, whole_s) * raw.alive
    own_randoms = all(given is None for given in (keys.background, keys.additive, keys.randoms))

    def read_frame(start: float, stop: float) -> PetScan:
        assert reader is not None
        part = reader(start, stop)
        surviving = tracer.surviving(scan.start_s + start, part.duration_s)
        share = np.float32((part.duration_s or 0) * surviving * part.alive / decays)
        given = None if background is None else background * share
        if given is not None and own_randoms:
            own = _in_each_bin(part.background - raw.background * share, raw)
            given = _over_tof(_in_each_bin(given, raw) + own, raw)
        cut = assemble_pet(part, scan.geometry, scan.grid, efficiency * share, given)
        changes: dict[str, Any] = {name: getattr(cut, name) for name in ("counts", "efficiency", "background")}
        changes["facts"] = (
            scan.facts | cut.facts | ({"decay_correction": round(1 / surviving, 6)} if tracer.half_life_s else {})
        )
        changes["read_frame"] = lambda first, last: read_frame(start + first, start + last)
        changes["read_first"] = lambda seconds: read_frame(start, start + seconds)
        return replace(scan, start_s=scan.start_s + start, duration_s=part.duration_s, **changes)

    scan.read_frame, scan.read_first = read_frame, lambda seconds: read_frame(0, seconds)
