"""DCNwPDC and its baselines. Each takes a calibrated problem, and returns complex (1, row, column)."""

from typing import Any

from torch import Tensor

from hybrid_recon.scans import SenseProblem
from hybrid_recon.settings import as_count, as_number
from hybrid_recon.solvers import fista, total_variation


def dcnwpdc(problem: SenseProblem, network: Any) -> Tensor:
    """Equations 2 to 6, which are `Dcn.reconstruct`; or the image of a learned baseline."""
    return network.reconstruct(problem)


def tv(problem: SenseProblem, network: Any, *, weight: float, iterations: int) -> Tensor:
    """argmin ½‖Ex − y‖² + λ‖∇x‖₁, with bright tissue at 1. It does not use the guide."""
    penalty, start = total_variation(as_number("tv_weight", weight)), problem.adjoint_data
    return fista(problem.operator.gram, start, penalty, start, iterations=as_count("tv_iterations", iterations))
