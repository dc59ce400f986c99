"""The slices of a dataset that may be far larger than memory."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from hybrid_recon.mri.cartesian.eval_data import Slice, read_slices

_MOST_SLICES = 64  # of one file


class Shelf:
    """Holds about `gigabytes` of the files. If they do not all fit, it keeps swapping its oldest for the next."""

    def __init__(self, paths: Sequence[Path], gigabytes: float, rng: np.random.Generator) -> None:
        self._paths, self._room, self._rng = paths, gigabytes * 2**30, rng
        self._held: dict[Path, list[Slice]] = {}
        self._order, self._turn, self._draws_left = rng.spawn(1)[0].permutation(len(paths)), 0, 0
        while len(self._held) < len(paths) and self._bytes() < self._room:
            self._take()
        if len(self._held) == len(paths):
            self._held = {path: self._held[path] for path in paths}

    def draw(self) -> tuple[Path, Slice]:
        if len(self._held) < len(self._paths) and self._draws_left <= 0:
            while self._held and self._bytes() >= self._room:
                del self._held[next(iter(self._held))]
            self._take()
        self._draws_left -= 1
        # Neighbouring slices of a long volume add little, so it counts as 24 at most, and a short one as 6 at least.
        weights = np.array([np.clip(len(slices), 6, 24) for slices in self._held.values()])
        path = list(self._held)[self._rng.choice(len(weights), p=weights / weights.sum())]
        return path, self._held[path][self._rng.integers(len(self._held[path]))]

    def _take(self) -> None:
        path, self._turn = self._paths[self._order[self._turn % len(self._order)]], self._turn + 1
        self._held[path] = read_slices(path, _MOST_SLICES)
        self._draws_left = min(len(self._held[path]), 24)

    def _bytes(self) -> int:
        """A slice keeps its whole volume in memory."""
        tensors = (each if isinstance(each, Tensor) else each.measured for own in self._held.values() for each in own)
        return sum({each.untyped_storage().data_ptr(): each.untyped_storage().nbytes() for each in tensors}.values())
