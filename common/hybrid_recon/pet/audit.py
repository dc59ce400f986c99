"""A PET scan beside an image that some other tool made of it."""

from dataclasses import replace

import torch
from torch import Tensor

from hybrid_recon.core.given import widened
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.engine.loop import ScanInferer
from hybrid_recon.pet.beds import BedScan, in_bed
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.splitter import Frames


def audit(scan: PetScan | BedScan, image: Tensor) -> Reconstruction:
    """`image` is (1, z, y, x), in the scan's units. OSEM stands in for any activity beyond it."""

    def given(emission: Emission, _: object) -> Tensor:
        plain, _ = emission.osem(None, 2, 10)
        x = widened(in_bed(image[0].clamp_min(0), scan.grid, emission.scan.grid), plain.shape)
        return torch.where(x.isnan(), plain, x)

    if isinstance(scan, PetScan):
        scan = replace(scan, gates=())  # One image is of all the events.
    return ScanInferer(Frames(), given)(scan, None)
