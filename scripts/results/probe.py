"""How well the probe's virtual lesions stand for lesions in the object itself, which is scanned on a finer grid."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon import Scan, reconstruct
from hybrid_recon.core.lesions import Lesions
from hybrid_recon.ct.low_dose.eval_data import LowDoseCases
from hybrid_recon.ct.sparse_view.eval_data import CtCases
from hybrid_recon.ct.spectral.eval_data import SpectralCases
from hybrid_recon.mri.cartesian.eval_data import Case, EvaluationCases
from hybrid_recon.mri.dynamic.eval_data import DynamicCases
from hybrid_recon.mri.guided.eval_data import GuidedCases
from hybrid_recon.pet.eval_data import PetCases
from scripts.benchmarks.timing import Figures
from scripts.results.good_scans import as_scan

_PIXELS = (3, 5, 8)  # the lesions' diameters
# For each bundle: its cases, and by what share a lesion is brighter than its tissue.
_CASES: dict[str, tuple[Callable[[Path], Any], float]] = {
    "acs": (lambda data: EvaluationCases(data, slices_per_file=1), 0.3),
    "dcnwpdc": (lambda data: GuidedCases(data, slices_per_file=1, accelerations=8), 0.3),
    "dip_multitasking": (lambda _: DynamicCases(None, shape=(32, 32, 12), frames=24, acceleration=8), 0.3),
    "pd_unet": (lambda data: CtCases(data, slices_per_file=1, sparsities=8, photons=1e5, needle=False), 0.1),
    "deep_ir": (lambda data: LowDoseCases(data, photons=3e4, slices_per_file=4, side=176, views=240), 0.1),
    "dir_pcct": (lambda data: SpectralCases(data, slices_per_file=2, beam="fan", side=96, views=120), 0.1),
    "hyper_dpr": (lambda data: PetCases(data, seconds=[40], nema=False), 2.0),
}


def _with_lesion(cases: Any, lesions: Lesions, folder: Path) -> tuple[Scan, Tensor]:
    """The scan, with the same noise, and the change of its true image."""
    case = cases[0]
    if not isinstance(cases, PetCases):
        twin = cases.case(0, lesions)
        return as_scan(twin, folder) if isinstance(twin, Case) else twin.scan, twin.truth - case.truth
    (nx, ny, nz), (dx, dy, dz) = case.scan.geometry.image_shape, case.scan.geometry.voxel_mm
    finer = replace(case.scan.geometry, image_shape=(2 * nx, 2 * ny, nz), voxel_mm=(dx / 2, dy / 2, dz))
    truth = case.truth.repeat_interleave(2, 1).repeat_interleave(2, 2)
    change = lesions(truth) - truth
    counts = replace(case.scan, geometry=finer).operator(change).clamp_min(0)
    extra = torch.poisson(counts, torch.Generator().manual_seed(0))
    return replace(case.scan, counts=case.scan.counts + extra), avg_pool2d(change, 2)


def _pairs(bundle: str, data: Path, folder: Path) -> Iterator[tuple[float, float]]:
    """The share that shows of a real lesion, and of a virtual one like it."""
    make, contrast = _CASES[bundle]
    case, rng = (cases := make(data))[0], np.random.default_rng(0)
    scan = as_scan(case, folder) if isinstance(case, Case) else case.scan
    shape, voxel_mm, before = scan.grid.shape[::-1], scan.grid.voxel_mm, reconstruct(scan, bundle)
    tissue = case.truth.reshape(-1, *shape).mean(0) + 1000 * (before.units == "HU")
    for size in _PIXELS:
        lesions = Lesions.scattered(tissue, voxel_mm, [size * voxel_mm[0]], contrast, rng)
        for ball, share in zip(lesions.balls, lesions.shares(shape), strict=True):
            twin, change = _with_lesion(cases, lesions, folder)
            shown, change = (
                each.reshape(-1, *shape) for each in (reconstruct(twin, bundle).image - before.image, change)
            )
            place = scan.grid.position_of(ball.voxel(scan.grid))
            height = float((change.mean(0) * share).sum() / share.square().sum())
            options = {"probe_at": place.tolist(), "probe_mm": ball.diameter_mm, "probe_contrast": height}
            quick = {"baseline": "zero_filled"} if bundle == "dip_multitasking" else {}
            probe = reconstruct(scan, bundle, **options, **quick).probe
            assert probe is not None
            yield lesions.recovered(shown, change)[0], probe["lesions"][0]["kept"]


def agreement(bundle: str, data: Path) -> Figures:
    """In percent of the contrast: the mean that shows of the real lesions, and the probe's mean and largest error."""
    with tempfile.TemporaryDirectory() as folder:
        real, virtual = 100 * np.array(list(_pairs(bundle, data, Path(folder)))).T
    errors = np.abs(virtual - real)
    print(f"  real {real.round()}, virtual {virtual.round()}")
    return {"lesions": len(real), "real": real.mean(), "error": errors.mean(), "worst": errors.max()}
