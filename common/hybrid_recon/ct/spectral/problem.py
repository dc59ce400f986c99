"""What a method for photon-counting CT is handed."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from hybrid_recon.ct.low_dose.problem import Slab


class Bins(tuple[Slab, ...]):
    """The same stretch of a scan in each of its energies."""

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
        return Slab(self[0].projector, sinogram, variance, measured, self[0].scale), shares
