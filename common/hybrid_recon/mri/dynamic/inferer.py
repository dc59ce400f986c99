"""The inferer for dynamic MRI."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from monai.inferers import Inferer
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from hybrid_recon.core.evidence import Evidence, WhiteNoise
from hybrid_recon.core.protocols import MethodWith, Progress, ScanInferer, Tally, settings_of
from hybrid_recon.core.residual import Residual, inner
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE, ghost_energy
from hybrid_recon.mri.calibration.phase import reference_coil
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.dynamic.problem import FactorProblem
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.dynamic.stack import DynamicStack, as_dynamic
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.settings import as_count, as_flag

Series = DynamicScan | DynamicStack


@dataclass
class Monitor:
    """Where a method tells how far it is, and what it found."""

    progress: Progress = lambda done, total: None
    diagnostics: dict[str, Any] = field(default_factory=dict)


class SubspaceInferer(ScanInferer[Series], Inferer):
    """Applies `method(problem, network, monitor) -> U` to a scan, or to each of its slices. The image is |UΦ|.

    Args:
        rank: in place of the scan's own.
        complex: also keeps the phase of UΦ.
    """

    kinds = ("mri_dynamic",)

    def __init__(
        self,
        method: MethodWith[FactorProblem, Monitor],
        rank: int | None = None,
        virtual_coils: int = 8,
        complex: bool | str = False,
    ) -> None:
        self._method, self._rank = method, None if rank is None else as_count("rank", rank)
        self._coils, self._complex = as_count("virtual_coils", virtual_coils), as_flag("complex", complex)

    def settings(self) -> dict[str, Any]:
        own = {"rank": self._rank or "the scan's own", "virtual_coils": self._coils}
        return {**settings_of(self._method), **own} | ({"complex": True} if self._complex else {})

    def adopt(self, scan: Scan) -> Scan:
        """A Cartesian scan of several frames is a dynamic one too."""
        return as_dynamic(scan) if isinstance(scan, CartesianScan) and len(scan.kspace) > 1 else scan

    @torch.no_grad()
    def __call__(self, scan: Series, network: nn.Module, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        parts, tally, results, white = _parts(scan), Residual(), [], WhiteNoise()
        coil = _reference_coil(parts) if self._complex else None
        for number, part in enumerate(parts):

            def report(done: int, total: int, before: int = number) -> None:
                if progress is not None:
                    progress(before * total + done, len(parts) * total)

            results.append(self._solve(part, network, Monitor(report), tally, coil, white))
        result = results[0] if len(results) == 1 else _stacked(results, scan)
        result.diagnostics |= tally.figures()
        return result

    def _solve(
        self,
        scan: DynamicScan,
        network: nn.Module,
        monitor: Monitor,
        tally: Residual,
        coil: Tensor | None,
        white: WhiteNoise,
    ) -> Reconstruction:
        scan, problem = self._problem(scan, network, coil)
        u = self._method(problem, network, monitor)
        misfit = problem.data - problem.operator(u)
        tally.add(misfit, problem.data, problem.noise**2 * misfit.numel())
        gain = problem.gain if problem.coil_phase is None else torch.polar(problem.gain, problem.coil_phase)
        spatial, plain, residual = (
            resize_centred(factor.cpu() * gain, scan.grid.shape[::-1])
            for factor in (u, problem.zero_filled, problem.compensated.H(misfit))
        )
        pulls = (problem.pulls(u, misfit, white).cpu() / problem.gain).nan_to_num_(0, 0, 0)
        evidence = Evidence(spatial.norm(dim=0), *resize_centred(pulls, scan.grid.shape[::-1]))
        series = torch.empty(scan.frames, *spatial.shape[1:])
        phase = torch.empty_like(series) if self._complex else None
        folded = resize_centred(problem.folded, scan.grid.shape[::-1])
        for frame, (weights, brightness) in enumerate(zip(scan.basis.T, scan.brightness.abs(), strict=True)):
            image = torch.tensordot(weights, spatial, 1)
            torch.hypot(image.abs(), brightness * folded, out=series[frame])
            if phase is not None:
                phase[frame] = image.angle()
        ghost = ghost_energy(folded.permute(2, 0, 1)) * float(scan.brightness.norm()) ** 2
        monitor.diagnostics |= {"rank": len(u), "ghost_share": (ghost / (inner(series, series) or 1)) ** 0.5}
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
            acquisition=dict(scan.acquisition),
            frame_times=scan.frame_times,
            phase=phase,
            evidence=evidence,
        )

    @torch.no_grad()
    def forecast(
        self, scan: Series, network: nn.Module, baseline: MethodWith[FactorProblem, Monitor], tally: Tally
    ) -> None:
        """Withholds readouts other than the navigators."""
        for part in _parts(scan):
            rest, withheld = self._problem(part, network)[1].split(WITHHELD_SHARE)
            factors = [method(rest, network, Monitor()) for method in (self._method, baseline)]
            tally.add(withheld.data, *(withheld.data - withheld.operator(u) for u in factors))

    def _problem(
        self, scan: DynamicScan, network: nn.Module, coil: Tensor | None = None
    ) -> tuple[DynamicScan, FactorProblem]:
        scan = scan if self._rank is None else replace(scan, rank=self._rank, warnings=list(scan.warnings))
        return scan, FactorProblem.of(scan, self._coils, coil).to(next(network.parameters()).device)


def _parts(scan: Series) -> list[DynamicScan]:
    return scan.slices if isinstance(scan, DynamicStack) else [scan]


def _reference_coil(parts: list[DynamicScan]) -> Tensor:
    """From the middle sample of every readout, where the signal is."""
    return reference_coil(torch.cat([part.readouts[..., part.readouts.shape[2] // 2] for part in parts]).T)


def _stacked(slices: list[Reconstruction], scan: Scan) -> Reconstruction:
    """Each diagnostic is that of the slice with the most. Φ is (z, rank, frame), with zeros beyond a slice's rank."""
    series = torch.cat([each.image for each in slices], 1)
    spatial, temporal = (pad_sequence([each.factors[name] for each in slices]) for name in ("spatial", "temporal"))
    return replace(
        slices[0],
        image=series,
        grid=scan.grid,
        evidence=Evidence.joined([each.evidence for each in slices], torch.cat),
        plain=torch.cat([each.plain[0] for each in slices]).expand_as(series),
        residual=torch.cat([each.residual[0] for each in slices]).expand_as(series),
        diagnostics={name: max(each.diagnostics[name] for each in slices) for name in slices[0].diagnostics},
        warnings=list(dict.fromkeys(warning for each in slices for warning in each.warnings)),
        factors={"spatial": spatial.squeeze(2), "temporal": temporal.transpose(0, 1)},
        phase=None
        if slices[0].phase is None
        else torch.cat([each.phase for each in slices if each.phase is not None], 1),
    )
