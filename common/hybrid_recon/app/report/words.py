"""Keys and numbers as a reader would say them. `report.json` has the keys themselves."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# A name that is not here is spelt word by word.
_NAMES = {
    "activity_outside_attenuation": "share of the activity outside the attenuation",
    "admm_tv": "ADMM with total variation",
    "by kind": "the usual one",
    "complex": "phase written",
    "deep_ir": "Deep IR",
    "expected_over_measured": "expected over measured counts",
    "fraction": "share of the counts used",
    "keep_every": "step between the views used",
    "keep_measured": "measured samples kept",
    "kind": "kind of scan",
    "map_sets": "sets of coil maps",
    "mri": "Cartesian MRI",
    "mri_dynamic": "dynamic MRI",
    "mri_radial": "radial MRI",
    "mri_trajectory": "MRI along a trajectory",
    "non_negative": "no negative amounts",
    "pd_unet": "PD-UNet",
    "pd_unet_consistent": "PD-UNet with data consistency",
    "pixel_mm": "pixel size (mm)",
    "probe_at": "probe's place (mm)",
    "probe_mm": "probe's diameters (mm)",
    "register": "guide registered",
    "seconds": "seconds of the scan used",
    "slab_slices": "slices in a slab",
    "tv": "total variation",
    "unexplained_share": "share of the data unexplained",
    "verify": "tested on withheld data",
    "voxel_mm": "voxel size (mm)",
    "zero_filled": "zero filling",
}
_INITIALS = "acs admm cg cpu ct cuda dip dir dpr fbp fdk grappa hyper ir mbir monai mri osem pcct pet sirt suv tof tv"
_WORDS = {word: word.upper() for word in _INITIALS.split()} | {"dcnwpdc": "DCNwPDC", "sha256": "SHA-256"}
_UNITS = {"mm": "mm", "s": "s", "ms": "ms", "deg": "degrees", "kev": "keV", "bq": "Bq", "kg": "kg", "hz": "Hz"}
# The values of these keys are our own names. Any other text may be a file's, and stays as it is.
_NAMED_BY_US = ("kind", "method", "baseline", "beam", "residual_tolerance")
_SIZES = ("matrix", "detector", "patch", "image_shape", "voxel_mm")
_EXPONENT = re.compile(r"(?<![\w./\\])\d(\.\d+)?e[+-]\d\d(?![\w/\\]|\.\w)")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 4) -> str:
    """To so many significant digits, or all of a whole number's: 23,900 and 0.0239, and 2.39 × 10⁻⁹."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "unlimited"
    if value and not 1e-6 <= abs(value) < 1e12:
        mantissa, power = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):g} × 10{str(int(power)).translate(_RAISED)}"
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def position(millimetres: Sequence[float]) -> str:
    return ", ".join(number(each).replace(",", "") for each in millimetres)


def in_plain_words(key: str) -> str:
    """Of a key, a method or a map."""
    if key in _NAMES:
        return _NAMES[key]
    *words, last = key.split("_")
    ending = f"({_UNITS[last]})" if words and last in _UNITS and words[-1] != "per" else _WORDS.get(last, last)
    return " ".join([*(_WORDS.get(word, word) for word in words), ending])


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def fact(value: Any, key: str = "") -> str:
    """A value of `report.json`."""
    if isinstance(value, list | tuple):
        nested = any(isinstance(item, Mapping | list) for item in value)
        return (" × " if key in _SIZES else "; " if nested else ", ").join(map(fact, value)) or "nothing"
    if isinstance(value, Mapping):
        return ", ".join(f"{in_plain_words(name)} {fact(item)}" for name, item in value.items()) or "nothing"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return number(value)
    return "not set" if value is None else in_plain_words(value) if key in _NAMED_BY_US else str(value)


def prose(sentence: str, names: Sequence[str] = ()) -> str:
    """A sentence that was written for a terminal, with its numbers and those `names` spelt out."""
    for name in names:
        sentence = re.sub(rf"\b{re.escape(name)}\b", lambda found: in_plain_words(found[0]), sentence)
    return _EXPONENT.sub(lambda found: number(float(found[0])), sentence)
