"""Deep IR and the methods it is compared with. Each takes a slab and the network, and returns its image (z, y, x)."""

from functools import partial
from typing import Any

from torch import Tensor

from hybrid_recon.bundle import Patchwise, as_count, as_number, note, without_weights
from hybrid_recon.ct import Slab
from hybrid_recon.solvers import conjugate_gradient

_COARSE_ONLY = 30.0  # At this stiffness the preconditioner speeds up the coarse features alone.
_MOST_MISSING_DEG, _TV_ITERATIONS = 30, 200


def deep_ir(slab: Slab, network: Any, *, patchwise: Patchwise, strength: float, stiffness: float) -> Tensor:
    """Equation 4, which is `DeepIr.estimates`, ending on a stiff data step, so that broad values are the data's.

    For `strength`, see `Slab.finished`.
    """
    strength = as_number("strength", strength, 0, 1)
    if slab.geometry.missing_deg > _MOST_MISSING_DEG:
        note(f"The views miss {slab.geometry.missing_deg:.0f}°, which the network cannot fill in, so TV was used.")
        return slab.non_negative_tv(_TV_ITERATIONS)
    *_, x = network.estimates(slab, patchwise, only_last=True)
    return slab.finished(x, network.data_steps, stiffness, strength)


def fbp_denoiser(slab: Slab, network: Any, *, patchwise: Patchwise) -> Tensor:
    """The same denoiser, once, on the sharp FBP."""
    return next(network.estimates(slab, patchwise))


@without_weights
def fbp(slab: Slab, network: Any, *, window: str, cutoff: float) -> Tensor:
    """Filtered back-projection: FDK for a cone, and weighted FBP for a helix."""
    return slab.fbp(slab.sinogram, window, as_number("cutoff", cutoff, 0.01, 1))


@without_weights
def ir(slab: Slab, network: Any, *, iterations: int) -> Tensor:
    """Equation 2 with β = 0, from a smooth FBP. Only stopping early holds the noise back."""
    fit, iterations = slab.least_squares, as_count("ir_iterations", iterations)
    preconditioner = partial(fit.precondition, stiffness=_COARSE_ONLY)
    seed = slab.fbp(slab.sinogram, "hann", 0.3)
    return seed + conjugate_gradient(fit.gram, fit.descent(seed), iterations=iterations, preconditioner=preconditioner)


@without_weights
def mbir(slab: Slab, network: Any, *, weight: float, iterations: int, corner: float, z_share: float) -> Tensor:
    """Equation 2, where R is quadratic for differences under `corner` times water, and linear for edges."""
    return slab.edge_preserving(
        as_number("mbir_weight", weight), corner, z_share, as_count("mbir_iterations", iterations)
    )
