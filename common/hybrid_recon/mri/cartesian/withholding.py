"""Which samples of a Cartesian plane are kept from a method, to see how well it predicts them."""

from dataclasses import replace

import torch
from torch import Tensor

from hybrid_recon.core.withholding import spread
from hybrid_recon.mri.calibration.espirit import calibration_region
from hybrid_recon.mri.cartesian.problem import Plane, as_lines

_CALIBRATION_LINES = 24


def split_plane(plane: Plane, share: float) -> tuple[Plane, Tensor]:
    """The rest of a plane, and the mask (row, column) of what was withheld. The centre stays, for the coil maps."""
    sampled = plane.mask.clone()
    rows, columns = (
        slice(max(part.start, (size - _CALIBRATION_LINES) // 2), min(part.stop, (size + _CALIBRATION_LINES) // 2))
        for part, size in zip(calibration_region(plane.mask), sampled.shape, strict=True)
    )
    # A partial echo leaves rows empty, and its lines are whole all the same.
    whole_lines = len(as_lines(sampled[sampled.any(1)])) == 1
    sampled[slice(None) if whole_lines else rows, columns] = False
    candidates = sampled.any(0, keepdim=True) if whole_lines else sampled
    places, withheld = candidates.nonzero(), torch.zeros_like(candidates)
    if len(places):
        withheld[*places[spread(len(places), share)].T] = True
    withheld = withheld & sampled
    return replace(plane, kspace=plane.kspace * ~withheld, mask=plane.mask & ~withheld), withheld
