"""The inferer for CT and radial MRI: a scan is solved slice by slice."""

from typing import Any

import torch
from monai.inferers import Inferer
from torch import Tensor, nn

from hybrid_recon.core.evidence import Evidence, WhiteNoise, along_phase
from hybrid_recon.core.projections import ProjectionScan
from hybrid_recon.core.protocols import Method, Progress, ScanInferer, Tally, settings_of
from hybrid_recon.core.residual import Residual
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.scratch import piecewise
from hybrid_recon.core.slices import Slice
from hybrid_recon.core.withholding import split_slice
from hybrid_recon.core.workers import mapper_for, wait_for_turn
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE, as_image_error
from hybrid_recon.settings import as_count, as_flag

_FEWEST_VIEWS = 4  # to withhold one of


class SlicewiseInferer(ScanInferer[ProjectionScan], Inferer):
    """Applies `method(slice, network) -> x` to every slice of a scan. Of a complex x, the image is the magnitude.

    Args:
        keep_every: uses only every nth view, to try a sparser scan than the one that was made.
        complex: also keeps the phase of a complex x.
    """

    kinds = ("ct", "mri_radial")

    def __init__(self, method: Method[Slice], keep_every: int = 1, complex: bool | str = False) -> None:
        self._method, self._keep_every = method, as_count("keep_every", keep_every)
        self._complex = as_flag("complex", complex)

    def settings(self) -> dict[str, Any]:
        """The options in force, for reports."""
        return {**settings_of(self._method), "keep_every": self._keep_every} | (
            {"complex": True} if self._complex else {}
        )

    @torch.no_grad()
    def __call__(self, scan: ProjectionScan, network: nn.Module, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        """`progress` is told how many slices are done, and of how many."""
        scan = self._lightened(scan)
        device, tally = next(network.parameters()).device, Residual()
        lenient, white = Residual(), WhiteNoise()

        def images_of(problem: Slice) -> Tensor:
            problem = problem.to(device)
            plain = problem.views.fbp(problem.sinogram)
            x = self._method(problem, network) if problem.sinogram.any() else plain
            misfit = problem.misfit(x)
            images, variance = torch.stack([x, plain, problem.views.fbp(misfit)]), problem.noise_variance()
            wait_for_turn()
            tally.add(misfit, problem.sinogram, variance)
            excuses = problem.views.excuses(problem.sinogram)
            lenient.add_excused(misfit, problem.sinogram, variance, excuses, problem.measured)
            pulls = along_phase(x, problem.views.pulls(problem, misfit, white))
            images = images.abs() if images.is_complex() and not self._complex else images
            # The last shows what factor the scan gives each pixel as it joins the slices.
            return torch.cat([images, pulls, torch.ones_like(pulls[:1])]).cpu()

        mapper = mapper_for(self._method, device, scan.slice_count, scan.slice_voxels, progress)
        volumes, pulls, (gain,) = scan.map_slices(images_of, mapper).split([3, 2, 1])
        pulls = pulls.div_(gain).div_(piecewise(torch.abs, gain)).real.nan_to_num_(0, 0, 0)
        phase = volumes[0].angle() if volumes.is_complex() else None
        image, plain, residual = volumes if phase is None else volumes.abs()
        evidence = Evidence(image, *pulls)
        warnings = scan.warnings + ["The scan has no phase, so none was written."] * (self._complex and phase is None)
        share = lenient.figures()["unexplained_share"]
        diagnostics = tally.figures() | {"unexplained_share": share, "sparsity": round(scan.sparsity, 2)}
        residual = scan.to_output(residual, difference=True).abs_()
        images = scan.to_output(image), scan.grid, scan.to_output(plain), residual
        facts: dict[str, Any] = {"acquisition": dict(scan.acquisition), "frame_times": scan.frame_times, "phase": phase}
        return Reconstruction(*images, diagnostics, warnings, scan.units, evidence=evidence, **facts)

    @torch.no_grad()
    def forecast(self, scan: ProjectionScan, network: nn.Module, baseline: Method[Slice], tally: Tally) -> None:
        """Withholds views."""

        def image_of(problem: Slice) -> Tensor:
            problem = problem.to(next(network.parameters()).device)
            if len(problem.sinogram) < _FEWEST_VIEWS or not problem.sinogram.any():
                return torch.zeros(1, *problem.views.operator.domain_shape)
            rest, withheld = split_slice(problem, WITHHELD_SHARE)
            images = [method(rest, network) for method in (self._method, baseline)]
            tally.add(*map(as_image_error, (withheld.sinogram, *map(withheld.misfit, images))))
            return images[0].abs().cpu()[None]

        self._lightened(scan).map_slices(image_of)

    def _lightened(self, scan: ProjectionScan) -> ProjectionScan:
        return scan.every(self._keep_every) if self._keep_every > 1 else scan
