"""Views in files that a pattern names. Neither a stray copy nor a lost file shifts the angles of those after it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hybrid_recon.core.accounts import Account, listed
from hybrid_recon.formats.numbering import oddly_named, places_of, stray_copies

STRAY = "stray copies"


@dataclass(frozen=True)
class NumberedFiles:
    """The `files` that count, each with its place in the numbering."""

    files: list[Path]
    places: np.ndarray
    account: Account
    warnings: list[str]


def sort_out(matches: list[Path], what: str) -> NumberedFiles:
    strays = dict.fromkeys(stray_copies(matches))
    files = [file for file in matches if file not in strays]
    places, odd = places_of(files), [file.name for file in oddly_named(files)]
    gaps = [f"after {files[index].name}" for index in np.flatnonzero(np.diff(places) > 1)]
    account = Account(what, len(matches), missing=int(places[-1]) + 1 - len(files), missing_names=gaps)
    note = f"Some files are not named as the rest, and were taken as {what} all the same{listed(odd, len(odd))}."
    return NumberedFiles(files, places, account.without(STRAY, (file.name for file in strays)), [note] * bool(odd))


def stepped_places(places: np.ndarray, step_deg: float) -> np.ndarray:
    """Gaps are lost views, unless only the views that are there make whole half turns: then flats had those numbers."""

    def whole(count: int) -> bool:
        spans = abs(step_deg) * np.array([count - 1, count])
        return bool((np.abs(spans - 180 * np.maximum(np.round(spans / 180), 1)) < abs(step_deg) / 2).any())

    return np.arange(len(places)) if whole(len(places)) and not whole(places[-1] + 1) else places
