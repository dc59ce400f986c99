"""Raw data from images, for training, evaluation and examples."""

from hybrid_recon.simulate.anatomy import head_phantom
from hybrid_recon.simulate.masks import sampling_mask
from hybrid_recon.simulate.mri import FullKspace, simulate_kspace

__all__ = ["FullKspace", "head_phantom", "sampling_mask", "simulate_kspace"]
