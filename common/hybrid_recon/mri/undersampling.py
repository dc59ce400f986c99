"""Leaves samples out of a scan, to try a faster one than was made."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from hybrid_recon.formats.arrays import locate
from hybrid_recon.mri.simulate.masks import is_pattern, sampling_mask
from hybrid_recon.settings import as_count, as_number


class Undersampling:
    """The config's keys for it.

    Args:
        mask: a pattern of `sampling_mask`, or the file of an array; None keeps all samples.
        acceleration, centre_lines: of a pattern.
    """

    def __init__(self, mask: str | Path | None = None, acceleration: float = 4, centre_lines: int = 24) -> None:
        self._mask, self._acceleration = mask and str(mask), as_number("acceleration", acceleration, 1)
        self._centre = as_count("centre_lines", centre_lines, 0)

    def __bool__(self) -> bool:
        return bool(self._mask)

    def settings(self) -> dict[str, Any]:
        pattern = {"acceleration": self._acceleration, "centre_lines": self._centre} if is_pattern(self._mask) else {}
        return {"mask": self._mask, **pattern} if self._mask else {}

    def files(self) -> list[Path]:
        return [locate(self._mask, Path())[0]] if self._mask and not is_pattern(self._mask) else []

    def of_grid(self, shape: tuple[int, int]) -> Tensor:
        """Boolean (ky, kx), or (ky, kz) of a 3D scan. It is the same in every run."""
        return sampling_mask(shape, str(self._mask), self._acceleration, np.random.default_rng(0), centre=self._centre)

    def of_readouts(self, count: int) -> np.ndarray:
        """Of a trajectory, whose readouts have no centre to spare."""
        if is_pattern(self._mask) and "uniform" not in str(self._mask):
            return np.random.default_rng(0).permutation(count) < count / self._acceleration
        return sampling_mask((count, 1), str(self._mask), self._acceleration, np.random.default_rng(0), centre=0)[
            :, 0
        ].numpy()
