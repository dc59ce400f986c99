"""The smallest scans that a bundle takes."""

import numpy as np
import torch

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
from hybrid_recon.ct.simulate.dose import scan_at_dose
from hybrid_recon.ct.simulate.scanners import clinical_scanner
from hybrid_recon.ct.simulate.sinograms import simulate_sinogram
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.scan import PetScan


def sinogram(beam, side=24, slices=2, views=24):
    geometry, rng = clinical_scanner(beam, side, slices, (2.0, 2.0), views), np.random.default_rng(0)
    head = 0.02 * ct_head_phantom(side, rng).expand(slices, -1, -1)
    return scan_at_dose(simulate_sinogram(head, geometry, 1), geometry, 1e4, 0, rng)


def emission(side=16, slices=4, views=12):
    sizes = {"image_shape": (side, side, slices), "voxel_mm": (4, 4, 4), "columns": side + 2, "column_mm": 4}
    geometry = PetGeometry(beam="parallel", angles_deg=np.arange(views) * 180 / views, **sizes)
    counts = np.random.default_rng(0).poisson(np.hanning(side + 2) * 50, geometry.sinogram_shape)
    counts, grid = torch.from_numpy(counts).float(), ImageGrid.centred(geometry.image_shape, geometry.voxel_mm)
    return PetScan(counts, geometry, grid, torch.ones_like(counts), torch.full_like(counts, 0.1))
