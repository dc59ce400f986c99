"""How a problem's data scatters about what its operator predicts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

ROUNDING = 1e-7  # of float32


def white_like(values: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Normal values of unit variance. Without a `generator` they are the same in every run."""
    generator = generator or torch.Generator().manual_seed(0)
    return torch.randn(values.shape, dtype=values.dtype, generator=generator).to(values.device)


class Noise(ABC):
    """A noise model. Both methods follow the device of the tensor that they are given."""

    @abstractmethod
    def weigh(self, residual: Tensor) -> Tensor:
        """W r, where W is about the inverse of the covariance, and zero for what was not measured."""

    @abstractmethod
    def draw(self, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One sample, of zero mean and shaped `like` the data. Without a `generator` it is the same in every run."""


class WhiteNoise(float, Noise):
    """The same deviation in every measured value. As a number it is `in_image`, by which priors are scaled.

    Args:
        deviation: of one real or complex value.
        measured: boolean, broadcasts to the data; None if all of it was.
        in_image: the deviation that it gives the image; by default its own, as under an orthonormal operator.
    """

    def __new__(cls, deviation: float, measured: Tensor | None = None, in_image: float | None = None) -> Self:
        return super().__new__(cls, deviation if in_image is None else in_image)

    def __init__(self, deviation: float, measured: Tensor | None = None, in_image: float | None = None) -> None:
        self.deviation, self.in_image, self._measured = float(deviation), float(self), measured
        self._level = self.deviation or ROUNDING  # Simulated data may have none, and weights must be finite.

    def weigh(self, residual: Tensor) -> Tensor:
        return self._masked(residual / self._level / self._level)

    def draw(self, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self._masked(self._level * white_like(like, generator))

    def _masked(self, values: Tensor) -> Tensor:
        return values if self._measured is None else values * self._measured.to(values.device)


@dataclass(frozen=True, eq=False)
class UnevenNoise(Noise):
    """Normal noise with its own `variance` in each value.

    Attributes:
        weights: the variance's inverse, but bounded where the model is less exact than the data, and zero in gaps.
    """

    variance: Tensor
    weights: Tensor

    def weigh(self, residual: Tensor) -> Tensor:
        return residual * self.weights.to(residual.device)

    def draw(self, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return white_like(like, generator) * self.variance.sqrt().to(like.device)


class PoissonNoise(UnevenNoise):
    """Of counts, whose `variance` is their expectation."""

    def draw(self, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean = self.variance.cpu()
        return (torch.poisson(mean, generator or torch.Generator().manual_seed(0)) - mean).to(like.device)
