"""The inferer for Cartesian MRI: a scan is calibrated and solved plane by plane."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from monai.inferers import Inferer
from torch import Tensor, nn

from hybrid_recon.core.evidence import Evidence, WhiteNoise
from hybrid_recon.core.protocols import Method, Progress, ScanInferer, Tally, settings_of
from hybrid_recon.core.residual import Residual, inner
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.workers import mapper_for, wait_for_turn
from hybrid_recon.engine.inference import Reconstructor
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE, ghost_energy
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.line_order import has_misplaced_lines
from hybrid_recon.mri.cartesian.phase import PlanePhases
from hybrid_recon.mri.cartesian.problem import Plane, SenseProblem
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.cartesian.withholding import split_plane
from hybrid_recon.operators.coils import plain_image
from hybrid_recon.settings import as_flag


@dataclass(frozen=True)
class PlaneResult:
    """One solved plane.

    Attributes:
        image: the magnitude (row, column).
        kspace: the method's estimate of all of k-space, (coil, row, column).
        problem: the calibration behind it; None where none was needed.
        ghost: see `ghost_energy`; on the scale of `image`.
        x: the method's own result.
    """

    image: Tensor
    kspace: Tensor
    problem: SenseProblem | None = None
    ghost: float = 0.0
    x: Tensor | None = None


class PlanewiseInferer(ScanInferer[CartesianScan], Inferer):
    """Applies `method(problem, network) -> x` to every plane of a scan.

    The image is the root-sum-of-squares of the coil images that x implies.

    Args:
        calibration: makes each plane's problem.
        method: None gives the zero-filled image.
        keep_measured: fill only the gaps of k-space from x. What the coil maps miss then still shows, and a fully
            sampled scan gives exactly its plain image. Without it, the measured samples are denoised too.
        complex: also finds the image's phase; see `PlanePhases`.
    """

    kinds = ("mri",)

    def __init__(
        self,
        calibration: Calibration,
        method: Method[SenseProblem] | None = None,
        keep_measured: bool | str = True,
        complex: bool | str = False,
    ) -> None:
        self._method, self._calibration = method, calibration
        self._keep_measured = as_flag("keep_measured", keep_measured)
        self._complex = as_flag("complex", complex)

    def settings(self) -> dict[str, Any]:
        """The options in force, for reports."""
        keywords = settings_of(self._method)
        keywords |= {"complex": True} if self._complex else {}
        return {**keywords, "keep_measured": self._keep_measured, **vars(self._calibration)}

    @torch.no_grad()
    def solve(self, plane: Plane, network: nn.Module) -> PlaneResult:
        if self._method is None or not plane.kspace.any():
            return PlaneResult(plain_image(plane.kspace), plane.kspace)
        problem = self._calibration(plane).to(next(network.parameters()).device)
        estimate = problem.predict(x := self._method(problem, network))
        image = plane.completed_image(estimate) if self._keep_measured else plain_image(estimate)
        return PlaneResult(image, estimate, problem, ghost_energy(x[1:]) * problem.scale**2, x)

    def __call__(self, scan: CartesianScan, network: nn.Module, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        """`progress` is told how many planes are done, and of how many."""
        tally, noise, sets, channels = Residual(), [], [], []
        warnings, ghosts, white = dict.fromkeys(scan.warnings), [], WhiteNoise()
        phases, misplaced = PlanePhases(scan) if self._complex else None, []

        def images_of(plane: Plane) -> Tensor:
            result = self.solve(plane, network)
            plain = plain_image(plane.kspace)
            misfit, variance = (plane.kspace - result.kspace) * plane.mask, 0.0
            images, wrong = [result.image, plain, plain_image(misfit)], has_misplaced_lines(plane)
            wait_for_turn()
            if (problem := result.problem) is not None:
                noise.append(problem.noise * problem.scale)
                variance = noise[-1] ** 2 * len(plane.kspace) * int(plane.mask.sum())
                ghosts.append([result.ghost, inner(result.image, result.image)])
                sets.append(len(problem.maps))
                channels.append(len(problem.kspace))
                warnings.update(dict.fromkeys(problem.warnings))
            tally.add(misfit, plane.kspace, variance)
            misplaced.append((wrong, inner(plain, plain)))
            images += self._pulls(result, white)
            if phases is not None:
                images.append(phases(plane, result.kspace + misfit if self._keep_measured else result.kspace))
            return torch.stack(images)

        device = next(network.parameters()).device
        mapper = mapper_for(self._method, device, scan.plane_count, scan.plane_voxels, progress)
        image, plain, residual, pull, draw, *phase = scan.map_planes(images_of, mapper)
        diagnostics: dict[str, Any] = tally.figures()
        if sum(energy if wrong else -energy for wrong, energy in misplaced) > 0:
            diagnostics["misplaced_lines"] = True
        if noise:
            diagnostics |= {
                "noise_deviation": float(np.median(noise)),
                "virtual_coils": max(channels),
                "map_sets": max(sets),
                "ghost_share": (sum(ghost for ghost, _ in ghosts) / (sum(whole for _, whole in ghosts) or 1)) ** 0.5,
            }
        return Reconstruction(
            image,
            scan.grid,
            plain,
            residual,
            diagnostics,
            list(warnings),
            acquisition=dict(scan.acquisition),
            frame_times=scan.frame_times,
            phase=next(iter(phase), None),
            evidence=Evidence(image, pull, draw) if noise else None,
        )

    def _pulls(self, result: PlaneResult, white: WhiteNoise) -> Tensor:
        """On the image as it is written, (2, row, column)."""
        if (problem := result.problem) is None or (x := result.x) is None:
            return torch.zeros(2, *result.image.shape)
        x = x + problem.descent(x) if self._keep_measured else x
        return problem.pulls(x, white).cpu() / problem.gain

    @torch.no_grad()
    def forecast(
        self, scan: CartesianScan, network: nn.Module, baseline: Method[SenseProblem] | None, tally: Tally
    ) -> None:
        """Withholds lines, or points, from outside the centre of each plane."""
        for plane in (plane for plane in scan.planes() if plane.kspace.any()):
            rest, withheld = split_plane(plane, WITHHELD_SHARE)
            if withheld.any():
                problem, measured = (
                    self._calibration(rest).to(next(network.parameters()).device),
                    plane.kspace[:, withheld],
                )
                errors = (
                    measured if method is None else measured - problem.predict(method(problem, network))[:, withheld]
                    for method in (self._method, baseline)
                )
                tally.add(measured, *errors)


def solve_plane(reconstructor: Reconstructor, plane: Plane) -> PlaneResult:
    """One plane by a bundle's method, without the scan around it."""
    return cast(PlanewiseInferer, reconstructor.inferer).solve(plane, reconstructor.network)
