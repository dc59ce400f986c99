"""A stack of stars is Cartesian along z, so a transform turns its partitions into radial slices."""

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.operators import fftc, ifftc
from hybrid_recon.operators.fourier import centre_slice

_PROJECTIONS = 12  # onto the two convex sets; the error has stopped falling by then


def partitions_to_slices(kspace: Tensor, measured: np.ndarray, slices: int) -> Tensor:
    """(frame, kz, coil, spoke, sample) -> its central `slices` along z, in place. `measured` is boolean (kz)."""
    depth, (first, last) = len(measured), np.flatnonzero(measured)[[0, -1]]
    if not measured[first : last + 1].all() or not first <= depth // 2 <= last:
        raise InputError(
            "is a stack of stars that skips partitions, which is not supported; only partial Fourier may leave some out"
        )
    for frame in kspace:
        for coil in frame.unbind(1):
            coil.copy_(ifftc(coil if measured.all() else _completed(coil, int(first), int(last)), (0,)))
    return kspace[:, centre_slice(depth, slices)]


def _completed(kspace: Tensor, first: int, last: int) -> Tensor:
    """Fills the partitions (kz, spoke, sample) that mirror measured ones, by POCS (Haacke et al. 1991).

    The phase of each projection is taken to change along z no faster than the symmetric partitions can show.
    """
    kz = torch.arange(len(kspace))[:, None, None] - len(kspace) // 2
    below, above = len(kspace) // 2 - first, last - len(kspace) // 2
    missing = ((kz < -below) | (kz > above)) & (kz.abs() <= max(below, above))
    projections = ifftc(kspace.nan_to_num(0, 0, 0), (2,))
    taper = torch.cos(torch.pi / 2 * (kz / (min(below, above) + 1)).clamp(-1, 1))
    phase = ifftc(projections * taper, (0,)).sgn()
    for _ in range(_PROJECTIONS):
        real = (ifftc(projections, (0,)) * phase.conj()).real
        projections = torch.where(missing, fftc(real * phase, (0,)), projections)
    return torch.where(missing, fftc(projections, (2,)) * (kspace != 0).any(0), kspace)
