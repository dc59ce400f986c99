"""What the corrections work on, and the robust statistics that they share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_recon.core.scratch import copied
from hybrid_recon.core.slices import turn_order
from hybrid_recon.ct.io.values import fill_gaps

_DENSE_STEP_DEG = 6.5  # Up to this, a view is much like its neighbours.
_FEWEST_VIEWS = 9
FEWEST_COLUMNS = 24  # A narrower detector has too few pixels to tell a fault from the object.


@dataclass
class Readings:
    """Line integrals (energy, view, row, column) in order of angle, which are changed in place.

    Attributes:
        measured: false where a value was filled in; None if none was.
        views: each one's number in the file.
    """

    values: np.ndarray
    measured: np.ndarray | None
    angles_deg: np.ndarray
    views: np.ndarray

    @property
    def dense(self) -> bool:
        steps = np.abs((np.diff(self.angles_deg) + 180) % 360 - 180)
        return len(steps) >= _FEWEST_VIEWS and bool(np.median(steps) <= _DENSE_STEP_DEG)

    def distrust(self, rays: np.ndarray) -> None:
        """Gives them no weight. The mask broadcasts to `values`."""
        if self.measured is None:
            self.measured = copied(np.broadcast_to(True, self.values.shape))
        np.copyto(self.measured, False, where=rays)

    def discard(self, rays: np.ndarray) -> None:
        """The same, and fills them in from their neighbours."""
        self.distrust(rays)
        fill_gaps(self.values, copied(np.broadcast_to(rays, self.values.shape)))


def angle_order(angles_deg: np.ndarray, helical: bool) -> np.ndarray:
    """The order in which each view lies beside its likes. It is the stored one if that turns steadily."""
    steps = (np.diff(angles_deg) + 180) % 360 - 180
    steady = ((steps >= -0.01).all() or (steps <= 0.01).all()) and np.median(np.abs(steps)) <= _DENSE_STEP_DEG
    if steady:
        return np.arange(len(angles_deg))
    if helical:
        return np.argsort(angles_deg, kind="stable")
    return turn_order(angles_deg)[0]


def deviation(values: np.ndarray, axis: Any = None) -> Any:
    """That of normal values about zero, from their median size."""
    return 1.4826 * np.median(np.abs(values), axis)


def sampled(lines: np.ndarray, views: int, rows: int) -> np.ndarray:
    """At most about that many views and rows of (view, row, column), evenly spread."""
    row_step = max(lines.shape[1] // rows, 1)
    return lines[:: max(len(lines) // views, 1), row_step // 2 :: row_step]


def contrast(lines: np.ndarray) -> float:
    """How much more the thickest of (view, row, column) attenuates than the thinnest, over three columns."""
    few = sampled(lines, 64, 16)
    smooth = (few[..., 2:] + few[..., 1:-1] + few[..., :-2]) / 3
    return float(np.quantile(smooth.max(2) - smooth.min(2), 0.9))
