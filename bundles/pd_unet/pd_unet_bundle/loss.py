"""The training loss."""

import torch
from torch import Tensor


def log_error(image: Tensor, target: Tensor) -> Tensor:
    """The log of the mean absolute error plus the RMSE, of real or complex images.

    The paper takes the first alone, at one sparsity. The log gives a mild and a severe sparsity the same say.
    """
    difference = image - target
    if difference.is_complex():
        # Half is taken on the magnitude, which keeps tissue bright where its phase is uncertain.
        magnitudes = [(torch.view_as_real(x).square().sum(-1) + 1e-8).sqrt() for x in (image, target)]
        squares = (torch.view_as_real(difference).square().sum(-1) + (magnitudes[0] - magnitudes[1]).square()) / 2
    else:
        squares = difference.square()
    squares = squares + 1e-8
    return torch.log(squares.sqrt().mean() + squares.mean().sqrt() + 0.01)
