"""Slices that were excited together. Their CAIPI shifts make them one thin volume, with a kz for each line."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.mri.trajectory.block import Block

_SHIFTS = sorted(
    {Fraction(top, bottom) for bottom in range(1, 9) for top in range(bottom)}, key=lambda s: s.denominator
)
_LEAST_EXPLAINED = 0.3
_FEWEST_LINES = 4


def find_bands(group: Block, reference: Tensor, bands: int) -> tuple[tuple[int, ...], float, float, Tensor]:
    """Vendors state the shifts in many ways, so they are found by adding up the single-band `reference` to the group.

    `reference` is (z, coil, ky, kx) of all slices in order. Returns the group's slices; the first one's shift and the
    further shift of each next one, as shares of the field of view; and each one's phase.
    """
    columns, rows = torch.from_numpy(group.points.astype(int) + np.array(group.plane[::-1]) // 2).T
    shared = (reference != 0).any(1).all(0)[rows, columns]
    lines, which = torch.from_numpy(group.points[:, 1])[shared].unique(return_inverse=True)
    if len(lines) < _FEWEST_LINES:
        raise InputError(
            f"its single-band reference shares {len(lines)} lines with the scan, too few to find its shifts"
        )
    # Edges tell a shift, and the centre of k-space would drown them.
    emphasis = torch.from_numpy(np.hypot(*group.points.T) + 2)[shared]
    data, best = group.kspace[:, shared] * emphasis, []
    for first in range(count := len(reference) // bands):
        single = reference[first::count][:, :, rows[shared], columns[shared]] * emphasis
        both = torch.cat([single, data[None]])
        products = torch.einsum("acs,bcs->sab", both.conj(), both)
        by_line = products.new_zeros(len(lines), bands + 1, bands + 1).index_add_(0, which, products)
        for shift, still in ((float(each), half / 2) for each in _SHIFTS for half in range(2 * bands - 1)):
            moves = torch.cat([shift * (torch.arange(bands) - still), torch.zeros(1)])
            ramps = torch.exp(-2j * torch.pi * lines[:, None] * moves)
            sums = (ramps.conj()[:, :, None] * by_line * ramps[:, None]).sum(0)
            gains = torch.linalg.pinv(sums[:-1, :-1]) @ sums[:-1, -1]
            explained = float((sums[-1, :-1] @ gains).real / sums[-1, -1].real)
            best.append(
                (round(explained, 6), tuple(range(first, len(reference), count)), -shift * still, shift, gains.sgn())
            )
    explained, slices, start, shift, phases = max(best, key=lambda each: each[0])
    if explained < _LEAST_EXPLAINED:
        raise InputError(
            f"is a multiband scan whose single-band reference explains only {explained:.0%} of it, under any CAIPI "
            "shift along the lines; check that the two belong together"
        )
    return slices, start, shift, phases.to(torch.complex64)


def as_volume(group: Block, reference: Tensor, found: tuple[tuple[int, ...], float, float, Tensor]) -> Block:
    slices, start, shift, phases = found
    bands, lines = len(slices), group.points[:, 1]
    depths = (shift * bands * lines + bands / 2) % bands - bands / 2
    # The transform has its origin in the middle band.
    recentring = torch.from_numpy(np.exp(2j * np.pi * (start + bands // 2 * shift) * lines)).to(torch.complex64)
    return replace(
        group,
        kspace=group.kspace * recentring,
        points=np.column_stack([group.points, depths]),
        slices=slices,
        reference=reference[list(slices)] * phases[:, None, None, None],
        unit=bands**-0.5,
    )
