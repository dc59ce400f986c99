"""A dynamic MRI scan, as the spatial factor of its volume or of each of its slices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.method import note
from hybrid_recon.core.residual import Fit, Place, Residual, inner
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.core.splitter import Images, Outcome, Parts, Splitter
from hybrid_recon.evaluation.fidelity import ghost_energy
from hybrid_recon.mri.calibration.phase import reference_coil
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.dynamic.frames import LowRank, LowRankFrames
from hybrid_recon.mri.dynamic.problem import FactorProblem
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.dynamic.stack import DynamicStack, as_dynamic
from hybrid_recon.mri.dynamic.traced import TracedSeries, TracedSlice
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.trajectory.conversions import of_spokes
from hybrid_recon.mri.trajectory.scan import TrajectoryScan
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.settings import as_count, as_flag

Series = DynamicScan | DynamicStack | TracedSeries


class _Part(NamedTuple):
    scan: DynamicScan | TracedSlice
    first_slice: int
    coil: Tensor | None  # whose phase the image gets


@dataclass(frozen=True)
class _Solved(Outcome):
    """Its image is the series. One volume stands for all frames of the other four, so memory holds just one series."""

    spatial: Tensor
    phase: Tensor | None
    direct: LowRank


class Factors(Splitter[Series, _Part]):
    """Each problem is a `FactorProblem` for U, and the image is |UΦ|.

    Args:
        rank: in place of the scan's own.
        complex: also keeps the phase of UΦ.
        readouts_per_frame: cuts one long run of spokes or spirals into frames.
    """

    kind = "mri_dynamic"

    def __init__(
        self,
        rank: int | None = None,
        virtual_coils: int = 8,
        complex: bool | str = False,
        readouts_per_frame: int | None = None,
    ) -> None:
        self._per_frame = None if readouts_per_frame is None else as_count("readouts_per_frame", readouts_per_frame)
        self._rank = None if rank is None else as_count("rank", rank)
        self._coils, self._complex = as_count("virtual_coils", virtual_coils), as_flag("complex", complex)

    def settings(self) -> dict[str, Any]:
        own = {"rank": self._rank or "the scan's own", "virtual_coils": self._coils}
        own |= {"readouts_per_frame": self._per_frame} if self._per_frame else {}
        return own | ({"complex": True} if self._complex else {})

    def adopt(self, scan: Scan) -> Scan:
        """Any MR scan of several frames is a dynamic one too."""
        if isinstance(scan, RadialScan | TrajectoryScan):
            return TracedSeries(of_spokes(scan, alike=True) if isinstance(scan, RadialScan) else scan, self._per_frame)
        return as_dynamic(scan) if isinstance(scan, CartesianScan) and len(scan.kspace) > 1 else scan

    def split(self, scan: Series) -> Parts[_Part]:
        scans: Sequence[DynamicScan | TracedSlice] = [scan] if isinstance(scan, DynamicScan) else scan.slices
        coil = None
        if self._rank is not None:
            scans = [replace(each, rank=self._rank, warnings=list(each.warnings)) for each in scans]
        if self._complex:  # The middle sample of a readout has its signal.
            coil = reference_coil(torch.cat([each.readouts[..., each.readouts.shape[2] // 2] for each in scans]).T)
        return Parts([_Part(each, z, coil) for z, each in enumerate(scans)], len(scans), scans[0].readouts.numel())

    def pose(self, part: _Part) -> FactorProblem:
        if isinstance(part.scan, TracedSlice):
            return part.scan.problem(part.coil)
        return FactorProblem.of(part.scan, self._coils, part.coil)

    def assess(self, part: _Part, problem: FactorProblem, x: Tensor, draws: torch.Generator) -> _Solved:
        scan, misfit, shape = part.scan, problem.misfit(x), part.scan.grid.shape[::-1]
        gain = problem.gain if problem.coil_phase is None else torch.polar(problem.gain, problem.coil_phase)
        factors = x, problem.start, problem.compensated.H(misfit)
        spatial, plain, residual = (resize_centred(factor.cpu() * gain, shape) for factor in factors)
        pulls = resize_centred((problem.pulls(x, misfit, draws).cpu() / problem.gain).nan_to_num_(0, 0, 0), shape)
        series, folded = torch.empty(scan.frames, *shape), resize_centred(problem.folded, shape)
        phase, fits = torch.empty_like(series) if self._complex else None, []
        solved, direct = (LowRank(each, scan.basis, folded, scan.brightness) for each in (spatial, plain))
        for frame in range(scan.frames):
            series[frame] = solved.magnitude(frame)
            if phase is not None:
                phase[frame] = solved.signal(frame).angle()
            own, data = (each[scan.lines[:, 0] == frame] for each in (misfit, problem.data))
            place = Place.of(part.first_slice, part.first_slice + shape[0] - 1, frame)
            fits.append(Fit(place, Residual.of(own, data, problem.noise.deviation**2 * own.numel())))
        ghost = ghost_energy(folded.permute(2, 0, 1)) * float(scan.brightness.norm()) ** 2
        note(*scan.warnings, *problem.warnings, rank=len(x), ghost_share=(ghost / (inner(series, series) or 1)) ** 0.5)
        plain, residual = ((each.abs().square().sum(0) / scan.frames).sqrt() for each in (plain, residual))
        return _Solved(Images(series, plain, residual, *pulls), fits, spatial, phase, direct)

    def join(self, scan: Series, solved: Iterator[tuple[_Part, _Solved]]) -> Reconstruction:
        """Of several slices Φ is (z, rank, frame), with zeros beyond a slice's rank."""
        parts, outcomes = zip(*solved, strict=True)
        series, plain, residual, *pulls = map(_along_z, zip(*(each.images for each in outcomes), strict=True))
        spatial, temporal = outcomes[0].spatial, parts[0].scan.basis
        if len(parts) > 1:
            spatial = pad_sequence([each.spatial for each in outcomes]).squeeze(2)
            temporal = pad_sequence([each.scan.basis for each in parts], batch_first=True)
        return Reconstruction(
            series,
            scan.grid,
            plain.expand_as(series),
            residual.expand_as(series),
            frame_seconds=parts[0].scan.frame_seconds,
            factors={"spatial": spatial, "temporal": temporal},
            phase=_along_z(tuple(each.phase for each in outcomes)) if self._complex else None,
            plain_frames=LowRankFrames([each.direct for each in outcomes]),
            evidence=Evidence(spatial.norm(dim=0), *pulls),
        )


def _along_z(volumes: tuple[Tensor, ...]) -> Tensor:
    return torch.cat(volumes, -3) if len(volumes) > 1 else volumes[0]
