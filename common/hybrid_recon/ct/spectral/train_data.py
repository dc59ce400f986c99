"""The training stream for photon-counting CT."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon.core.fields import log_uniform
from hybrid_recon.ct.calibration.materials import MATERIALS, attenuation_table, basis_of
from hybrid_recon.ct.low_dose.train_data import RandomDetector, SlabStream
from hybrid_recon.ct.simulate.sinograms import simulate_sinogram
from hybrid_recon.ct.simulate.spectral import bin_spectra, materials_of
from hybrid_recon.ct.simulate.volumes import random_blobs
from hybrid_recon.ct.spectral.problem import Bins
from hybrid_recon.operators import XrayGeometry

_SCANNERS = 60


class SpectralStream(SlabStream):
    """As `SlabStream`, with contrast agents and 2 to 8 bins in a random order: `Bins`, and images (energy, z, y, x).

    The bins are linear in the materials, as they are once their beam hardening is undone.
    """

    _bases: list[np.ndarray] | None = None

    def _sample(
        self, block: Tensor, geometry: XrayGeometry, noise: float, rng: np.random.Generator
    ) -> tuple[Any, Tensor]:
        self._bases = self._bases or [_random_basis(rng) for _ in range(_SCANNERS)]
        basis = torch.from_numpy(rng.permutation(self._bases[rng.integers(_SCANNERS)])).float()
        materials = _with_contrast(block, rng)
        images = torch.einsum("em,mzyx->ezyx", basis, avg_pool2d(materials, 2))
        # A scan's scale is the bulk of all that it holds, of which this block is only a part.
        bulk = images.square().sum((1, 2, 3)) / images.sum((1, 2, 3)).clamp_min(1e-9)
        water = 1000 * basis[:, 0]
        scales = water * (bulk / water).clamp_min(0.5) ** rng.uniform(0, 1) * log_uniform(rng, 0.6, 1.3)
        rays, present = 2 if rng.random() < 0.5 else 1, materials.flatten(1).any(1) | (torch.arange(4) == 0)
        paths = torch.stack([simulate_sinogram(material, geometry, rays) for material in materials[present]])
        sinograms = torch.einsum("em,mvrc->evrc", basis[:, present] / scales[:, None], paths)
        detector = RandomDetector(geometry, sinograms.amax(0), rng, flawed_share=0.5, widest_gap=3)
        bins = Bins(detector.scan(sinogram, noise * log_uniform(rng, 0.65, 1.6), rng) for sinogram in sinograms)
        return bins, images / scales[:, None, None, None]


def _random_basis(rng: np.random.Generator) -> np.ndarray:
    """(energy, material), of bins between random thresholds, or of single energies."""
    count, kvp = int(rng.choice([2, 3, 3, 4, 5, 5, 5, 6, 8])), int(rng.choice([60, 90, 120, 140]))
    edges = 22 + (0.8 * kvp - 22) * (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count
    if rng.random() < 0.35:
        return attenuation_table(list(MATERIALS), np.empty((1, 140)))[(edges + 4).astype(int)]
    return basis_of(list(MATERIALS), bin_spectra(kvp, edges.tolist()))


def _with_contrast(block: Tensor, rng: np.random.Generator) -> Tensor:
    """mg/mL (material, z, y, x), with agents in the denser soft tissue, in lesions and in vials."""
    materials = materials_of(block)
    if rng.random() < 0.4:
        enhanced = (1 - (block - rng.uniform(1.1, 1.3)).abs() / 0.15).clamp_min(0)
        materials[rng.integers(2, 4)] += log_uniform(rng, 1, 8) * enhanced
    for blob in random_blobs(block.shape, int(rng.integers(0, 5)), (2, 24), rng):
        content = torch.tensor([1000.0, 0, 0, 0])
        agent = rng.integers(1, 4)
        content[agent] = log_uniform(rng, 1, 35) * (25 if agent == 1 else 1)
        if rng.random() < 0.5:
            materials[agent] += content[agent] * blob * block.clamp_max(1)
        else:
            materials.lerp_(content[:, None, None, None], blob)
    return materials
