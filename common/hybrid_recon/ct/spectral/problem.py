"""What a method for photon-counting CT is handed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from hybrid_recon.core.crosstalk import SpreadNoise
from hybrid_recon.core.noise import UnevenNoise
from hybrid_recon.core.problem import Problem
from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.operators.linear import Stacked


class Bins(tuple[Slab, ...], Problem):
    """The same stretch of a scan in each of its energies. Images are (energy, z, y, x)."""

    def __init__(self, slabs: Iterable[Slab]) -> None:
        vars(self)["operator"] = Stacked([slab.operator for slab in self])

    @cached_property
    def data(self) -> Tensor:
        return torch.stack([slab.data for slab in self])

    @cached_property
    def noise(self) -> UnevenNoise | SpreadNoise:
        noise = UnevenNoise(*(torch.stack([getattr(s.noise, name) for s in self]) for name in ("variance", "weights")))
        return SpreadNoise(noise, crosstalk) if (crosstalk := self[0].crosstalk) else noise

    @cached_property
    def start(self) -> Tensor:
        return torch.stack([slab.start for slab in self])

    def withhold(self, share: float) -> tuple[Bins, Bins]:
        rest, withheld = zip(*(slab.withhold(share) for slab in self), strict=True)
        return Bins(rest), Bins(withheld)

    def errors(self, *images: Tensor) -> Iterator[list[Tensor]]:
        return (piece for slab, *own in zip(self, *images, strict=True) for piece in slab.errors(*own))

    def to(self, device: torch.device | str) -> Bins:
        return Bins(slab.to(device) for slab in self)

    def summed(self) -> tuple[Slab, Tensor]:
        """All counts as one measurement, and each bin's share of it.

        Each bin's line integrals count as much as its photons do, which is the sum of the counts without the beam
        hardening that comes with it.
        """
        shares = torch.stack([1 / slab.variance.mean() for slab in self])
        shares /= shares.sum()

        def mixed(parts: Iterable[Tensor], weights: Tensor) -> Tensor:
            return sum(weight * part for weight, part in zip(weights, parts, strict=True))  # type: ignore[return-value]

        sinogram, variance = (
            mixed((slab.sinogram for slab in self), shares),
            mixed((slab.variance for slab in self), shares**2),
        )
        sound = mixed((sinogram.new_ones(()) if slab.measured is None else slab.measured for slab in self), shares)
        measured = None if sound.min() > 0.5 else sound > 0.5
        return Slab(self[0].projector, sinogram, variance, measured, self[0].scale, None, self[0].crosstalk), shares
