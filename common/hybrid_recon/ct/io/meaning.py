"""Whether an array holds counts, transmission or line integrals. Arrays are (energy, view, row, column)."""

import numpy as np

from hybrid_recon.ct.corrections.readings import sampled
from hybrid_recon.errors import InputError

LARGEST_LINE_INTEGRAL = 30  # No beam survives more.
_AIR_TRANSMISSION = (0.7, 1.3)
_DARKER = 0.98  # than the edges, for the middle to be a shadow


def air_level(counts: np.ndarray) -> np.ndarray:
    """Of each energy, where there is no flat: the median of the values within a tenth of the brightest."""
    levels = []
    for frames in counts:
        few = np.nan_to_num(sampled(frames, 32, 64), posinf=0, neginf=0)
        bright = few[few >= 0.9 * np.quantile(few, 0.98)]
        levels.append(np.median(bright) if bright.size else 0)
    return np.array(levels, np.float32).reshape(-1, 1, 1, 1)


def open_beam(
    data: np.ndarray,
    photons: np.ndarray | None,
    dark: np.ndarray,
    stated: str | None,
    integers: bool,
    warnings: list[str],
) -> tuple[np.ndarray | None, np.ndarray | float]:
    """What the data reads with nothing in the beam, and with no beam; None for line integrals.

    Counts and transmission are brightest in the air at the detector's edges, and line integrals are lowest there.
    """
    few = np.nan_to_num(sampled(data[0], 32, 16), posinf=0, neginf=0).astype(float)
    profile, edge, peak = np.median(few, 0).mean(0), max(few.shape[2] // 20, 1), float(np.quantile(few, 0.995))
    sides = np.median(profile[:edge]), np.median(profile[-edge:])
    middle = float(np.mean(profile[len(profile) // 4 : -(len(profile) // 4) or None]))
    # Air is also about as bright as anything gets, which the wall of a tube that is cut off by the edges is not.
    shadowed = 0 < middle < _DARKER * max(sides) and max(sides) > 0.7 * peak
    raised = middle > 2 * max(sides) or (min(sides) < 0.1 * middle and max(sides) > middle and not shadowed)
    near_one = shadowed and _AIR_TRANSMISSION[0] < max(sides) and peak < _AIR_TRANSMISSION[1]
    flat = None if photons is None else float(np.median(np.nan_to_num(photons[0, :: -(-photons.shape[1] // 64)])))
    meaning = stated
    if stated is None:
        if (
            integers
            or (flat is not None and np.nanmax(data, initial=0) > LARGEST_LINE_INTEGRAL)
            or (shadowed and flat is not None and 0.5 * flat < peak < 2 * flat)
        ):
            meaning = "counts"
        elif near_one:
            meaning = "transmission"
            warnings.append("The data is near 1 in air and lower in the object, so `values` was taken as transmission.")
        elif shadowed and min(sides) > 0.9 * max(sides):
            raise InputError(
                f"is brightest at its edges, at {max(sides):.4g}, as counts are; give `photons`, which may be auto, or "
                "else `values: line_integral`"
            )
    if meaning == "counts":
        if photons is None or flat is None:
            raise InputError(
                "holds counts, so it needs `photons`: the counts with nothing in the beam, or auto; or set `values`"
            )
        if not np.nanmax(photons, initial=0) > 0:
            raise InputError("photons must be above 0")
        if flat > LARGEST_LINE_INTEGRAL and near_one and not integers:
            raise InputError(f"reads 1 in air, not the {flat:.4g} of `photons`; set `values: transmission`")
        if raised and min(sides) < 0.02 * flat and max(sides) < 0.1 * flat and photons[0].size == 1:
            raise InputError("is lowest at its edges, as line integrals are and counts are not; check `values`")
        return photons, dark
    if meaning == "transmission":
        if peak > 2 * _AIR_TRANSMISSION[1] or (raised and max(sides) < 0.1):
            warnings.append(f"The data is {max(sides):.3g} at its edges, where transmission is near 1; check `values`.")
        return np.ones((1, 1, 1, 1), np.float32), 0.0
    if shadowed:
        warnings.append("The data is highest at its edges, as counts or transmission are; check `values`.")
    return None, 0.0
