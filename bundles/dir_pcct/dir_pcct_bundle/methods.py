"""DIR-PCCT and the methods it is compared with. Each takes a slab's bins, and returns images (energy, z, y, x)."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from hybrid_recon.bundle import Patchwise, PatchwiseInferer, as_count, as_flag, as_number, solve_each, without_weights
from hybrid_recon.ct import Bins, Slab

# RFCAN's gates look at a whole patch, so its patches are of about the size that it was trained on.
_TEXTURE_PATCHES = PatchwiseInferer((16, 96, 96), (0, 16, 16))
_TV_CORNER = 0.002


def dir_pcct(
    bins: Bins, network: Any, *, patchwise: Patchwise, texture: bool | str, stiffness: float, strength: float = 1.0
) -> Tensor:
    """One structural prior from all counts; ADMM for each bin from there; and RFCAN across the bins.

    A last, stiff data step makes each bin's broad values the data's. For `strength`, see `Slab.finished`.
    """
    tune, strength = as_flag("texture", texture), as_number("strength", strength, 0, 1)
    summed, _ = bins.summed()
    prior = network.structural_prior(summed, patchwise)
    refine = partial(network.refine, prior=prior, summed=summed, patchwise=patchwise)
    refined = solve_each(refine, bins) if len(bins) > 1 else prior[None]
    images = network.tune_texture(bins, refined, _TEXTURE_PATCHES) if tune else refined
    return solve_each(lambda slab, x: slab.finished(x, network.data_steps, stiffness, strength), bins, images)


@without_weights
def fdk(bins: Bins, network: Any, *, window: str, cutoff: float) -> Tensor:
    """Filtered back-projection of each bin: FDK for a cone, and its like for the other beams."""
    return torch.stack([slab.fbp(slab.sinogram, window, as_number("cutoff", cutoff, 0.01, 1)) for slab in bins])


@without_weights
def sirt(bins: Bins, network: Any, *, iterations: int) -> Tensor:
    """x ← max(x + C Aᵀ R (y − Ax), 0) from zero, where R and C are the inverse sums of A's rows and columns."""

    def solve(slab: Slab) -> Tensor:
        a, x = slab.projector, torch.zeros_like(slab.start)
        rows = a(x + 1).clamp_min(min(slab.geometry.voxel_mm))
        columns = a.H(torch.ones_like(rows) if slab.measured is None else slab.measured.float()).clamp_min(1e-20)
        for _ in range(as_count("sirt_iterations", iterations)):
            x = (x + a.H(slab.misfit(x) / rows) / columns).clamp_min(0)
        return x

    return torch.stack([solve(slab) for slab in bins])


@without_weights
def tv(bins: Bins, network: Any, *, weight: float, iterations: int, z_share: float) -> Tensor:
    """argmin ½‖Ax − y‖²_W + β TV(x) for each bin, with the corner of TV rounded at 0.2% of the object's bulk."""
    weight, iterations = as_number("tv_weight", weight), as_count("tv_iterations", iterations)
    return solve_each(lambda slab: slab.edge_preserving(weight, _TV_CORNER, z_share, iterations), bins)
