"""PD-UNet and the methods it is compared with. Each takes a slice and the network, and returns its image (z, y, x)."""

from typing import Any

from torch import Tensor

from hybrid_recon.bundle import Slice, as_count, as_number, stateless, without_weights

_FAITHFUL_STEPS = 8


@stateless
def pd_unet(
    measured: Slice, network: Any, *, consistency_steps: int = 0, damping: float = 0.0, strength: float = 1.0
) -> Tensor:
    """The network's x̂; then, optionally, steps toward argmin ‖Ax − y‖² + damping · ‖x − x̂‖².

    A lower `strength` gives back that much of what the image leaves unexplained, noise included.
    """
    strength = as_number("strength", strength, 0, 1)
    problem = measured.normalised()
    x = network.reconstruct(problem)
    if as_count("consistency_steps", consistency_steps, 0):
        x = x + problem.invert(problem.misfit(x), consistency_steps, as_number("damping", damping))
    if strength < 1:
        x = x + (1 - strength) * problem.invert(problem.misfit(x), _FAITHFUL_STEPS)
    return x * problem.scale


@without_weights
def fbp(measured: Slice, network: Any, *, window: str) -> Tensor:
    """Filtered back-projection, FDK for a cone beam, or density-compensated gridding for MRI."""
    return measured.views.fbp(measured.sinogram, window)


@without_weights
def bilinear_fbp(measured: Slice, network: Any, *, window: str) -> Tensor:
    """The same, after the missing views are interpolated."""
    return fbp(measured.upsampled(), network, window=window)


@stateless
@without_weights
def tv(measured: Slice, network: Any, *, iterations: int, weight: float | None = None) -> Tensor:
    """argmin ½‖Ax − y‖² + λ TV(x), with x ≥ 0 for CT. The data's frequencies are balanced, and bright tissue is 1."""
    given = None if weight is None else as_number("tv_weight", weight)
    return measured.least_tv(as_count("tv_iterations", iterations), given)
