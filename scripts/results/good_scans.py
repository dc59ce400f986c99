"""Scans with nothing wrong, of several samplings, coils and doses, for each bundle."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Scan
from hybrid_recon.ct.low_dose.eval_data import LowDoseCases
from hybrid_recon.ct.sparse_view.eval_data import CtCases
from hybrid_recon.ct.spectral.eval_data import SpectralCases
from hybrid_recon.mri.cartesian.eval_data import Case, EvaluationCases
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.dynamic.eval_data import DynamicCases
from hybrid_recon.mri.guided.eval_data import GuidedCases
from hybrid_recon.mri.radial.eval_data import RadialCases
from hybrid_recon.pet.eval_data import PetCases

Scans = Iterator[Scan]


def as_scan(case: Case, folder: Path) -> CartesianScan:
    grid = ImageGrid.centred((*case.mask.shape[::-1], 1), case.voxel_mm)
    scan = CartesianScan((case.full.measured * case.mask)[None, None], grid=grid, noise=case.full.noise)
    if case.guide is not None:
        np.save(folder / "guide.npy", case.guide[None].numpy())
        scan.guide_file = folder / "guide.npy", None
    return scan


def _acs(data: Path, split: str, folder: Path) -> Scans:
    settings = ("random_1d", 4, 8), ("uniform_1d", 3, 12), ("random_2d", 8, 8), ("random_1d", 2, 1), ("random_1d", 8, 4)
    for index, (mask, rate, coils) in enumerate(settings):
        cases = EvaluationCases(data, split, slices_per_file=2, masks=mask, accelerations=rate, coils=coils)
        yield as_scan(cases[index], folder)


def _dcnwpdc(data: Path, split: str, folder: Path) -> Scans:
    for index, (rate, coils, phase) in enumerate([(8, 1, 0), (4, 8, 1), (12, 1, 1), (8, 4, 1), (4, 1, 1)]):
        cases = GuidedCases(data, split, slices_per_file=3, accelerations=rate, coils=coils, phases=phase)
        yield as_scan(cases[index], folder)


def _pd_unet(data: Path, split: str, folder: Path) -> Scans:
    for index, (sparsity, photons) in enumerate([(16, None), (4, 1e5), (8, 1e4), (16, 1e6)]):
        yield CtCases(data, split, slices_per_file=2, sparsities=sparsity, photons=photons)[index].scan
    for index, (sparsity, coils) in enumerate([(16, 4), (8, 1), (8, 4)]):
        cases = RadialCases(data, split, slices_per_file=1, sparsities=sparsity, coils=coils, angles="golden", side=160)
        yield cases[index].scan


def _deep_ir(data: Path, split: str, folder: Path) -> Scans:
    for index, (beam, photons) in enumerate([("fan", 1e4), ("cone", 1e5), ("cone", 5e3), ("fan", 3e5), ("fan", 3e4)]):
        yield LowDoseCases(data, split, photons=photons, slices_per_file=2, beam=beam, side=176, views=240)[
            index % 2
        ].scan


def _dir_pcct(data: Path, split: str, folder: Path) -> Scans:
    for index, (beam, photons) in enumerate([("cone", 2e4), ("fan", 1e5), ("fan", 5e3), ("cone", 5e4)]):
        cases = SpectralCases(data, split, photons=photons, slices_per_file=2, beam=beam, side=96, views=120)
        yield cases[index % 2].scan


def _hyper_dpr(data: Path, split: str, folder: Path) -> Scans:
    for seed, (counts, tof) in enumerate([(130_000, 0), (400_000, 0), (60_000, 0), (130_000, 600)]):
        cases = PetCases(data, split, seconds=[40], counts_per_plane=counts, tof_fwhm_ps=tof, seed=seed)
        yield cases[-1 % len(cases) if tof else seed % (len(cases) - 1)].scan


def _dip_multitasking(data: Path, split: str, folder: Path) -> Scans:
    for seed, (rate, snr) in enumerate([(8, 20), (12, 40), (6, 10)]):
        yield DynamicCases(None, split, shape=(24, 32, 12), frames=24, acceleration=rate, snr=snr, seed=seed)[0].scan


GOOD_SCANS: dict[str, Callable[[Path, str, Path], Scans]] = {
    scans.__name__[1:]: scans
    for scans in (_acs, _dcnwpdc, _deep_ir, _dip_multitasking, _dir_pcct, _hyper_dpr, _pd_unet)
}
