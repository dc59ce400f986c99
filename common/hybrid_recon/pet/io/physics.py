"""From the counts of any PET format and a description's keys, to a scan with all that its model needs."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybrid_recon.core.caution import graded
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.description import validate
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.moments import moment_faults
from hybrid_recon.pet.calibration.outline import outline_faults
from hybrid_recon.pet.io.assembly import assemble_pet, output_grid
from hybrid_recon.pet.io.attenuation import Body, body_in_scanner, checked_factors, hardware_factors, placed_grid
from hybrid_recon.pet.io.attenuation_image import read_patient
from hybrid_recon.pet.io.background import described_background
from hybrid_recon.pet.io.companions import read_companion
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.frames import with_times
from hybrid_recon.pet.io.keys import InterfileDescription
from hybrid_recon.pet.io.normalization import described_gains
from hybrid_recon.pet.io.timing import described_calibration, described_times, described_tracer
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.scatter.model import ELECTRON_KEV, EnergyWindow, ScatterModel

_EXCLUSIVE = (
    ("attenuation", "attenuation_factors"),
    ("background", "additive"),
    *((whole, part) for whole in ("background", "additive") for part in ("randoms", "scatter")),
)


def as_it_is(raw: PetCounts, path: Path) -> PetScan:
    """A file with no description."""
    return with_physics(raw, validate({"kind": "pet", "data": path.name}, InterfileDescription), path.parent)


def with_physics(raw: PetCounts, keys: InterfileDescription, folder: Path, longer: float = 1) -> PetScan:
    """`longer` is how many times as long it is as the scan that `calibration`, or the lack of one, is of."""
    for first, second in _EXCLUSIVE:
        if getattr(keys, first) is not None and getattr(keys, second) is not None:
            raise InputError(f"has both {first} and {second}; give one")
    geometry, grid = output_grid(raw, keys.image, keys.centre_mm)
    tracer = described_tracer(raw, keys)
    start, duration = described_times(raw, keys, tracer)
    surviving = tracer.surviving(start, duration)
    with np.errstate(all="ignore"):
        gains = described_gains(raw, keys, folder, tracer)
        calibration = described_calibration(raw, keys, tracer, duration)
        factors, body, grid, tags = _attenuation(raw, keys, folder, geometry, grid)
        if keys.hardware_attenuation:  # Like a detector's efficiency, it thins out scatter too, and has no outline.
            gains = gains * hardware_factors(keys, folder, geometry, grid, raw.warnings)
        background = described_background(raw, keys, folder, gains * factors, factors)
        longer = 1 if calibration and not keys.calibration else longer  # A file's own allows for its duration.
        efficiency = gains * np.float32((calibration or 1) * longer * surviving * raw.alive) * factors
        scan = assemble_pet(raw, geometry, grid, efficiency, background)
        if factors.shape[-1] > 1:
            _check_attenuated(
                scan, gains, factors, all(each is None for each in (keys.background, keys.additive, keys.scatter))
            )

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
    if tracer.nuclide is not None and "assumed" not in tracer.name:
        scan.facts["radionuclide"] = f"{tracer.nuclide.symbol}{tracer.nuclide.mass}"
    if tracer.clock is not None:
        scan.facts["time_zero"] = f"{tracer.clock:%H:%M:%S}"
    _add_corrections(scan, raw, keys, body, factors)
    scan.tags = tags
    return with_times(scan, raw, keys, folder, efficiency, background)


def _attenuation(
    raw: PetCounts, keys: InterfileDescription, folder: Path, geometry: PetGeometry, grid: ImageGrid
) -> tuple[np.ndarray, Body | None, ImageGrid, dict[str, Any]]:
    """The patient's factors; and if they are of an image, the body, the grid as it lies there, and its DICOM tags."""
    if keys.attenuation_factors is not None:
        return checked_factors(read_companion("attenuation_factors", raw, keys, folder), raw.warnings), None, grid, {}
    if keys.attenuation is None:
        raw.warnings.append(
            graded("No attenuation is given, so the inside of a body reads too low.", keys.calibration is not None)
        )
        return np.ones((1, 1, 1, 1), np.float32), None, grid, {}
    image = read_patient(*locate(keys.attenuation, folder), keys.attenuation_units, grid, raw.warnings)
    grid = grid if keys.given("centre_mm") else placed_grid(image, raw, geometry, grid)
    body = body_in_scanner(image, geometry, grid, raw.warnings)
    return body.factors(), body, grid, image.tags


def _check_attenuated(scan: PetScan, gains: np.ndarray, factors: np.ndarray, scattered: bool) -> None:
    lines, bins = scan.counts.shape[-3:], scan.geometry.tof_bins
    counts, background = (part.numpy().reshape(-1, *part.shape[-3:]) for part in (scan.counts, scan.background))
    trues = counts.sum(0) - background.sum(0) * (bins // len(background))
    measured = (scan.efficiency.numpy() > 0).reshape(-1, *scan.efficiency.shape[-3:]).any(0)
    share, warnings = outline_faults(trues.reshape(lines), gains.mean(0) * measured, factors[0], scan.geometry)
    scan.facts["activity_outside_attenuation"] = round(share, 4)
    efficiency = scan.efficiency.numpy().reshape(-1, *scan.efficiency.shape[-3:]).mean(0)
    scan.warnings += warnings + moment_faults(trues.reshape(lines), efficiency, factors[0], scan.geometry, scattered)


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
        "DTIM": raw.alive != 1 or "live_time" in raw.facts,
        "DCAL": scan.calibrated,
    }
    scan.corrections = tuple(name for name, held in applied.items() if held)
    if whole or keys.scatter is not None or not attenuated:
        return
    if body is None or scan.geometry.radius_mm <= scan.geometry.field_radius_mm - scan.geometry.column_mm:
        needs = "an `attenuation` image" if body is None else "the scanner's `radius_mm`"
        lacking = f"No scatter is given, and estimating it needs {needs}."
        scan.warnings.append(graded(f"{lacking} A measured scan's activity is too high without it.", scan.calibrated))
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
