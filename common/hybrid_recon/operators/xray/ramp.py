"""The ramp filter of filtered back-projection, and its windows."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from hybrid_recon.operators.linear import Resident, SelfAdjoint
from hybrid_recon.settings import as_number, choose

# Of the frequency as a share of the cut-off.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
_VALUES_AT_ONCE = 2**22


class RampFilter:
    """Filters the last axis of a real tensor, taken as zero beyond its ends. It is its own adjoint.

    Args:
        spacing_mm: of the columns, at the axis.
        cutoff: as a share of the Nyquist frequency.
        arc_step: the angle in radians between the columns of an arc detector, and otherwise 0.
        gap_mm: the distance between neighbouring views across the image. The ramp levels off at 1 / `gap_mm`, beyond
            which views no longer overlap in frequency.
    """

    def __init__(
        self, columns: int, spacing_mm: float, window: str, cutoff: float, arc_step: float = 0.0, gap_mm: float = 0.0
    ) -> None:
        self._size = 2 * next_fast_len(columns, real=True)
        lag = np.fft.fftfreq(self._size, 1 / self._size).round()
        # Sampled in space, since a ramp that is sampled in frequency shifts the image's mean.
        kernel = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(abs(lag), 1)) ** 2, (lag == 0) / 4)
        kernel /= np.sinc(np.clip(lag, 1 - columns, columns - 1) * arc_step / np.pi) ** 2
        frequency = 2 * np.fft.rfftfreq(self._size) / as_number("cutoff", cutoff, 0.01, 1)
        taper = choose("window", window, WINDOWS)(frequency) * (frequency <= 1)
        ramp = np.fft.rfft(kernel).real / spacing_mm
        self._response = Resident(torch.from_numpy(ramp / np.hypot(1, ramp * gap_mm) * taper).float())

    def __call__(self, x: Tensor) -> Tensor:
        return SelfAdjoint(x.shape, self._filter)(x)

    def _filter(self, x: Tensor) -> Tensor:
        rows, response = x.reshape(-1, x.shape[-1]), self._response.beside(x)
        filtered = torch.empty_like(rows)
        count = max(_VALUES_AT_ONCE // self._size, 1)
        for part, target in zip(rows.split(count), filtered.split(count), strict=True):
            target.copy_(torch.fft.irfft(torch.fft.rfft(part, self._size) * response)[:, : x.shape[-1]])
        return filtered.reshape(x.shape)
