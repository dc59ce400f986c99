"""The inferer for PET."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from monai.inferers import Inferer
from torch import nn

from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.protocols import Method, Progress, ScanInferer, Tally, settings_of
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE
from hybrid_recon.pet.acquisition import acquisition_of
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.series import frame_times, joined
from hybrid_recon.settings import as_list, as_number


class EmissionInferer(ScanInferer[PetScan], Inferer):
    """Applies `method(emission, network) -> image` to a scan.

    Args:
        seconds, fraction: use only the start of the scan, and then only that share of its counts.
        frames: cuts list mode into frames of so many seconds, or of each of these lengths in turn.
    """

    kinds = ("pet",)

    def __init__(
        self,
        method: Method[Emission],
        seconds: float | None = None,
        fraction: float = 1.0,
        frames: float | Sequence[float] | None = None,
    ) -> None:
        self._method, self._fraction = method, as_number("fraction", fraction, 1e-6, 1)
        self._seconds = None if seconds is None else as_number("seconds", seconds, 1e-3)
        self._frames = [] if frames is None else [as_number("frames", length, 1e-3) for length in as_list(frames)]

    def settings(self) -> dict[str, Any]:
        frames = {"frames": self._frames} if self._frames else {}
        return {**settings_of(self._method), "seconds": self._seconds or "all", "fraction": self._fraction, **frames}

    @torch.no_grad()
    def __call__(self, scan: PetScan, network: nn.Module, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        start = scan if self._seconds is None else scan.first(self._seconds)
        times, results, parts = frame_times(start, self._frames) if self._frames else [], [], []
        for done, frame in enumerate(times or [None], 1):
            part = self._corrected(start if frame is None else start.frame(*frame))
            results.append(self._reconstruct(part, network))
            # Only its facts are kept, since a frame's sinograms are as large as the scan's.
            parts.append(replace(part, counts=scan.counts, efficiency=scan.efficiency, background=scan.background))
            if progress is not None:
                progress(done * scan.grid.shape[2], max(len(times), 1) * scan.grid.shape[2])
        result = joined(results, times, scan.start_s) if len(times) > 1 else results[0]
        if times and (rest := (start.duration_s or 0) - sum(times[-1])) > 0.01 * times[-1][1]:
            result.warnings.append(f"The last {rest:g} s are in no frame.")
        result.acquisition = acquisition_of(parts)
        return result

    def _reconstruct(self, scan: PetScan, network: nn.Module) -> Reconstruction:
        emission = Emission(scan, next(network.parameters()).device)
        x = self._method(emission, network) * emission.seen()
        residual, diagnostics, pulls = emission.assess(x)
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
        if (scatter := scan.scatter) is not None:
            diagnostics |= {"scatter_fraction": scatter.fraction, "scatter_scale": scatter.scale}
        diagnostics |= {name: value for name, value in scan.facts.items() if name == "activity_outside_attenuation"}
        maps = {"suv": image / scan.bq_per_g} if scan.calibrated and scan.bq_per_g else {}
        units = "Bq/mL" if scan.calibrated else ""
        figures = [] if scatter is None else [scatter.figure]
        shown: dict[str, Any] = {"figures": figures, "evidence": Evidence(image, *map(emission.cropped, pulls))}
        return Reconstruction(image, scan.grid, plain, residual, diagnostics, warnings, units, maps, "g/mL", **shown)

    @torch.no_grad()
    def forecast(self, scan: PetScan, network: nn.Module, baseline: Method[Emission], tally: Tally) -> None:
        """Withholds counts by chance, which gives two independent scans of the same activity."""
        scan = self._corrected(scan if self._seconds is None else scan.first(self._seconds))
        rest, images = scan.thinned(1 - WITHHELD_SHARE, seed=1), []
        for method in (self._method, baseline):
            emission = Emission(rest, next(network.parameters()).device)
            images.append(method(emission, network) * emission.seen())
        withheld = scan.with_share(scan.counts - rest.counts, WITHHELD_SHARE)
        for subset in emission.subsets_of(withheld):
            tally.add(subset.counts, *(subset.counts - subset.expected(x) for x in images))

    def _corrected(self, scan: PetScan) -> PetScan:
        """Scatter is estimated from the counts that are kept, as it would be in a shorter scan."""
        return scan.thinned(self._fraction).with_scatter()
