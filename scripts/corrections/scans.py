"""Small scans of objects whose shadows are known exactly, read as a user's would be."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hybrid_recon import load_scan
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.operators import XrayGeometry, fbp

Rod = tuple[float, float, float, float, float]  # x, y, half-axes in x and y, all in mm; attenuation in 1/mm

PHOTONS = 100_000
HALF_TURN = XrayGeometry(
    beam="parallel",
    angles_deg=np.arange(180.0),
    columns=128,
    column_mm=1,
    image_shape=(128, 128, 1),
    voxel_mm=(1, 1, 1),
)
FULL_TURN = replace(HALF_TURN, angles_deg=np.arange(180) * 2.0)
FAN = replace(FULL_TURN, beam="fan", column_mm=1.6, source_to_center_mm=250, source_to_detector_mm=400)
SCANNERS = {"half a turn": HALF_TURN, "a full turn": FULL_TURN, "a fan": FAN}
RADIUS = np.hypot(*np.ogrid[-63.5:64, -63.5:64])
BODY: list[Rod] = [(2, 1, 48, 34, 0.02), (16, 8, 9, 9, 0.02), (-14, -10, 10, 7, -0.015), (25, -12, 2, 2, 0.05)]


def disc(radius: float, per_mm: float, x: float = 0, y: float = 0) -> Rod:
    return x, y, radius, radius, per_mm


def shadows(geometry: XrayGeometry, rods: list[Rod], shifts: np.ndarray | float = 0.0) -> np.ndarray:
    """Line integrals (view, 1, column), from three rays to a pixel. Each view is moved by its shift in columns."""
    angles, total = np.radians(geometry.angles_deg)[:, None], np.zeros((len(geometry.angles_deg), geometry.columns))
    for part in (-1 / 3, 0, 1 / 3):
        places = geometry.column_positions + (part - np.reshape(shifts, (-1, 1))) * geometry.column_mm
        fan = 0 * places if geometry.beam == "parallel" else np.arctan(places / geometry.source_to_detector_mm)
        distances = places if geometry.beam == "parallel" else geometry.source_to_center_mm * np.sin(fan)
        cos, sin = np.cos(angles - fan), np.sin(angles - fan)
        for x, y, a, b, per_mm in rods:
            reach = (a * cos) ** 2 + (b * sin) ** 2
            total += 2 * per_mm * a * b / reach * np.sqrt((reach - (distances - x * cos - y * sin) ** 2).clip(0)) / 3
    return total[:, None]


def counted(lines: np.ndarray, seed: int = 0, photons: float = PHOTONS) -> np.ndarray:
    return np.random.default_rng(seed).poisson(photons * np.exp(-lines)).astype(np.float32)


def described(**content: Any) -> CtScan:
    """From the keys of a description, any of which may be an array."""
    with tempfile.TemporaryDirectory() as folder:
        for key, value in content.items():
            if isinstance(value, np.ndarray):
                np.save(Path(folder, f"{key}.npy"), value)
                content[key] = f"{key}.npy"
        (path := Path(folder, "scan.yaml")).write_text(yaml.safe_dump({"kind": "ct", **content}))
        scan = load_scan(path)
    assert isinstance(scan, CtScan)
    return scan


def scanned(geometry: XrayGeometry, counts: np.ndarray, scanner: dict[str, Any] | None = None, **keys: Any) -> CtScan:
    """Of counts (view, row, column). `scanner` changes keys of the `geometry`."""
    lengths = ["column_mm", "row_mm"] + ["source_to_center_mm", "source_to_detector_mm"] * (geometry.beam != "parallel")
    section = {name: float(getattr(geometry, name)) for name in lengths}
    whole = {"beam": geometry.beam, "angles_deg": geometry.angles_deg.tolist(), **section, **(scanner or {})}
    keys = {"axes": ["view", "row", "column"], "values": "counts", "photons": PHOTONS, **keys}
    return described(data=counts, geometry=whole, **keys)


def image_of(scan: CtScan) -> np.ndarray:
    """The middle slice (y, x) of the sharp FBP, in 1/mm."""
    image = fbp(scan.data, scan.geometry).numpy()
    return image[len(image) // 2]


def applied(scan: CtScan) -> set[str]:
    return {each.name for each in scan.corrections if each.count}
