"""Readouts that were sampled on the gradient's ramps, and so unevenly in k-space."""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.errors import InputError

MAX_SAMPLES = 4096  # The regridding matrix is dense.
_DAMPING = 1e-4  # of the fit, against the strongest singular value squared; it bounds the gain of noise


@dataclass(frozen=True)
class ReadoutGradient:
    """One lobe of an echo-planar readout. Times are in µs.

    Attributes:
        delay: from the lobe's start to the first sample. With 0, the samples lie in the middle of the lobe.
        dwell: from one sample to the next. With 0, they end as long before the lobe's end as they start after it.
    """

    ramp_up: float
    flat_top: float
    ramp_down: float
    delay: float = 0.0
    dwell: float = 0.0
    sinusoidal: bool = False

    def positions(self, count: int) -> np.ndarray:
        """Each sample's distance from the echo, in a unit of which the readout spans `count`."""
        total = self.ramp_up + self.flat_top + self.ramp_down
        dwell = self.dwell or (total - 2 * self.delay) / count
        start = self.delay or (total - count * dwell) / 2
        times = self.ramp_up, self.flat_top, self.ramp_down, start + dwell, total - start - (count - 1) * dwell
        if not (np.isfinite(times).all() and min(times) >= 0 and dwell > 0):
            raise InputError(f"its {count} samples do not fit the readout gradient that its header describes")
        first, last = self._area(np.array([start, start + count * dwell]))
        areas = self._area(start + dwell * (np.arange(count) + 0.5))
        return (areas - self._area(np.array(total)) / 2) * count / (last - first)

    def _area(self, times: np.ndarray) -> np.ndarray:
        def under_ramp(time: np.ndarray, length: float) -> np.ndarray:
            share = np.clip(time / (length or 1), 0, 1)
            return length * ((1 - np.cos(np.pi / 2 * share)) * 2 / np.pi if self.sinusoidal else share**2 / 2)

        left = self.ramp_up + self.flat_top + self.ramp_down - times
        falling = under_ramp(np.array(self.ramp_down), self.ramp_down) - under_ramp(left, self.ramp_down)
        return under_ramp(times, self.ramp_up) + np.clip(times - self.ramp_up, 0, self.flat_top) + falling


def regridding_matrix(positions: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(sample, grid point): takes samples at ascending `positions` to the whole numbers `grid`, by least squares.

    The object is taken to lie within the field of view that the widest step resolves. Points beyond the samples are 0.
    """
    if len(positions) > MAX_SAMPLES:
        raise InputError(f"has unevenly sampled readouts of over {MAX_SAMPLES} samples, too long to regrid")
    width = min(1 / np.diff(positions).max(), 1)
    kernel = np.sinc(width * (positions[:, None] - positions))
    damping = _DAMPING * kernel.sum(1).max() * np.eye(len(positions))
    matrix = np.linalg.solve(kernel + damping, np.sinc(width * (positions[:, None] - grid)))
    return (matrix * ((grid > positions[0] - 1) & (grid < positions[-1] + 1))).astype(np.float32)
