"""Scanners of flat blocks, as an interleaved sinogram on evenly spaced rings."""

import math
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.pet.calibration.crystals import crystal_pairs

MOST_RINGS = 1024
_LARGEST_MISPLACEMENT = 0.35  # of a ring, as a share of the pitch


def even_rings(ring_z: np.ndarray) -> tuple[np.ndarray, float]:
    """Each ring's number among evenly spaced ones, and their pitch. A wide gap takes rings that count nothing."""
    steps = np.diff(ring_z)
    if not (steps > 0).all():
        raise InputError("has blocks that overlap along the axis")
    for finer in (1, 2):
        numbers = np.cumsum([0, *np.rint(steps / np.median(steps) * finer).clip(1, MOST_RINGS)]).astype(int)
        pitch = float(ring_z[-1] - ring_z[0]) / numbers[-1]
        if (
            numbers[-1] < MOST_RINGS
            and abs(ring_z[0] + pitch * numbers - ring_z).max() <= _LARGEST_MISPLACEMENT * pitch * finer
        ):
            return numbers, pitch
    raise InputError(f"has rings that do not fit on {MOST_RINGS} evenly spaced ones")


def block_lines(places: np.ndarray, views: int, columns: int) -> dict[str, Any]:
    """The fields of a `PetGeometry` for a ring of crystals at `places`, x + iy, in order of rising angle."""
    crystals = len(places)
    if crystals % (2 * views) or columns >= crystals:
        raise InputError(f"has {views} views of {columns} columns, which {crystals} detectors in a ring cannot make")
    ends = places[crystal_pairs(crystals // 2, columns)].reshape(2, views, -1, columns).mean(2)
    radius, steps = float(abs(places).mean()), np.arange(views) * np.pi / views
    first_angle = np.angle(((ends[1] - ends[0])[:, columns // 2] / 1j * np.exp(-1j * steps)).sum())
    return {"angles_deg": np.degrees(first_angle + steps), "line_ends": ends, **interleaved(radius, crystals, columns)}


def view_angles(views: int, crystals: int, tilt_deg: float) -> np.ndarray:
    """As STIR has them: a view lies amid those that it sums, unless they are no whole number, as on a Vision."""
    return tilt_deg + np.arange(views) * 180 / views + (0 if crystals % (2 * views) else 90 / views - 180 / crystals)


def interleaved(radius_mm: float, crystals: int, columns: int) -> dict[str, Any]:
    """The fields of a `PetGeometry` for columns that are not arc-corrected."""
    fields = centred_columns(math.pi * radius_mm / crystals, columns)
    return {"beam": "cylinder", "arc_corrected": False, "radius_mm": radius_mm, **fields}


def centred_columns(column_mm: float, columns: int) -> dict[str, Any]:
    """Column n // 2 passes through the axis."""
    return {
        "columns": columns,
        "column_mm": column_mm,
        "column_offset_mm": column_mm * ((columns - 1) / 2 - columns // 2),
    }
