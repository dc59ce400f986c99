"""Which measurements are kept from a method, to see how well it predicts them. The choice is the same in every run."""

from dataclasses import replace

import numpy as np

from hybrid_recon.core.slices import Slice


def spread(count: int, share: float) -> np.ndarray:
    """About that share of `count` indices, at least one, evenly spread and not at the ends."""
    chosen = max(round(share * count), 1)
    return ((np.arange(chosen) + 0.5) * count / chosen).astype(int)


def split_slice(problem: Slice, share: float) -> tuple[Slice, Slice]:
    """The rest of the views, and the withheld ones."""
    withheld = spread(len(problem.sinogram), share)
    return with_views(problem, np.setdiff1d(np.arange(len(problem.sinogram)), withheld)), with_views(problem, withheld)


def with_views(problem: Slice, views: np.ndarray) -> Slice:
    measured = None if problem.measured is None else problem.measured[views]
    return replace(problem, views=problem.views.subset(views), sinogram=problem.sinogram[views], measured=measured)
