"""An MR scan beside a magnitude image that some other tool made of it. The phase is fitted to the data."""

from collections.abc import Iterator

import torch
from torch import Tensor

from hybrid_recon.core.evidence import smooth
from hybrid_recon.core.given import widened, with_fitted_phase, with_size
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.slices import Slice
from hybrid_recon.engine.loop import ScanInferer
from hybrid_recon.mri.cartesian.problem import SenseProblem
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.cartesian.splitter import Planes
from hybrid_recon.mri.dynamic.problem import FactorProblem
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.dynamic.splitter import Factors
from hybrid_recon.mri.dynamic.stack import DynamicStack
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.radial.splitter import RadialSlices
from hybrid_recon.mri.trajectory.scan import TrajectoryScan
from hybrid_recon.mri.trajectory.splitter import Trajectories

_PACE = 0.7  # of a step that about inverts the data
_PHASE_FREEDOM = 0.3  # in radians from its surroundings, for bright tissue. Darker pixels have more.


def audit(
    scan: CartesianScan | RadialScan | TrajectoryScan | DynamicScan | DynamicStack, image: Tensor
) -> Reconstruction:
    """`image` is (frame, z, y, x), on the scale of the root-sum-of-squares of the scanner's coils."""
    if isinstance(scan, CartesianScan):
        return _cartesian(scan, image)
    if isinstance(scan, TrajectoryScan):
        return _along_trajectory(scan, image)
    return _radial(scan, image) if isinstance(scan, RadialScan) else _dynamic(scan, image)


def _cartesian(scan: CartesianScan, image: Tensor) -> Reconstruction:
    pieces = (piece for plane, piece in scan.cut(widened(image, scan.mask.shape[1:])) if plane.kspace.any())

    return ScanInferer(Planes(keep_measured=False), lambda problem, _: _with_phase(problem, next(pieces)))(scan, None)


def _along_trajectory(scan: TrajectoryScan, image: Tensor) -> Reconstruction:
    pieces = (scan.part_of(image, block) for block in scan.blocks)
    return ScanInferer(Trajectories(), lambda problem, _: _with_phase(problem, next(pieces)))(scan, None)


def _with_phase(problem: SenseProblem, magnitude: Tensor) -> Tensor:
    sizes = magnitude / problem.gain
    start = smooth(problem.least_squares(torch.zeros_like(problem.adjoint_data), problem.fold_damping, 8))
    return with_fitted_phase(start, lambda x: with_size(x, x.norm(dim=0), sizes), problem.descent)


def _radial(scan: RadialScan, image: Tensor) -> Reconstruction:
    filled = zip(image[scan.sampled.any((2, 3))], RadialSlices().split(scan).items, strict=True)
    pieces = (piece / part.gain() for piece, part in filled)

    def given(problem: Slice, _: object) -> Tensor:
        scaled = problem.normalised()
        sizes = widened(next(pieces)[None], scaled.start.shape) / scaled.scale
        target, freedom = scaled.backproject(scaled.sinogram), _PHASE_FREEDOM / sizes.nan_to_num().square()

        def impose(x: Tensor) -> Tensor:
            # Spokes miss most fine detail, so a rough phase could hide any brightness from them.
            coarse = smooth(x, 3).angle()
            turn = (x * torch.exp(-1j * coarse)).angle().clamp(-freedom, freedom)
            return torch.polar(torch.where(sizes.isnan(), x.abs(), sizes), coarse + turn)

        x = with_fitted_phase(smooth(scaled.start), impose, lambda x: _PACE * (target - scaled.gram(x)))
        return x * scaled.scale

    return ScanInferer(RadialSlices(), given)(scan, None)


def _dynamic(scan: DynamicScan | DynamicStack, image: Tensor) -> Reconstruction:
    pieces: Iterator[tuple[DynamicScan, Tensor]] = (
        zip(scan.slices, image.split(1, 1), strict=True) if isinstance(scan, DynamicStack) else iter([(scan, image)])
    )

    def given(problem: FactorProblem, _: object) -> Tensor:
        part, series = next(pieces)
        folded = part.brightness.abs()[:, None, None, None] * problem.folded / problem.gain
        sizes = ((widened(series, problem.gain.shape) / problem.gain).square() - folded.square()).clamp_min(0).sqrt()

        def impose(u: Tensor) -> Tensor:
            frames = torch.tensordot(part.basis.T, u, 1)
            return torch.tensordot(part.basis.conj(), with_size(frames, frames.abs(), sizes), 1)

        def step(u: Tensor) -> Tensor:
            return _PACE * problem.compensated.H(problem.data - problem.operator(u))

        return with_fitted_phase(problem.zero_filled, impose, step)

    return ScanInferer(Factors(), given)(scan, None)
