"""What the default corrections do to sound scans, above all of objects that look like a flaw."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid_recon.ct.subjects import read_ct_volume
from hybrid_recon.operators import XrayGeometry, XrayProjector
from scripts.corrections.scans import BODY, RADIUS, SCANNERS, Rod, counted, disc, image_of, scanned, shadows


def layers(thickness: float, per_mm: float, x: float = 0) -> list[Rod]:
    radii = np.arange(52, thickness, -thickness)
    return [disc(55, 0.01, x), *(disc(radius, per_mm * (-1) ** index, x) for index, radius in enumerate(radii))]


OBJECTS: dict[str, list[Rod]] = {
    **{f"layers {size} pixels thick": layers(size, 0.01) for size in (1.3, 2, 3.5, 6)},
    "faint layers": layers(2.5, 0.002),
    "layers just off the axis": layers(2.5, 0.01, 0.6),
    "a rod": [disc(45, 0.02)],
    "a rod off the axis": [disc(30, 0.04, 14, -9)],
    "a wire on the axis": [*BODY, disc(1.2, 0.5)],
    "a rod in a sleeve": [disc(50, 0.02), disc(38, -0.003)],
    "a tube": [disc(40, 0.1), disc(38, -0.1)],
    "three thin tubes": [disc(radius + side * 0.4, side * 0.1) for radius in (17, 31.3, 48) for side in (1, -1)],
    "a plate": [(0, 0, 50, 2, 0.05)],
    "a body": BODY,
    "a medium twice as wide": [disc(130, 0.0025), disc(35, 0.005, 3, 2)],
    "a medium five times as wide": [disc(320, 0.001), disc(35, 0.005, 3, 2)],
    "a medium off the axis": [(15, -10, 140, 110, 0.002), disc(30, 0.01, 3, 2)],
}


def anatomy(files: list[Path], geometry: XrayGeometry) -> Iterator[tuple[str, np.ndarray]]:
    """The middle slice of each volume, projected from its own finer grid."""
    for path in files:
        volume = read_ct_volume(path).image
        image = volume[len(volume) // 2][None]
        size = 100 / max(image.shape)
        fine = replace(geometry, image_shape=(image.shape[2], image.shape[1], 1), voxel_mm=(size, size, 1))
        yield path.name, XrayProjector(fine)(0.05 * image.contiguous()).numpy()


def change(geometry: XrayGeometry, lines: np.ndarray, seed: int = 0) -> tuple[float, list[str]]:
    """Of the image within the detector's circle, as a share of its norm; and the warnings that the defaults add.

    Both images have a wide object's shadow extended, without which neither would be right.
    """
    counts, axis = counted(lines, seed), {"column_offset_mm": geometry.column_offset_mm}
    off = dict.fromkeys(["frames", "zingers", "flux", "rings", "axis", "metal", "drift", "scatter", "hardening"], False)
    plain, default = (scanned(geometry, counts, axis, corrections=keys) for keys in (off, {}))
    before, after = (image_of(scan)[RADIUS < 60] for scan in (plain, default))
    added = [each for each in default.warnings if each not in plain.warnings]
    return float(np.linalg.norm(after - before) / np.linalg.norm(before)), added


def changes(files: list[Path], seed: int) -> Iterator[tuple[str, float, list[str]]]:
    for scanner, centred in SCANNERS.items():
        for offset in (0, 0.3):
            geometry = replace(centred, column_offset_mm=offset * centred.column_mm)
            cases = [(name, shadows(geometry, rods)) for name, rods in OBJECTS.items()]
            for name, lines in [*cases, *anatomy(files if offset else [], geometry)]:
                yield f"{name}, {scanner}, axis at {offset}", *change(geometry, lines, seed)
