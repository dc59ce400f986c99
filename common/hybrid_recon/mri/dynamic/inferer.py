"""The inferer for dynamic MRI."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from monai.inferers import Inferer
from torch import nn

from hybrid_recon.core.protocols import MethodWith, Progress, ScanInferer, Tally, settings_of
from hybrid_recon.core.residual import Residual, inner
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE, ghost_energy
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.dynamic.problem import FactorProblem
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.settings import as_count


@dataclass
class Monitor:
    """Where a method tells how far it is, and what it found."""

    progress: Progress = lambda done, total: None
    diagnostics: dict[str, Any] = field(default_factory=dict)


class SubspaceInferer(ScanInferer[DynamicScan], Inferer):
    """Applies `method(problem, network, monitor) -> U` to a scan. The image is the series |UΦ|.

    Args:
        rank: in place of the scan's own.
    """

    kinds = ("mri_dynamic",)

    def __init__(
        self, method: MethodWith[FactorProblem, Monitor], rank: int | None = None, virtual_coils: int = 8
    ) -> None:
        self._method, self._rank = method, None if rank is None else as_count("rank", rank)
        self._coils = as_count("virtual_coils", virtual_coils)

    def settings(self) -> dict[str, Any]:
        own = {"rank": self._rank or "the scan's own", "virtual_coils": self._coils}
        return {**settings_of(self._method), **own}

    def adopt(self, scan: Scan) -> Scan:
        """A Cartesian scan of several frames is a dynamic one too."""
        return DynamicScan.from_cartesian(scan) if isinstance(scan, CartesianScan) and len(scan.kspace) > 1 else scan

    @torch.no_grad()
    def __call__(self, scan: DynamicScan, network: nn.Module, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        scan, problem = self._problem(scan, network)
        monitor = Monitor() if progress is None else Monitor(progress)
        u = self._method(problem, network, monitor)
        misfit, tally = problem.data - problem.operator(u), Residual()
        tally.add(misfit, problem.data, problem.noise**2 * misfit.numel())
        monitor.diagnostics |= tally.figures() | {"rank": len(u)}
        spatial, plain, residual = (
            resize_centred(factor.cpu() * problem.gain, scan.grid.shape[::-1])
            for factor in (u, problem.zero_filled, problem.compensated.H(misfit))
        )
        series = torch.empty(scan.frames, *spatial.shape[1:])
        folded = resize_centred(problem.folded, scan.grid.shape[::-1])
        for frame, weights, brightness in zip(series, scan.basis.T, scan.brightness.abs(), strict=True):
            torch.hypot(torch.tensordot(weights, spatial, 1).abs(), brightness * folded, out=frame)
        ghost = ghost_energy(folded.permute(2, 0, 1)) * float(scan.brightness.norm()) ** 2
        monitor.diagnostics["ghost_share"] = (ghost / (inner(series, series) or 1)) ** 0.5
        # One volume stands for all frames of these two, so that memory holds the series only once.
        plain, residual = (
            (part.abs().square().sum(0) / scan.frames).sqrt().expand_as(series) for part in (plain, residual)
        )
        return Reconstruction(
            series,
            scan.grid,
            plain,
            residual,
            monitor.diagnostics,
            [*scan.warnings, *problem.warnings],
            frame_seconds=scan.frame_seconds,
            factors={"spatial": spatial, "temporal": scan.basis},
        )

    @torch.no_grad()
    def forecast(
        self, scan: DynamicScan, network: nn.Module, baseline: MethodWith[FactorProblem, Monitor], tally: Tally
    ) -> None:
        """Withholds readouts other than the navigators."""
        rest, withheld = self._problem(scan, network)[1].split(WITHHELD_SHARE)
        factors = (method(rest, network, Monitor()) for method in (self._method, baseline))
        tally.add(withheld.data, *(withheld.data - withheld.operator(u) for u in factors))

    def _problem(self, scan: DynamicScan, network: nn.Module) -> tuple[DynamicScan, FactorProblem]:
        scan = scan if self._rank is None else replace(scan, rank=self._rank, warnings=list(scan.warnings))
        return scan, FactorProblem.of(scan, self._coils).to(next(network.parameters()).device)
