"""Finds tissue whose phase turns so fast that its echo leaves the fully sampled centre of k-space."""

import math

import torch
from torch import Tensor

from hybrid_recon.mri.calibration.espirit import MIN_CALIBRATION_LINES, calibration_region
from hybrid_recon.operators import ifftc

# An echo beyond the edge of that block is not seen at all, so one that comes near it counts.
_MARGIN, _MOST_MARGIN_LINES = 0.2, 3
_TISSUE, _ABOVE_NOISE = 0.25, 3  # times the brightest, and times the noise


def dephased_share(kspace: Tensor, mask: Tensor, noise: float) -> float:
    """Of the tissue in k-space (coil, row, column) under a mask (row, column). It is 0 if there is no such centre."""
    region = calibration_region(mask)
    if min(span.stop - span.start for span in region) < MIN_CALIBRATION_LINES:
        return 0.0
    (centre := torch.zeros_like(kspace))[:, *region] = kspace[:, *region]
    images, shares = ifftc(centre), [0.0]
    noise_power = noise**2 * centre[:, *region].numel() / mask.numel()
    for axis, (span, size) in enumerate(zip(region, mask.shape, strict=True)):
        width, through = span.stop - span.start, mask.select(1 - axis, mask.shape[1 - axis] // 2)
        # Nothing is lost on a side that is sampled well beyond the block, as the readout is.
        low, high = (not beyond[: width // 2].all() for beyond in (through[: span.start].flip(0), through[span.stop :]))
        if not (low or high):
            continue
        steps = (images.roll(-1, 1 + axis) * images.conj()).sum(0)
        lines = steps.angle() * size / (2 * math.pi) + size // 2 + 0.5  # where each pixel's echo lies
        tissue = steps.abs() > max(_TISSUE**2 * float(steps.abs().quantile(0.99)), _ABOVE_NOISE**2 * noise_power)
        margin = min(_MARGIN * width, _MOST_MARGIN_LINES)
        astray = (low & (lines < span.start + margin)) | (high & (lines > span.stop - margin))
        shares.append(float((astray & tissue).sum() / tissue.sum().clamp_min(1)))
    return max(shares)
