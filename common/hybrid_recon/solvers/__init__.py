"""Iterative solvers and proximal maps. They take plain callables and never alter their arguments."""

from hybrid_recon.solvers.cg import conjugate_gradient
from hybrid_recon.solvers.edge_preserving import edge_preserving
from hybrid_recon.solvers.osem import Subset, osem
from hybrid_recon.solvers.plug_and_play import half_quadratic, plug_and_play_admm
from hybrid_recon.solvers.proximal import Proximal, l1_distance, soft_threshold, wavelet_l1
from hybrid_recon.solvers.pwls import WeightedLeastSquares
from hybrid_recon.solvers.splitting import admm, fista, largest_eigenvalue
from hybrid_recon.solvers.total_variation import temporal_variation, total_variation

__all__ = [
    "Proximal",
    "Subset",
    "WeightedLeastSquares",
    "admm",
    "conjugate_gradient",
    "edge_preserving",
    "fista",
    "half_quadratic",
    "l1_distance",
    "largest_eigenvalue",
    "osem",
    "plug_and_play_admm",
    "soft_threshold",
    "temporal_variation",
    "total_variation",
    "wavelet_l1",
]
