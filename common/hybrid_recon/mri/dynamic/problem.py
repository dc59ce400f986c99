"""A dynamic scan as a problem for its spatial factor."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from hybrid_recon.core.noise import ROUNDING, WhiteNoise, white_like
from hybrid_recon.core.problem import Problem
from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils
from hybrid_recon.mri.calibration.first_series import time_courses
from hybrid_recon.mri.calibration.noise import whitening_matrix
from hybrid_recon.mri.calibration.phase import combined_phase, referred_to
from hybrid_recon.mri.calibration.temporal_basis import navigator_series
from hybrid_recon.mri.cartesian.problem import MODEL_ERROR
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.operators import Subspace, fftc, ifftc
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.operators.subspace import plane_by_plane, planes_of

_COMPRESSION_READOUTS = 500  # enough to show the coils' principal components
WEAKEST = 2e-3  # the least strength of a component, so that none is damped away altogether
_TIKHONOV, _TIKHONOV_POWER = 3e-3, 1.5  # U₀ damps a component by the first, over its strength to the second
_LEAST_NOISE = 0.004
_BRIGHT_TISSUE = 0.99  # the quantile of the image that is scaled to 1


@dataclass(frozen=True)
class FactorProblem(Problem):
    """b = A U + noise. U is (rank, z, y, x), and bright tissue is near 1 in its first component.

    Attributes:
        data: b, (readout, virtual coil, x).
        maps, weights, lines: see `Subspace`.
        strengths: of each component against the first, as the navigators show them.
        noise: of b.
        gain: (z, y, x), from U to the scale of the root-sum-of-squares of the scanner's coils.
        folded: (z, y, x), on that scale: anatomy from outside the field of view, which was taken out of b. It follows
            the scan's `brightness`.
        coil_phase: (z, y, x), which turns U to the phase that the given maps, or else the reference coil, give it.
        free_basis: (course, frame, rank), from U to the frames. It is there only where no navigator fixed it, so
            that a method should constrain the time courses itself.
    """

    data: Tensor
    maps: Tensor
    weights: Tensor
    lines: Tensor
    strengths: Tensor
    noise: WhiteNoise
    gain: Tensor
    folded: Tensor
    warnings: tuple[str, ...] = ()
    coil_phase: Tensor | None = None
    free_basis: Tensor | None = None
    _on_device = ("data", "maps", "weights", "lines", "strengths", "free_basis")

    @classmethod
    def of(cls, scan: DynamicScan, virtual_coils: int = 8, coil: Tensor | None = None) -> FactorProblem:
        """`coil` is the reference for `coil_phase`, which is found only if there is one; see `reference_coil`."""
        peak = float(scan.readouts.abs().max())
        whitening = (
            torch.eye(scan.readouts.shape[1], dtype=torch.complex64)
            if scan.noise is None
            else whitening_matrix(scan.noise)
        )
        sample = scan.readouts[:: max(len(scan.readouts) // _COMPRESSION_READOUTS, 1)] / peak
        compression = compression_matrix((whitening @ sample).transpose(0, 1), virtual_coils)
        readouts = (mixing := compression @ whitening) @ scan.readouts / peak
        maps, folded, warnings = scan.coil_maps(readouts, mixing)
        data, maps, folded = (
            resize_centred(part, scan.grid.shape[:1]) for part in (ifftc(readouts, (-1,)), maps, folded)
        )
        unmixing = peak * torch.linalg.solve(whitening, compression.mH)
        gain, folded_image = (torch.linalg.vector_norm(mix_coils(unmixing, part), dim=0) for part in (maps, folded))
        if folded_image.any():
            frame, ky, kz = scan.lines.T
            data = data - fftc(folded, (1, 2))[:, kz, ky].transpose(0, 1) * scan.brightness[frame, None, None]

        if free := scan.given_basis is None and not scan.navigated:
            strengths = (scan.basis.conj() @ scan.first_series[0]).norm(dim=1)
            outer = (scan.lines[:, 1] - scan.matrix[0] // 2).abs()
            noise = float(readouts[outer >= 0.8 * outer.max()][..., [0, 1, -2, -1]].abs().median()) / math.log(2) ** 0.5
        elif len(scan.lines[scan.navigators, 0].unique()) > 1:
            series, noise = navigator_series(data[scan.navigators], scan.lines[scan.navigators, 0], scan.frames)
            strengths = (scan.basis.conj() @ series.to(data.dtype)).norm(dim=1)
        else:  # A basis was given.
            strengths, noise = 1 / torch.arange(1.0, len(scan.basis) + 1), float(readouts[..., :2].abs().median())
        strengths = (strengths / strengths.max()).clamp_min(WEAKEST)
        noise = noise if scan.noise_deviation is None else scan.noise_deviation / peak
        weights = math.sqrt(scan.frames) * scan.basis.T[scan.lines[:, 0]]
        problem = cls(
            data,
            maps,
            weights,
            scan.lines[:, 1:],
            strengths,
            WhiteNoise(noise),
            gain * math.sqrt(scan.frames),
            folded_image,
            tuple(warnings),
            None if coil is None else _coil_phase(scan, coil, mix_coils(unmixing, maps)),
            math.sqrt(scan.frames) * scan.basis.T.unflatten(0, (time_courses(scan.acquisition), -1)) if free else None,
        )
        first = problem.start[int(strengths.argmax())].abs().flatten()
        scale = float(first.kthvalue(math.ceil(_BRIGHT_TISSUE * len(first))).values) or 1.0
        return replace(
            problem, data=data / scale, noise=WhiteNoise(max(noise / scale, ROUNDING)), gain=problem.gain * scale
        )

    @property
    def noise_level(self) -> float:
        """What priors are weighted by: the `noise`, with a floor, since a scan with none still has aliasing."""
        return max(self.noise.deviation, _LEAST_NOISE)

    @cached_property
    def operator(self) -> Subspace:
        """A."""
        return Subspace(self.maps, self.weights, self.lines)

    @cached_property
    def adjoint_data(self) -> Tensor:
        """Aᴴb."""
        return self.operator.H(self.data)

    @property
    def damping(self) -> Tensor:
        """Of each component in U₀."""
        return _TIKHONOV / self.strengths**_TIKHONOV_POWER

    @cached_property
    def compensated(self) -> Subspace:
        """Its adjoint fits the components at each point of k-space to its few readouts, the strongest first."""
        return self._inverse(self.damping)

    @cached_property
    def start(self) -> Tensor:
        return self.zero_filled

    @cached_property
    def zero_filled(self) -> Tensor:
        """U₀, which is zero at the points of k-space that were never sampled."""
        return self.compensated.H(self.data)

    def data_step(self, stiffness: float) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """Takes the planes of a U, and which they are, to AᴴAU and near to argmin ‖AV − b‖² + μ‖V − U‖².

        `stiffness` is the penalty weight μ. That is solved exactly for each coil, at half the cost of the AᴴA.
        """
        pull = plane_by_plane(self._inverse(torch.full_like(self.strengths, stiffness)).H(self.data))
        identity = torch.eye(len(self.strengths), device=self.data.device)
        shrinking = torch.linalg.solve(self.operator.kernel + stiffness * identity, self.operator.kernel)
        kernels = torch.stack([self.operator.kernel, shrinking])

        def step(u: Tensor, planes: Tensor) -> tuple[Tensor, Tensor]:
            gram, shrunk = self.operator.planes(planes).stacked_grams(u, kernels)
            return gram, (planes_of(pull, planes) - shrunk).add_(u)

        return step

    def pulls(self, u: Tensor, misfit: Tensor, draws: torch.Generator) -> Tensor:
        """The `pull` and the `noise` of an `Evidence` for the norm of each voxel's time course, (2, z, y, x)."""
        deviation, course = self.noise.deviation + MODEL_ERROR, (u / u.norm(dim=0).clamp_min(1e-20)).conj()
        both = misfit / deviation, white_like(misfit, draws)
        return torch.stack([(self.operator.H(each) * course).real.sum(0) for each in both]) * (2 / deviation)

    def withhold(self, share: float) -> tuple[FactorProblem, FactorProblem]:
        """Readouts other than the navigators."""
        _, nz, ny, _ = self.maps.shape
        candidates = (self.lines.cpu() != torch.tensor([ny // 2, nz // 2])).any(1).nonzero().flatten()
        order = torch.randperm(len(candidates), generator=torch.Generator().manual_seed(0))
        withheld = torch.zeros(len(self.lines), dtype=torch.bool)
        withheld[candidates[order[: math.ceil(share * len(order))]]] = True
        first, second = (
            replace(self, data=self.data[rows], weights=self.weights[rows], lines=self.lines[rows])
            for rows in (~withheld, withheld)
        )
        return first, second

    def _inverse(self, damping: Tensor) -> Subspace:
        inverses = torch.linalg.inv(self.operator.kernel + torch.diag(damping))[self.operator.points]
        return Subspace(self.maps, (self.weights[:, None] @ inverses)[:, 0], self.lines)

    def planes(self, chosen: Tensor | slice) -> FactorProblem:
        return replace(self, data=self.data[..., chosen], maps=self.maps[..., chosen], gain=self.gain[..., chosen])

    split = withhold  # its name in earlier releases


def _coil_phase(scan: DynamicScan, coil: Tensor, maps: Tensor) -> Tensor:
    """Of the scanner's coil maps (coil, z, y, x)."""
    if scan.sensitivities is None:
        return combined_phase(referred_to(coil, maps), maps)
    return combined_phase(resize_centred(scan.sensitivities.transpose(0, 1), maps.shape[-1:]), maps)
