"""The training loss of the Cartesian MRI networks."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Weighted:
    """True images (set, row, column), and how much the error of each pixel (row, column) counts."""

    images: Tensor
    weights: Tensor

    def to(self, device: torch.device) -> "Weighted":
        return Weighted(self.images.to(device), self.weights.to(device))


def log_mse(image: Tensor | list[Tensor], target: Any) -> Tensor:
    """The log of the mean squared error of complex images (set, row, column), half of it taken on the magnitude.

    The log gives a mild and a severe undersampling the same say. The magnitude keeps tissue bright where its phase
    is uncertain. The `target` may be `Weighted`. Of a list of each, it is the mean.
    """
    if isinstance(image, list):
        return torch.stack([log_mse(*pair) for pair in zip(image, target, strict=True)]).mean()
    target, weights = (target.images, target.weights) if isinstance(target, Weighted) else (target, 1.0)
    complex_error = torch.view_as_real(image - target).square().sum((0, -1))
    magnitudes = [(torch.view_as_real(x).square().sum((0, -1)) + 1e-8).sqrt() for x in (image, target)]
    return torch.log((weights * (complex_error + (magnitudes[0] - magnitudes[1]).square())).mean() / 2 + 1e-5)
