"""The training loss of the Cartesian MRI networks."""

import torch
from torch import Tensor


def log_mse(image: Tensor, target: Tensor) -> Tensor:
    """The log of the mean squared error of complex images (set, row, column), half of it taken on the magnitude.

    The log gives a mild and a severe undersampling the same say. The magnitude keeps tissue bright where its phase
    is uncertain.
    """
    complex_error = torch.view_as_real(image - target).square().sum((0, -1)).mean()
    magnitudes = [(torch.view_as_real(x).square().sum((0, -1)) + 1e-8).sqrt() for x in (image, target)]
    return torch.log((complex_error + (magnitudes[0] - magnitudes[1]).square().mean()) / 2 + 1e-5)
