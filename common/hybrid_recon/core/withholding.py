"""Which measurements are kept from a method, to see how well it predicts them. The choice is the same in every run."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.slices import Slice
from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.mri.calibration.cartesian import Plane, as_lines
from hybrid_recon.mri.calibration.espirit import calibration_region

_CALIBRATION_LINES = 24


def spread(count: int, share: float) -> np.ndarray:
    """About that share of `count` indices, at least one, evenly spread and not at the ends."""
    chosen = max(round(share * count), 1)
    return ((np.arange(chosen) + 0.5) * count / chosen).astype(int)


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


def split_slice(problem: Slice, share: float) -> tuple[Slice, Slice]:
    """The rest of the views, and the withheld ones."""
    withheld = spread(len(problem.sinogram), share)

    def only(views: np.ndarray) -> Slice:
        measured = None if problem.measured is None else problem.measured[views]
        return replace(problem, views=problem.views.subset(views), sinogram=problem.sinogram[views], measured=measured)

    return only(np.setdiff1d(np.arange(len(problem.sinogram)), withheld)), only(withheld)


def split_slab(slab: Slab, share: float) -> tuple[Slab, np.ndarray]:
    """The slab with some views made gaps, which keeps a helix regular; and which those are."""
    views, sinogram = spread(len(slab.sinogram), share), slab.sinogram.clone()
    sinogram[views] = (sinogram[views - 1] + sinogram[(views + 1) % len(sinogram)]) / 2
    measured = torch.ones_like(sinogram, dtype=torch.bool) if slab.measured is None else slab.measured.clone()
    measured[views] = False
    return replace(slab, sinogram=sinogram, measured=measured), views
