"""Whether the lines of k-space are in their places. It needs no coil maps, so it serves one coil too.

An object that leaves part of the field empty makes each line resemble the next, and by the same amount everywhere.
"""

import math

import torch
from torch import Tensor

from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.operators.blur import blur
from hybrid_recon.operators.fourier import ifftc, resize_centred

_NEAR_CENTRE = 16  # lines to either side; those beyond are mostly noise
_FEWEST_STEPS = 5
_LEVEL_FWHM = 12.0  # in samples
_LEAST_DIFFERENCE, _STANDARD_ERRORS = 0.15, 5.0  # of two correlations
_FEWEST_LINES, _MOST_SAMPLES = 24, 96  # of the small image in which a ghost is sought
_AIR, _LEAST_FREED = 0.03, 0.06  # of bright tissue; and of the image's area


def has_misplaced_lines(plane: Plane) -> bool:
    """True if every other line is out of place or reversed. False also where too few lines are neighbours to tell."""
    both = (plane.kspace, plane.mask), (plane.kspace.mT, plane.mask.T)
    return any(test(*turned) for test in (_misplaced_columns, _ghost_in_the_air) for turned in both)


def _ghost_in_the_air(kspace: Tensor, mask: Tensor) -> bool:
    """Whether giving every other line a phase, or reversing it too, empties a part of the image."""
    rows, columns = (min(size, most) // 4 * 4 for size, most in zip(mask.shape, (_MOST_SAMPLES, 48), strict=True))
    whole = mask[mask.any(1)].float().mean(0) > 0.9
    while columns >= _FEWEST_LINES and not resize_centred(whole, [columns]).all():
        columns -= 4
    if columns < _FEWEST_LINES or not kspace.any():
        return False
    kspace = resize_centred(kspace, [rows, columns]) * torch.hann_window(rows)[:, None] * torch.hann_window(columns)
    kspace, odd = kspace / kspace.abs().max().clamp_min(1e-30), torch.arange(columns) % 2
    one, other = ifftc(kspace * odd), ifftc(kspace * (1 - odd))
    turns, empty = torch.exp(2j * torch.pi * torch.arange(64) / 64)[:, None, None], []
    air = _AIR**2 * (one + other).abs().square().sum(0).quantile(0.95)
    for half in (other, other.flip(1).roll(1, 1)):
        power = (one.abs().square() + half.abs().square()).sum(0) + 2 * ((one.conj() * half).sum(0) * turns).real
        empty.append((power < air).float().mean((1, 2)))
    return float(torch.stack(empty).max() - empty[0][0]) > _LEAST_FREED


def _misplaced_columns(kspace: Tensor, mask: Tensor) -> bool:
    middle, samples = mask.shape[1] // 2, len(mask)
    near = slice(max(middle - _NEAR_CENTRE, 0), middle + _NEAR_CENTRE)
    kspace, mask = kspace[..., near], mask[:, near]
    whole = mask[mask.any(1)].all(0)
    first = (whole[:-1] & whole[1:]).nonzero()[:, 0]
    in_a_row = first.diff() == 1
    if in_a_row.sum() < _FEWEST_STEPS or not kspace.any():
        return False
    kspace = kspace / kspace.abs().max()
    # Each sample then counts alike, not only the few at the centre.
    lines = kspace / blur(kspace.abs().square().sum(0)[None], [0, _LEVEL_FWHM, 0]).sqrt().clamp_min(1e-12)
    following = lines[..., first + 1].conj()
    alike, mirrored = (
        (lines[..., first] * other).sum(0).mean(0) for other in (following, following.flip(1).roll(1 - samples % 2, 1))
    )
    gain = float(mirrored.mean().abs() - alike.mean().abs())
    if gain > max(_LEAST_DIFFERENCE, _STANDARD_ERRORS / math.sqrt(len(first) * samples)):
        return True
    # From an odd pair to the even one beside it, which leaves out any slow trend.
    steps = (alike.diff() * (2 * (first[:-1] % 2) - 1))[in_a_row]
    error = math.sqrt(2 * max(float(steps.var()), 2 / samples) / len(steps))
    return float(steps.mean().abs()) > max(_LEAST_DIFFERENCE, _STANDARD_ERRORS * error)
