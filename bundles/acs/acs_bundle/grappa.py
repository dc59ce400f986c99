"""GRAPPA (Griswold et al. 2002), for any pattern of whole lines with a fully sampled centre or a reference scan."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon import InputError
from hybrid_recon.bundle import as_count, as_number, without_weights
from hybrid_recon.mri import MODEL_ERROR, SenseProblem, calibration_region
from hybrid_recon.operators import ifftc

_FEWEST_FITS = 4  # places across the centre at which a kernel must fit
_WHOLE = 0.98  # of the samples of its lines; a few may have been left out as spikes


@without_weights
def grappa(problem: SenseProblem, network: Any, *, weight: float, lines: int, taps: int) -> Tensor:
    """The completed k-space, combined by the coil maps as that of every other method is: (set, row, column).

    Args:
        weight: of Tikhonov's penalty on each kernel, in units of the noise's variance for each equation.
        lines, taps: a kernel takes the nearest `lines` sampled lines on each side, and `taps` samples along each.
    """
    problem.require_grid("the method grappa")
    mask = problem.mask[problem.mask.any(1)]  # A partial echo leaves rows empty.
    sampled = mask.any(0)
    if mask[:, sampled].float().mean() < _WHOLE:
        raise InputError("is not sampled in whole lines, which the method grappa needs")
    reach, kspace = as_count("taps", taps) // 2, problem.kspace.clone()
    reference, lines_known = problem.kspace, sampled
    if problem.reference is not None:
        held = (problem.reference != 0).any(0)
        reference, lines_known = problem.reference[:, held.any(1)], held.any(0)
    centre = calibration_region(lines_known.expand_as(kspace[0]).cpu())[1]
    windows, reference_windows = _windows(kspace, reach), _windows(reference, reach)
    damping = as_number("weight", weight) * (problem.noise.deviation**2 + MODEL_ERROR**2)
    patterns = _patterns(sampled.cpu().numpy(), as_count("lines", lines), centre.stop - centre.start - _FEWEST_FITS)
    for offsets, missing in patterns.items():
        known = torch.arange(centre.start - min(0, *offsets), centre.stop - max(0, *offsets))
        sources = reference_windows[:, known[:, None] + torch.tensor(offsets)].flatten(2).flatten(0, 1)
        wanted = windows[:, missing[:, None] + torch.tensor(offsets)].flatten(2)
        targets = reference[..., known].flatten(1).T
        gram = (sources.mH @ sources).to(torch.complex128)
        gram.diagonal().add_(damping * len(sources) + 1e-6 * float(gram.diagonal().real.mean()))
        kernel = torch.linalg.solve(gram, (sources.mH @ targets).to(gram.dtype)).to(kspace.dtype)
        kspace[..., missing] = (wanted @ kernel).permute(2, 0, 1)
    return (problem.maps.conj() * ifftc(kspace)).sum(1)


def _windows(kspace: Tensor, reach: int) -> Tensor:
    """(row, column, coil · tap)."""
    return pad(kspace, (0, 0, reach, reach)).unfold(1, 2 * reach + 1, 1).permute(1, 2, 0, 3).flatten(2)


def _patterns(sampled: np.ndarray, lines: int, widest: int) -> dict[tuple[int, ...], Tensor]:
    """The missing lines, by the offsets of their sources. The farthest are dropped until the centre can hold them."""
    present, groups = np.flatnonzero(sampled), defaultdict(list)
    for line in np.flatnonzero(~sampled):
        place = int(np.searchsorted(present, line))
        offsets = sorted((present[max(place - lines, 0) : place + lines] - line).tolist(), key=abs)
        while offsets and np.ptp([0, *offsets]) > widest:
            offsets.pop()
        if offsets:
            groups[tuple(offsets)].append(line)
    if not groups and not sampled.all():
        raise InputError("has too few adjacent lines at the centre of its k-space for the method grappa")
    return {offsets: torch.tensor(missing) for offsets, missing in groups.items()}
