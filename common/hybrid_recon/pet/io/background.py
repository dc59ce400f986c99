"""The randoms and scatter that a description gives."""

import math
from pathlib import Path

import numpy as np

from hybrid_recon.pet.io.companions import read_companion
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import InterfileDescription

_VIEWS_COMPARED = 16  # of a background with the prompts


def described_background(
    raw: PetCounts, keys: InterfileDescription, folder: Path, efficiency: np.ndarray, factors: np.ndarray
) -> np.ndarray | None:
    """In counts; None if it is only the file's own randoms. `efficiency` is without the calibration."""

    def read(name: str) -> np.ndarray:
        return in_each_bin(read_companion(name, raw, keys, folder), raw)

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
        background = in_each_bin(raw.background, raw) if keys.randoms is None else read("randoms")
        background = background + read("scatter") if keys.scatter else background
    return over_tof(background, raw)


def in_each_bin(array: np.ndarray, raw: PetCounts) -> np.ndarray:
    """An array without TOF is for all bins together, and a number is for each."""
    return array / len(raw.counts) if len(array) < len(raw.counts) and array.size > 1 else array


def over_tof(array: np.ndarray, raw: PetCounts) -> np.ndarray:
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
