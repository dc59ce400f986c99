"""The inferer for PET."""

from typing import Any

import torch
from monai.inferers import Inferer
from torch import nn

from hybrid_recon.core.protocols import Method, Progress, ScanInferer, Tally, settings_of
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.settings import as_number


class EmissionInferer(ScanInferer[PetScan], Inferer):
    """Applies `method(emission, network) -> image` to a scan.

    Args:
        seconds, fraction: use only the start of the scan, and then only that share of its counts.
    """

    kinds = ("pet",)

    def __init__(self, method: Method[Emission], seconds: float | None = None, fraction: float = 1.0) -> None:
        self._method, self._fraction = method, as_number("fraction", fraction, 1e-6, 1)
        self._seconds = None if seconds is None else as_number("seconds", seconds, 1e-3)

    def settings(self) -> dict[str, Any]:
        return {**settings_of(self._method), "seconds": self._seconds or "all", "fraction": self._fraction}

    @torch.no_grad()
    def __call__(self, scan: PetScan, network: nn.Module, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        scan = self._lightened(scan)
        emission = Emission(scan, next(network.parameters()).device)
        x = self._method(emission, network) * emission.seen()
        residual, diagnostics = emission.misfit(x)
        assert emission.first_image is not None
        image, plain, residual = map(emission.cropped, (x, emission.first_image, residual))
        tissue = int((image > 0.1 * image.square().sum() / image.sum()).sum())
        diagnostics |= {
            "prompts": round(scan.prompts),
            "count_noise": (tissue / scan.prompts) ** 0.5 if scan.prompts else 0.0,
            "voxel_size_mm": max(scan.geometry.voxel_mm),
        }
        warnings = [*scan.warnings, *dict.fromkeys(emission.warnings)]
        if not scan.prompts:
            warnings.append("The scan has no counts, so the image is empty.")
        if progress is not None:
            progress(len(image), len(image))
        maps = {"suv": image / scan.bq_per_g} if scan.calibrated and scan.bq_per_g else {}
        units = "Bq/mL" if scan.calibrated else ""
        return Reconstruction(image, scan.grid, plain, residual, diagnostics, warnings, units, maps, "g/mL")

    @torch.no_grad()
    def forecast(self, scan: PetScan, network: nn.Module, baseline: Method[Emission], tally: Tally) -> None:
        """Withholds counts by chance, which gives two independent scans of the same activity."""
        scan = self._lightened(scan)
        rest, images = scan.thinned(1 - WITHHELD_SHARE, seed=1), []
        for method in (self._method, baseline):
            emission = Emission(rest, next(network.parameters()).device)
            images.append(method(emission, network) * emission.seen())
        withheld = scan.with_share(scan.counts - rest.counts, WITHHELD_SHARE)
        for subset in emission.subsets_of(withheld):
            tally.add(subset.counts, *(subset.counts - subset.expected(x) for x in images))

    def _lightened(self, scan: PetScan) -> PetScan:
        return (scan if self._seconds is None else scan.first(self._seconds)).thinned(self._fraction)
