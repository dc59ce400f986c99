"""The inferer for PET."""

from collections.abc import Callable
from typing import Any

import torch
from monai.inferers import Inferer
from torch import Tensor, nn

from hybrid_recon.scans import Reconstruction
from hybrid_recon.scans.emission import Emission
from hybrid_recon.scans.pet import PetScan
from hybrid_recon.settings import as_number


class EmissionInferer(Inferer):
    """Applies `method(emission, network) -> image` to a scan.

    Args:
        seconds, fraction: use only the start of the scan, and then only that share of its counts.
    """

    kinds = ("pet",)

    def __init__(
        self, method: Callable[[Emission, Any], Tensor], seconds: float | None = None, fraction: float = 1.0
    ) -> None:
        self._method, self._fraction = method, as_number("fraction", fraction, 1e-6, 1)
        self._seconds = None if seconds is None else as_number("seconds", seconds, 1e-3)

    def settings(self) -> dict[str, Any]:
        return {**getattr(self._method, "keywords", {}), "seconds": self._seconds or "all", "fraction": self._fraction}

    @torch.no_grad()
    def __call__(  # type: ignore[override]
        self, scan: PetScan, network: nn.Module, progress: Callable[[int, int], None] | None = None
    ) -> Reconstruction:
        scan = (scan if self._seconds is None else scan.first(self._seconds)).thinned(self._fraction)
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
