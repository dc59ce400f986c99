"""What the corrections work on, and the robust statistics that they share."""

from collections.abc import Callable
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
        photons: for each energy, the counts in air that give its noise, in the file's order; None if not known.
    """

    values: np.ndarray
    measured: np.ndarray | None
    angles_deg: np.ndarray
    views: np.ndarray
    photons: list[np.ndarray] | None = None

    @property
    def dense(self) -> bool:
        steps = np.abs((np.diff(self.angles_deg) + 180) % 360 - 180)
        return len(steps) >= _FEWEST_VIEWS and bool(np.median(steps) <= _DENSE_STEP_DEG)

    def linearise(self, change: Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]) -> None:
        """Of one energy. `change` takes a view's place and frame to the new frame, and its derivative by the old."""
        shape = self.values.shape[1:]
        photons = None if self.photons is None else copied(np.broadcast_to(self.photons[0], shape), np.float32)
        for place, frame in enumerate(self.values[0]):
            new, slope = change(place, frame)
            if photons is not None:  # As many as would give the new value the noise that it has.
                photons[self.views[place]] *= np.exp((new - frame).clip(-20, 20)) / slope**2
            frame[:] = new
        self.photons = None if photons is None else [photons]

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


def shifted(lines: np.ndarray, shifts: np.ndarray, axis: int = -1) -> np.ndarray:
    """(view, ...) with each view moved by its shift toward the end of `axis`, by cubic convolution."""
    lines = np.moveaxis(lines, axis, -1)
    shifts, count = np.reshape(shifts, (-1, *[1] * (lines.ndim - 1))), lines.shape[-1]
    whole = np.floor(-shifts).astype(int)
    t = (-shifts - whole).astype(lines.dtype)
    weights = -t * (1 - t) ** 2, 2 + t**2 * (3 * t - 5), t * (1 + t * (4 - 3 * t)), -(t**2) * (1 - t)
    taps = (np.take_along_axis(lines, (np.arange(count) + whole + tap).clip(0, count - 1), -1) for tap in range(-1, 3))
    moved = sum(weight / 2 * tap for weight, tap in zip(weights, taps, strict=True))
    return np.moveaxis(np.asarray(moved), -1, axis)
