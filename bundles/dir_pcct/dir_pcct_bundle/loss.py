"""The training loss."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from dir_pcct_bundle.layers import detail


def refinement_loss(
    outputs: tuple[Tensor, Tensor, Tensor, Tensor],
    target: Tensor,
    texture_weight: float = 1.0,
    mean_weight: float = 1.0,
) -> Tensor:
    """Of what `DirPcct.reconstruct` gives in training, against images (energy, z, y, x).

    The prior and the bins are held to the truth, and so are the bins' local means, on which material maps rest. RFCAN
    is also held to the truth's local spectrum, which an image that is too smooth lacks. Logarithms give every dose
    the same say.
    """
    prior, shares, refined, tuned = outputs
    own = target[: len(refined)]
    prior_error = _size(prior - torch.einsum("e,ezyx->zyx", shares, target))
    bin_error = _size(refined - own) + mean_weight * _size(avg_pool2d(refined - own, 8, 4))
    texture_error = _size(tuned - own) + texture_weight * _size(_local_spectrum(tuned) - _local_spectrum(own))
    return sum(
        share * (error + 0.004).log() for share, error in ((0.3, prior_error), (1, bin_error), (0.2, texture_error))
    )  # type: ignore[return-value]


def _size(error: Tensor) -> Tensor:
    """The mean absolute error plus the RMSE."""
    return error.abs().mean() + (error.square().mean() + 1e-10).sqrt()


def _local_spectrum(images: Tensor) -> Tensor:
    """The Fourier magnitudes of the fine detail in each tile of 8 × 8 pixels."""
    spectrum = torch.fft.rfft2(detail(images).unfold(2, 8, 8).unfold(3, 8, 8), norm="ortho")
    return (spectrum.real.square() + spectrum.imag.square() + 1e-8).sqrt()
