"""The studies of the CT corrections. Errors are in percent, HU or detector columns."""

from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.formats.dataset import dataset_files
from scripts.benchmarks.timing import Figures
from scripts.corrections import flaws, harm, measured
from scripts.corrections.scans import FAN, HALF_TURN, SCANNERS, disc

_SEED = 7


def no_harm(data: Path) -> Figures:
    changes = np.array([change for _, change, _ in harm.changes(dataset_files(data, "test", ["ct"]), _SEED)])
    return {"scans": len(changes), "changed": (changes > 0).sum(), "largest": 100 * changes.max()}


def stripes(data: Path) -> Figures:
    draws = [(scanner, _SEED + draw) for scanner in (HALF_TURN, FAN) for draw in range(4)]
    return {
        str(columns): 100 * float(np.mean([flaws.stripes_left(scanner, columns, seed) for scanner, seed in draws]))
        for columns in (128, 512)
    }


def drift(data: Path) -> Figures:
    time, jitter = np.linspace(0, 1, 180), np.random.default_rng(_SEED).normal(size=180)
    courses = {"steady": 4 * time, "settling": 4 * np.exp(-4 * time), "jump": 2.0 * (time > 0.7), "jitter": jitter}
    return {
        name: max(flaws.shift_error(scanner, shifts, _SEED) for scanner in SCANNERS.values())
        for name, shifts in courses.items()
    }


def hardening(data: Path) -> Figures:
    figures: Figures = {}
    for material, mm in (("water", 2.0), ("aluminum", 0.2)):
        settings: dict[str, dict[str, Any]] = {
            "off": {"corrections": "off"},
            "default": {},
            "uniform": {"corrections": {"hardening": "uniform"}},
            "named": {"spectra": flaws.SPECTRUM[None], "corrections": {"hardening": material}},
        }
        for name, shape in {"round": disc(48, 1), "oval": (-2, 3, 54, 38, 1)}.items():
            for setting, keys in settings.items():
                scan = flaws.hardened(material, shape, mm, _SEED, **keys)
                figures[f"{setting}/{name}/{material}"] = 100 * abs(flaws.cupping(scan, shape))
    return figures


def scatter(data: Path) -> Figures:
    """The model of scatter was set on other bodies than these."""
    figures: Figures = {}
    for half_axes in ((55, 55), (65, 45), (80, 80), (95, 65), (115, 90)):
        ratio, off, _ = flaws.water_in_scatter(half_axes, corrections="off")
        default, given = (flaws.water_in_scatter(half_axes, scatter=each)[1] for each in (None, True))
        found = {"ratio": ratio, "off": abs(off), "default": abs(default), "given": abs(given)}
        body = f"{'usual' if ratio <= 1 else 'heavy'}/{half_axes[0]}"
        figures |= {f"{name}/{body}": value for name, value in found.items()}
    return figures


def agents(data: Path) -> Figures:
    return flaws.agents_found({"Au": 10, "Ba": 10}, [24, 38, 50, 65, 82], "dir_pcct")


def real_scans(data: Path) -> Figures:
    folder = data / "measured"
    before, after = (measured.ring_strength(measured.dendrites(folder, rings)) for rings in (False, True))
    whole, rows = measured.pin_axis(folder, None)[0], [measured.pin_axis(folder, row) for row in range(3, 135, 4)]
    errors = np.array([abs(offset - whole) for offset, doubted in rows if not doubted])
    axis = {"rows": len(rows), "trusted": len(errors), "close": (errors <= 0.3).sum(), "worst": errors.max()}
    return {"rings": 100 * after / before, **axis}
