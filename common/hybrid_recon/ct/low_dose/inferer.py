"""The inferer for low-dose CT: a scan is solved slab by slab."""

from typing import Any

import numpy as np
import torch
from monai.inferers import Inferer
from torch import Tensor, nn

from hybrid_recon.core.evidence import Evidence, WhiteNoise
from hybrid_recon.core.protocols import MethodWith, Progress, ScanInferer, Tally, settings_of
from hybrid_recon.core.residual import Residual
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.scratch import piecewise
from hybrid_recon.core.sharing import gathered, own_share
from hybrid_recon.ct.evidence import ray_pulls
from hybrid_recon.ct.low_dose.problem import split_slab
from hybrid_recon.ct.low_dose.slabs import CtSlabs
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.dose import lower_dose
from hybrid_recon.ct.softness import excuses
from hybrid_recon.ct.spectral.problem import Bins
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE, as_image_error
from hybrid_recon.nn.patchwise import Patchwise, PatchwiseInferer
from hybrid_recon.settings import as_count, as_number


class SlabwiseInferer(ScanInferer[CtScan], Inferer):
    """Applies `method(slab, network, patchwise) -> x (z, y, x)` to each energy of each slab of a CT scan.

    Args:
        slab_slices: see `CtSlabs`.
        keep_every, dose: use only every nth view, and that share of the photons, to try a lighter scan.
    """

    kinds = ("ct",)
    shares_slabs = True

    def __init__(
        self,
        method: MethodWith[Any, Patchwise],
        patchwise: PatchwiseInferer,
        slab_slices: int | None = None,
        keep_every: int = 1,
        dose: float = 1.0,
    ) -> None:
        self._method, self._patchwise = method, patchwise
        self._slab_slices = None if slab_slices is None else as_count("slab_slices", slab_slices, 16)
        self._keep_every, self._dose = as_count("keep_every", keep_every), as_number("dose", dose, 1e-4, 1)

    def settings(self) -> dict[str, Any]:
        """The options in force, for reports."""
        own = {"slab_slices": self._slab_slices, "keep_every": self._keep_every, "dose": self._dose}
        return {**settings_of(self._method), **self._patchwise.settings(), **own}

    @torch.no_grad()
    def __call__(self, scan: CtScan, network: nn.Module, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        """`progress` is told how many slices are done, and of how many."""
        scan = self._lightened(scan)
        slabs, tally, noise = CtSlabs(scan, self._slab_slices), Residual(by_views=True, by_level=False), []
        lenient, white = Residual(by_views=True, by_level=False), WhiteNoise()
        device, slices = next(network.parameters()).device, scan.grid.shape[2]

        def images_of(bins: Bins) -> Tensor:
            bins = bins.to(device)
            images = self._solve(self._method, bins, network).repeat(5, 1, 1, 1, 1)
            for own, slab in zip(images.transpose(0, 1), bins, strict=True):
                misfit = slab.misfit(own[0])
                own[1], own[2] = slab.start, slab.fbp(misfit)
                own[3:] = ray_pulls(slab.projector, slab.data, misfit, slab.variance, slab.measured, white)
                variance = slab.variance if slab.measured is None else slab.variance * slab.measured
                excused = excuses(slab.sinogram, slab.geometry, slab.projector, slab.fbp)
                lenient.add_excused(misfit, slab.data, 0, excused, slab.measured)
                tally.add(misfit.mul_(slab.scale), slab.data * slab.scale, float(variance.sum()) * slab.scale**2)
            noise.append([slab.typical_deviation() for slab in bins])
            if progress is not None:
                progress(round(len(noise) * slices / len(own_share(slabs.parts))), slices)
            return images.cpu()

        volumes = slabs.map(images_of)
        evidence = _evidence(volumes[0], volumes[3:], torch.tensor(slabs.scales))
        image, plain, residual = volumes[:3].squeeze(1)
        deviations = np.mean([each for share in gathered(noise) for each in share], axis=0)
        tally, lenient = (Residual.total(gathered(each)) for each in (tally, lenient))
        diagnostics = tally.figures() | {
            "unexplained_share": min(each.figures()["unexplained_share"] for each in (tally, lenient)),
            "sparsity": round(scan.sparsity, 2),
            "noise": float(f"{deviations.max():.3g}"),
            "noise_estimated": slabs.estimated,
        }
        residual = scan.to_output(residual, difference=True).abs_()
        images = scan.to_output(image), scan.grid, scan.to_output(plain), residual
        result = Reconstruction(*images, diagnostics, scan.warnings + slabs.warnings, scan.units, evidence=evidence)
        self._add_maps(result, scan, (np.maximum(deviations, 1e-6) * slabs.scales).tolist())
        return result

    @torch.no_grad()
    def forecast(self, scan: CtScan, network: nn.Module, baseline: MethodWith[Any, Patchwise], tally: Tally) -> None:
        """Withholds views."""
        slabs = CtSlabs(self._lightened(scan), self._slab_slices)
        for part in slabs.parts:
            bins = slabs.bins_of(part).to(next(network.parameters()).device)
            rest, withheld = zip(*(split_slab(slab, WITHHELD_SHARE) for slab in bins), strict=True)
            images = [self._solve(method, Bins(rest), network) for method in (self._method, baseline)]
            for slab, views, *pair in zip(bins, withheld, *images, strict=True):
                tally.add(*(as_image_error(values[views]) for values in (slab.data, *map(slab.misfit, pair))))

    def _lightened(self, scan: CtScan) -> CtScan:
        scan = scan.every(self._keep_every) if self._keep_every > 1 else scan
        return lower_dose(scan, CtSlabs(scan).noise, self._dose, np.random.default_rng(0)) if self._dose < 1 else scan

    def _solve(self, method: MethodWith[Any, Patchwise], bins: Bins, network: nn.Module) -> Tensor:
        return torch.stack([method(slab, network, self._patchwise) for slab in bins])

    def _add_maps(self, result: Reconstruction, scan: CtScan, deviations: list[float]) -> None:
        """`deviations` are those of each energy's noise, in 1/mm."""


def _evidence(images: Tensor, pulls: Tensor, scales: Tensor) -> Evidence:
    """From those of each energy, which `CtSlabs.map` has multiplied by their `scales`."""
    if len(scales) == 1:  # A large scan has no memory for copies.
        return Evidence(images[0], *pulls[:, 0].div_(scales).div_(scales))
    # A lesion is taken to change each energy by the same share of the object's bulk.
    shares = (1 / scales)[None]
    x, pull, draw = (piecewise(lambda few: torch.tensordot(shares, few, 1), each)[0] for each in (images, *pulls))
    return Evidence(x.div_(len(scales)), pull, draw)
