"""A PET scan beside an image that some other tool made of it."""

import torch
from torch import Tensor

from hybrid_recon.core.given import no_network, widened
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.pet.inferer import EmissionInferer
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan


def audit(scan: PetScan, image: Tensor) -> Reconstruction:
    """`image` is (1, z, y, x), in the scan's units. OSEM stands in for any activity beyond it."""

    def given(emission: Emission, _: object) -> Tensor:
        plain, _ = emission.osem(None, 2, 10)
        x = widened(image[0].clamp_min(0), plain.shape)
        return torch.where(x.isnan(), plain, x)

    return EmissionInferer(given)(scan, no_network())
