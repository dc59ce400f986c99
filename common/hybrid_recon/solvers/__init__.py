"""Iterative solvers and proximal maps. They take plain callables and never alter their arguments."""

from hybrid_recon.solvers.cg import conjugate_gradient
from hybrid_recon.solvers.proximal import l1_distance, soft_threshold, wavelet_l1
from hybrid_recon.solvers.splitting import admm, fista
from hybrid_recon.solvers.total_variation import total_variation

__all__ = ["admm", "conjugate_gradient", "fista", "l1_distance", "soft_threshold", "total_variation", "wavelet_l1"]
