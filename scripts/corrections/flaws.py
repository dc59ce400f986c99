"""Each flaw is put into a simulated scan, and what the corrections leave of it is measured."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xraydb
from scipy import ndimage

from hybrid_recon import reconstruct
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.spectral import bin_spectra
from hybrid_recon.operators import XrayGeometry
from scripts.corrections import monte_carlo
from scripts.corrections.scans import BODY, FAN, PHOTONS, RADIUS, Rod, counted, disc, image_of, scanned, shadows

_KEV = np.arange(1, 101)
# Kramers' law at 100 kV behind 1 mm of aluminium, as a detector that adds up energy weighs it.
SPECTRUM = (100 - _KEV) * np.exp(-xraydb.material_mu("aluminum", 1000.0 * _KEV) / 10) * (_KEV > 9)
SPECTRUM /= SPECTRUM.sum()
PANEL = replace(
    FAN,
    beam="cone",
    angles_deg=np.arange(90) * 4.0,
    columns=80,
    column_mm=5.0,
    rows=40,
    row_mm=5.0,
    source_to_center_mm=800,
    source_to_detector_mm=1050,
)


def stripes_left(geometry: XrayGeometry, columns: int, seed: int) -> float:
    """The share of the image's error, for a gain that is off by 2% in patches of 3.5 pixels at half height."""
    geometry = replace(geometry, columns=columns, column_mm=geometry.column_mm * geometry.columns / columns)
    gain = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=columns), 1.5)
    counts, axis = counted(shadows(geometry, BODY), seed), {"column_offset_mm": 0}
    clean = image_of(scanned(geometry, counts, axis, corrections="off"))
    counts *= 1 + 0.02 * gain / gain.std()
    left, mended = (image_of(scanned(geometry, counts, axis, corrections=keys)) - clean for keys in ("off", "auto"))
    inside = ndimage.zoom(RADIUS, columns / len(RADIUS), order=1) < 55
    return float(np.linalg.norm(mended[inside]) / np.linalg.norm(left[inside]))


def found_shifts(scan: CtScan, along: str = "columns") -> np.ndarray:
    """As the report plots them; 0 if there are none."""
    plots = [each.panels[0] for each in scan.corrections if each.name == "drift" and each.count]
    return getattr(plots[0], "curves", {}).get(f"along the {along}", 0) if plots else np.zeros(1)


def shift_error(geometry: XrayGeometry, shifts: np.ndarray, seed: int = 0) -> float:
    """Root mean square, in columns, but for what only moves the axis or the whole object."""
    scan = scanned(geometry, counted(shadows(geometry, BODY, shifts), seed), {"column_offset_mm": "auto"})
    angles, error = np.radians(geometry.angles_deg), found_shifts(scan) - shifts
    harmless = np.stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)], 1)
    return float((error - harmless @ np.linalg.lstsq(harmless, error, rcond=None)[0]).std())


def per_mm(material: str) -> np.ndarray:
    """At each keV of the `SPECTRUM`."""
    return xraydb.material_mu(material, 1000.0 * _KEV) / 10


def hardened(material: str, shape: Rod, mm: float, seed: int = 0, **keys: Any) -> CtScan:
    """A fan-beam scan of one material, in which a unit of the `shape` is so many mm."""
    lines = -np.log(np.exp(-mm * shadows(FAN, [shape])[..., None] * per_mm(material)) @ SPECTRUM)
    lengths = {name: getattr(FAN, name) * mm for name in ("column_mm", "source_to_center_mm", "source_to_detector_mm")}
    return scanned(FAN, counted(lines, seed), lengths, **keys)


def depth_in(shape: Rod, side: int = 128, mm: float = 1.0) -> np.ndarray:
    """(y, x): 0 in its middle and 1 at its surface."""
    y, x = (np.indices((side, side)) - (side - 1) / 2) * mm
    return np.hypot((x - shape[0]) / shape[2], (y - shape[1]) / shape[3])


def cupping(scan: CtScan, shape: Rod) -> float:
    """By what share the middle is lower than the rim."""
    image, depth = image_of(scan), depth_in(shape)
    return float(1 - image[depth < 0.25].mean() / image[np.abs(depth - 0.87) < 0.04].mean())


@cache
def panel_light(half_axes: tuple[float, float], photons: int) -> tuple[np.ndarray, np.ndarray]:
    """The primary beam and the scatter (view, row, column) behind a long body of water, as shares of the flat."""
    lines = shadows(PANEL, [(0, 0, *half_axes, monte_carlo.WATER_PER_MM)]) / PANEL.cone_cosines
    return np.exp(-lines), monte_carlo.scatter(PANEL, half_axes, photons)


def water_in_scatter(half_axes: tuple[float, float], photons: int = 10**6, **keys: Any) -> tuple[float, float, CtScan]:
    """The ratio of scatter to primary behind the middle; the worse of the middle and the rim, in HU; and the scan."""
    primary, scatter = panel_light(half_axes, photons)
    keys |= {"scatter": PHOTONS * scatter} if keys.get("scatter") else {}
    scan = scanned(
        PANEL, counted(-np.log(primary + scatter)), image={"shape": [64, 64, 1], "voxel_mm": [4.5] * 3}, **keys
    )
    image, depth = 1000 * (image_of(scan) / monte_carlo.WATER_PER_MM - 1), depth_in((0, 0, *half_axes, 1), 64, 4.5)
    readings = image[depth < 0.3].mean(), image[np.abs(depth - 0.75) < 0.08].mean()
    return (
        float((scatter / primary)[:, PANEL.rows // 2, PANEL.columns // 2].mean()),
        float(max(readings, key=abs)),
        scan,
    )


def agents_found(agents: dict[str, float], thresholds_kev: list[float], method: str) -> dict[str, float]:
    """The mg/mL that `dir_pcct` reads in a vial of each element, in water, where `agents` has the true ones."""
    spectra, places = bin_spectra(120, thresholds_kev), dict(zip(agents, (-20, 20), strict=True))
    geometry = replace(FAN, angles_deg=np.arange(90) * 4.0, columns=64, column_mm=3.2)
    ev = 1000.0 * np.arange(1, spectra.shape[1] + 1)
    lines = shadows(geometry, [disc(50, 1)])[..., None] * xraydb.material_mu("water", ev) / 10
    for name, amount in agents.items():
        lines += shadows(geometry, [disc(12, amount, places[name])])[..., None] * xraydb.mu_elam(name, ev) / 1e4
    counts = np.random.default_rng(0).poisson(10 * PHOTONS * np.exp(-lines) @ spectra.T).astype(np.float32)
    keys = {"axes": ["view", "row", "column", "energy"], "photons": (10 * PHOTONS * spectra.sum(1)).tolist()}
    scan = scanned(geometry, counts, spectra=spectra, **keys)
    maps = reconstruct(scan, "dir_pcct", method=method, materials=["water", "bone", *agents]).maps
    return {name: float(maps[name][0].numpy()[depth_in(disc(7, 1, places[name]), 64, 2) < 1].mean()) for name in agents}
