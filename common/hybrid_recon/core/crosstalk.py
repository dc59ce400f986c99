"""A detector that spreads what it records, and the noise in it, over neighbouring pixels.

Data (..., row, column) is B (A x + n), where n is white. B keeps sums, and its response is the root of the noise's
spectrum. Undoing it therefore sharpens the data and whitens the noise at once.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.noise import Noise
from hybrid_recon.operators import LinearOperator
from hybrid_recon.operators._box import in_runs

_MOST_GAIN = 3.0  # Where less than this leaves of the noise, the fitted spectrum is too doubtful to divide by.
_FREQUENCIES = (np.arange(256) + 0.5) / 512  # in cycles a pixel
_LAGS = np.arange(1, 13)


@dataclass(frozen=True)
class Correlation:
    """Along one axis, the noise of pixels k apart correlates by `neighbours` ** k ** `shape`."""

    neighbours: float = 0.0
    shape: float = 2.0

    def at(self, lags: np.ndarray) -> np.ndarray:
        return self.neighbours ** (lags**self.shape)

    def amplitude(self, frequencies: np.ndarray) -> np.ndarray:
        """The root of the noise's spectrum, which is 1 at zero."""
        correlations = self.at(_LAGS)
        spectrum = 1 + 2 * np.cos(2 * np.pi * frequencies[:, None] * _LAGS) @ correlations
        return np.sqrt(spectrum.clip(0) / (1 + 2 * correlations.sum()))

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        return self.amplitude(frequencies).clip(1 / _MOST_GAIN)


@dataclass(frozen=True)
class Crosstalk:
    """B, along the detector's `columns` and `rows`. Its edges act as mirrors, which makes it its own adjoint."""

    columns: Correlation = Correlation()
    rows: Correlation = Correlation()

    @property
    def is_too_wide(self) -> bool:
        """Whether over a fifth of the frequencies cannot be restored."""
        return any(np.mean(axis.amplitude(_FREQUENCIES) < 1 / _MOST_GAIN) > 0.2 for axis in (self.columns, self.rows))

    def spread(self, data: Tensor) -> Tensor:
        return self._filtered(data, 1)

    def undone(self, data: Tensor) -> Tensor:
        return self._filtered(data, -1)

    def variance_share(self, rows: int) -> float:
        """How much of white noise's variance `spread` leaves in a pixel, on a detector of so many rows."""
        axes = (self.columns, self.rows) if rows > 1 else (self.columns,)
        return float(np.prod([np.mean(axis.response(_FREQUENCIES) ** 2) for axis in axes]))

    def hidden_noise(self, lag: int) -> float:
        """By what factor second differences between columns `lag` apart understate the noise of `undone` data.

        It is 1 unless the spread is too wide to be undone in full.
        """
        weights = np.sin(np.pi * lag * _FREQUENCIES) ** 4
        left = self.columns.amplitude(_FREQUENCIES) / self.columns.response(_FREQUENCIES)
        return float(weights.sum() / (weights @ left**2)) ** 0.5

    def _filtered(self, data: Tensor, power: int) -> Tensor:
        def along(values: Tensor, axis: int, correlation: Correlation) -> Tensor:
            if not correlation.neighbours or (size := values.shape[axis]) == 1:
                return values
            gains = torch.from_numpy(correlation.response(np.fft.rfftfreq(2 * size)) ** power).to(values)
            values = values.transpose(axis, -1)
            spectrum = torch.fft.rfft(torch.cat([values, values.flip(-1)], -1))
            return torch.fft.irfft(spectrum * gains)[..., :size].transpose(axis, -1)

        views = data.reshape(-1, *data.shape[-2:])
        return torch.cat([along(along(run, -1, self.columns), -2, self.rows) for run in in_runs(views)]).view_as(data)

    def after(self, operator: LinearOperator) -> LinearOperator:
        """B A."""
        return _Spreading(operator.range_shape, self) @ operator


class _Spreading(LinearOperator):
    def __init__(self, shape: tuple[int, ...], crosstalk: Crosstalk) -> None:
        super().__init__(shape, shape)
        self._crosstalk = crosstalk

    def _forward(self, x: Tensor) -> Tensor:
        return self._crosstalk.spread(x)

    _adjoint = _forward  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class SpreadNoise(Noise):
    """The noise `before` a detector's `crosstalk`, once that has spread it. It has the attributes of that noise."""

    before: Noise
    crosstalk: Crosstalk

    def weigh(self, residual: Tensor) -> Tensor:
        return self.crosstalk.undone(self.before.weigh(self.crosstalk.undone(residual)))

    def draw(self, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.crosstalk.spread(self.before.draw(like, generator))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "before":
            raise AttributeError(name)
        return getattr(self.before, name)
