"""Numbered files: which of them are stray copies, and which numbers are missing."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

_DIGITS = re.compile(r"[0-9]+")


def stray_copies(files: Sequence[Path]) -> list[Path]:
    """Those whose name is that of a regular file with words added, such as `tomo_0010 - Copy.tif`."""
    names = _names(files)
    forms = Counter(map(_form, names))
    usual = min(forms, key=lambda form: (-forms[form], len(form)), default="")
    if "0" not in usual:
        return []
    regular = {name for name in names if _form(name) == usual}
    within = re.compile("(?=(?<![0-9])(" + "[0-9]+".join(map(re.escape, usual.split("0"))) + "))")

    def is_stray(name: str) -> bool:
        added = next((name.replace(part, "", 1) for part in within.findall(name) if part in regular), "")
        # `10.5` beside `10` is a number of its own, and as many `a_1b` as `a_1` are a series of their own.
        return bool(added.strip("0123456789.,_-")) and (forms[_form(name)] < forms[usual] or " " in added)

    return [file for file, name in zip(files, names, strict=True) if name not in regular and is_stray(name)]


def oddly_named(files: Sequence[Path]) -> list[Path]:
    """The few, if any, whose names differ in more than their numbers from that of all the others."""
    forms = [_form(name) for name in _names(files)]
    usual, count = Counter(forms).most_common(1)[0]
    return [file for file, form in zip(files, forms, strict=True) if form != usual and count >= 0.9 * len(files)]


def places_of(files: Sequence[Path]) -> np.ndarray:
    """Where each stands, from 0, in an even numbering that may have gaps; or simply in turn, if there is none."""
    numbers = [[int(digits[-15:]) for digits in _DIGITS.findall(name)] for name in _names(files)]
    if len(files) > 2 and len({*map(len, numbers)}) == 1:
        for counter in np.array(numbers, np.int64).T:
            steps = np.diff(counter)
            if 0 < (step := steps.min()) == np.median(steps) and not (steps % step).any():
                return (counter - counter[0]) // step
    return np.arange(len(files))


def skipped(numbers: Sequence[int], first: int, stop: int, most: int = 8) -> list[int]:
    """The first few from `first` up to `stop` that the rising `numbers` lack."""
    gaps = (range(before + 1, after) for before, after in pairwise([first - 1, *map(int, numbers), stop]))
    return list(islice((number for gap in gaps for number in gap), most))


def _names(files: Sequence[Path]) -> list[str]:
    """From the folder that they share, and without their endings."""
    start = len(os.path.commonpath({file.parent for file in files})) if files else 0
    return [str(file.with_suffix(""))[start:].lstrip(os.sep).lower() for file in files]


def _form(name: str) -> str:
    return _DIGITS.sub("0", name)
