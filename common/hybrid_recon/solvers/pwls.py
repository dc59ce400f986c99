"""Penalised weighted least squares for a projector."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from hybrid_recon.operators import LinearOperator
from hybrid_recon.operators._box import box_mean, in_runs
from hybrid_recon.solvers.cg import conjugate_gradient

_LEAST_COVERAGE = 0.3  # of the mean. Voxels that few rays cross would otherwise take huge steps.


class WeightedLeastSquares:
    """½‖Ax − y‖²_W, for a projector A from images (z, y, x) to line integrals.

    Around each voxel AᴴWA acts about as `curvature` / |f|, with the in-plane frequency f as a share of Nyquist
    (Fessler and Booth 1999). The preconditioner is the inverse of that, so a few steps do for any dose and geometry.

    Args:
        weights: the inverse variance of each ray, and 0 for a ray to ignore.
        pixel_mm: the voxels' size in x and y.

    Attributes:
        coverage: (z, y, x), the curvature that weights of one would give.
        curvature: (z, y, x); its inverse root is the scale of the noise in an unregularised image.
    """

    def __init__(self, operator: LinearOperator, data: Tensor, weights: Tensor, pixel_mm: tuple[float, float]) -> None:
        self.operator, self.data, self.weights = operator, data, weights
        pixel = math.sqrt(pixel_mm[0] * pixel_mm[1])
        self._seen = self._spread((weights > 0).float())
        self.coverage = self._seen.clamp_min(_LEAST_COVERAGE * float(self._seen.mean()) + 1e-20) * (2 * pixel / math.pi)
        self.curvature = self.coverage * self.mean_over_rays(weights)
        self._padded = [next_fast_len(round(1.2 * size), real=True) for size in operator.domain_shape[1:]]
        along_y = torch.fft.fftfreq(self._padded[0], pixel_mm[1] / pixel / 2, device=data.device)
        along_x = torch.fft.rfftfreq(self._padded[1], pixel_mm[0] / pixel / 2, device=data.device)
        frequency = torch.hypot(along_y[:, None], along_x).clamp_min(0.8 / max(self._padded))
        # The projector's interpolation damps what is near Nyquist.
        self._response = torch.sinc(frequency.clamp_max(1) / 2).square() / frequency

    def mean_over_rays(self, values: Tensor) -> Tensor:
        """For each voxel, the mean of a positive sinogram over the rays that cross it and have weight."""
        trace = 1e-3 * self._seen.mean() + 1e-20
        return (self._spread(values * (self.weights > 0)) + trace * (values.mean() + 1e-20)) / (self._seen + trace)

    def descent(self, x: Tensor) -> Tensor:
        """AᴴW(y − Ax), the negative gradient."""
        return self.operator.H(self.weights * (self.data - self.operator(x)))

    def gram(self, x: Tensor) -> Tensor:
        """AᴴWA x."""
        return self.operator.H(self.weights * self.operator(x))

    def precondition(self, gradient: Tensor, stiffness: Tensor | float) -> Tensor:
        """About (AᴴWA + stiffness · curvature)⁻¹ gradient."""
        (_, ny, nx), (tall, wide), parts = gradient.shape, self._padded, []
        inverse = (self._response + stiffness).reciprocal() + 0j
        for run, curvature in zip(in_runs(gradient), in_runs(self.curvature), strict=True):
            # Axis by axis, since the rows of the padding need no transform of their own.
            spectrum = torch.fft.fft(torch.fft.rfft(run * (root := curvature.rsqrt()), wide), tall, 1) * inverse
            parts.append(torch.fft.irfft(torch.fft.ifft(spectrum, dim=1)[:, :ny], wide)[..., :nx] * root)
        return torch.cat(parts)

    def solve(self, seed: Tensor, steps: int, stiffness: Tensor | float = 0.0) -> Tensor:
        """Steps from `seed` toward argmin ½‖Ax − y‖²_W + ½ μ‖x − seed‖², where μ = stiffness · curvature.

        So `stiffness` has no units: at 1, the finest detail comes half from the data and half from the seed.
        """
        coupling, typical = (
            stiffness * self.curvature,
            stiffness.detach().float().mean() if isinstance(stiffness, Tensor) else stiffness,
        )
        return seed + conjugate_gradient(
            lambda x: torch.addcmul(self.gram(x), coupling, x),
            self.descent(seed),
            iterations=steps,
            preconditioner=lambda gradient: self.precondition(gradient, typical + 0.2),
        )

    def deviation(self, stiffness: Tensor | float) -> Tensor:
        """About the standard deviation that the data's noise gives each voxel of `solve`'s result."""
        return self.curvature.rsqrt() / (1 + stiffness)

    def _spread(self, sinogram: Tensor) -> Tensor:
        """Aᴴ, without the moiré that it leaves where rays are wider apart than voxels."""
        return box_mean(self.operator.H(sinogram), 5)
