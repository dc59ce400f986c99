"""K-space whose file was not copied to its end. Skipped lines are zeros too, but those recur in every coil."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from hybrid_recon.core.scan import Scan

_Scan = TypeVar("_Scan", bound=Scan)
FEWEST_ZEROS = 4  # Integer samples are zero now and then.
ENDS_IN_ZEROS = "The data ends in zeros, as in a file that is still being copied. Copy it again."


def ends_in_zeros(stored: np.ndarray) -> bool:
    """Of an array that is laid out in memory as in its file."""
    stored = stored.squeeze()
    return slabs_end_in_zeros(np.atleast_2d(stored.transpose(np.argsort(-np.abs(stored.strides), kind="stable"))))


def slabs_end_in_zeros(slabs: np.ndarray) -> bool:
    """Whether the last run of zeros is the longest. Whole slabs of zeros are partial Fourier, or a dead coil."""
    size, last = slabs[0].size, next((at for at in reversed(range(len(slabs))) if slabs[at].any()), None)
    if last is None:
        return False
    within = int((slabs[last] != 0).ravel()[::-1].argmax())
    return within > FEWEST_ZEROS and not _has_run(slabs[: last + 1], size, within - FEWEST_ZEROS)


def _has_run(slabs: Iterable[np.ndarray], size: int, length: int) -> bool:
    """Of that many zeros before some value."""
    previous = -1
    for number, slab in enumerate(slabs):
        if len(places := np.flatnonzero(slab) + number * size):
            if np.diff(places, prepend=previous).max() > length:
                return True
            previous = places[-1]
    return False


def checked(scan: _Scan, cut_short: bool) -> _Scan:
    """The scan of a bare array, with the warnings of its accounts. One that was `cut_short` cannot pass."""
    scan.warnings += [each for account in scan.accounts for each in account.warnings() if each not in scan.warnings]
    if cut_short:
        scan.warnings.append(ENDS_IN_ZEROS)
        scan.doubts += (ENDS_IN_ZEROS,)
    return scan
