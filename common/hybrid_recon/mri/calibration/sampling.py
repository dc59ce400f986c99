"""What raw k-space says of itself: which samples were measured, which are broken, and where its centre lies."""

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.accounts import Account
from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.spikes import find_spikes

PEAK_TOLERANCE = 3  # samples from the centre; the object's phase moves the peak of k-space by that much
_FEWEST_SPOKES = 16  # to tell them from the central lines of a small object


def sampled_points(kspace: Tensor) -> Tensor:
    """The boolean (ky, kx) mask of k-space (coil, ky, kx) that has zeros where it was not sampled."""
    mask = (kspace != 0).any(0)
    if len(kspace) > 2:
        return mask
    lines = mask.any(1, keepdim=True) & mask.any(0, keepdim=True)
    # Integer data from one or two coils is now and then exactly zero on a line that was measured.
    return lines if mask.sum() >= 0.9 * lines.sum() else mask


def has_no_gaps(mask: Tensor) -> bool:
    """Of a boolean (ky, kx) mask. Zero padding around the measured block is allowed."""
    rows, columns = (mask.any(axis).nonzero().flatten() for axis in (1, 0))
    return bool(len(rows) and mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].float().mean() > 0.99)


def look_like_spokes(readouts: np.ndarray) -> bool:
    """Whether readouts (readout, coil, sample) all have one sharp peak of one height, as Cartesian lines never do."""
    profiles = np.nan_to_num(np.abs(readouts), posinf=0).sum(1, dtype=float)
    profiles = profiles[profiles.any(1)]
    if len(profiles) < _FEWEST_SPOKES:
        return False
    peaks, places = profiles.max(1), profiles.argmax(1)
    sharp = np.median(peaks / np.median(profiles, axis=1).clip(1e-6 * peaks)) > 10
    return bool(sharp and np.quantile(peaks, 0.1) > 0.5 * peaks.max() and places.std() < profiles.shape[1] / 16)


def clean_kspace(kspace: Tensor, declared: Tensor | None, whole_readouts: bool) -> tuple[Tensor, list[str], Account]:
    """Zeroes, in place, what is not a usable sample of (frame, z, coil, ky, kx).

    Returns the mask (frame, z, ky, kx), warnings, and the account of its lines. `declared` is the file's own mask, and
    broadcasts to that shape. With `whole_readouts`, z is kz, and a broken sample or a spike takes its line with it.
    """
    frames, depth, coils, ky, kx = kspace.shape
    masks = torch.empty(frames, depth, ky, kx, dtype=torch.bool)
    alive = torch.zeros(coils, dtype=torch.bool)
    broken_samples, spiked = 0, list[tuple[int, int, int]]()
    lost_lines = dict.fromkeys(("not sampled", "masked out", "NaN or infinite", "spiked"), 0)
    for frame in range(frames):
        for z in range(depth):
            plane = kspace[frame, z]
            broken = ~plane.isfinite()
            plane.masked_fill_(broken, 0)
            mask = sampled_points(plane)
            held, void = mask.any(1), broken.any(0).any(1)
            if declared is not None:
                mask = declared.expand(masks.shape)[frame, z] & mask.any(0, keepdim=True) & mask.any(1, keepdim=True)
            working = (plane != 0).flatten(1).any(1)
            broken_samples += int(broken.sum())
            lost = broken[working].any(0)
            masks[frame, z] = mask & ~(lost.any(1, keepdim=True) if whole_readouts else lost)
            plane.masked_fill_(~masks[frame, z], 0)
            alive |= working
            lost_lines["not sampled"] += int((~held & ~void).sum())
            lost_lines["masked out"] += int((held & ~mask.any(1)).sum())
            lost_lines["NaN or infinite"] += int((void & (mask.any(1) | ~held) & ~masks[frame, z].any(1)).sum())
        for z, plane in enumerate(planes := kspace[frame].unbind()):
            spikes = find_spikes(
                plane, masks[frame, z], planes[(depth // 2 * 2 - z) % depth] if whole_readouts else plane
            )
            if lines := spikes.any(1).nonzero().flatten().tolist():
                spiked += [(frame, z, line) for line in lines]
                masks[frame, z] &= ~(spikes.any(1, keepdim=True) if whole_readouts else spikes)
                lost_lines["spiked"] += int((~masks[frame, z, lines].any(1)).sum())
                plane.masked_fill_(~masks[frame, z], 0)
    if not masks.any():
        raise InputError("holds no usable samples: its k-space is all zero, NaN or masked out")
    warnings = []
    if broken_samples:
        warnings.append(f"{broken_samples} samples were NaN or infinite, and were given no weight.")
    if spiked:
        warnings.append(
            f"Spikes were found in {len(spiked)} of the readouts, and left out. "
            f"The first is at (frame, z, ky) = {spiked[0]}."
        )
    if not alive.all():
        dead = ", ".join(map(str, (~alive).nonzero().flatten().tolist()))
        warnings.append(f"No signal in coil {dead} (counting from 0).")
    account = Account("lines", frames * depth * ky)
    for reason, count in lost_lines.items():
        account = account.without(reason, count, warns=False)
    return masks, warnings, account.closed(int(masks.any(3).sum()))


def peak_offset(kspace: Tensor, volumetric: bool) -> tuple[int, int, int]:
    """How far (kz, ky, kx) the strongest sample of (frame, z, coil, ky, kx) is from the centre; 0 where it is near."""
    strength = torch.zeros(kspace.shape[1], *kspace.shape[3:])
    for frame in kspace:
        for z, plane in enumerate(frame):
            strength[z] += plane.abs().sum(0)
    if not volumetric:
        strength = strength.sum(0, keepdim=True)
    peak = torch.unravel_index(strength.argmax(), strength.shape)
    offsets = [int(index) - size // 2 for index, size in zip(peak, strength.shape, strict=True)]
    z, y, x = (offset if abs(offset) > PEAK_TOLERANCE else 0 for offset in offsets)
    return z, y, x


def ends_at_its_centre(mask: Tensor) -> bool:
    """Of (frame, z, ky, kx). Partial Fourier goes on for some lines, from which it takes the image's phase."""
    lines = mask.any(3).flatten(0, 1).any(0).nonzero()[:, 0] - mask.shape[2] // 2
    short, long = sorted((int(lines[-1]), -int(lines[0])))
    return short < 2 and long >= mask.shape[2] // 4 > 1
