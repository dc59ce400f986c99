"""The training loss."""

from torch import Tensor


def mse_plus_mae(estimates: Tensor, target: Tensor, first_share: float = 0.25) -> Tensor:
    """Of the last of (estimate, z, y, x), and of the first, so that the denoiser also stands alone after an FBP.

    Errors count in units of the first estimate's, which gives every dose the same say.
    """
    errors = estimates[[0, -1]] - target
    errors = errors / (errors[0].detach().square().mean().sqrt() + 2e-3)
    first, last = errors.square().flatten(1).mean(1) + errors.abs().flatten(1).mean(1)
    return first_share * first + (1 - first_share) * last
