"""CT scans at a chosen dose: from the line integrals of an image, or from a scan at a higher dose."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.ct.calibration.noise import RayNoise
from hybrid_recon.ct.io.values import line_integrals, stated_noise
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM, simulate_counts
from hybrid_recon.operators import XrayGeometry


def scan_at_dose(
    sinogram: Tensor,
    geometry: XrayGeometry,
    photons: float,
    electronic_noise: float,
    rng: np.random.Generator,
    spread: float = 0.0,
) -> CtScan:
    """The scan that counts those line integrals (view, row, column), as if it were read from a file of its counts."""
    flat = np.full((1, 1, 1, 1), photons)
    values = line_integrals(simulate_counts(sinogram, photons, rng, electronic_noise, spread).numpy()[None], flat)
    return replace(values, noise=stated_noise(flat, 1, electronic_noise)).scan(geometry, WATER_PER_MM)


def lower_dose(scan: CtScan, noise: Sequence[RayNoise], share: float, rng: np.random.Generator) -> CtScan:
    """The scan that `share` of the photons would have given, where `noise` is that of `scan`.

    Each counted photon is kept with that chance, which leaves Poisson counts, and the electronic noise is topped up.
    """
    lowered, measured = torch.empty_like(scan.line_integrals), torch.empty(scan.line_integrals.shape, dtype=torch.bool)
    for energy, (sinogram, each) in enumerate(zip(scan.line_integrals, noise, strict=True)):
        counts = (each.photons * (-sinogram.clamp_min(-5)).exp()).numpy().clip(max=1e15)
        whole = np.rint(counts)
        kept = rng.binomial(whole.astype(np.int64), share) + share * (counts - whole)
        kept += each.electronic * (1 - share**2) ** 0.5 * rng.standard_normal(kept.shape, np.float32)
        bad = None if scan.measured is None else ~scan.measured[energy].numpy()
        values = line_integrals(kept[None], share * each.photons.numpy(), bad_pixels=bad)
        lowered[energy] = torch.from_numpy(values.values[0])
        measured[energy] = True if values.measured is None else torch.from_numpy(values.measured[0])
    fewer = [replace(each, photons=share * each.photons) for each in noise]
    return scan.with_data(lowered, None if measured.all() else measured, fewer)
