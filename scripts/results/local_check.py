"""How often the local check finds one lesion that an image lacks or has too many, and marks a good scan."""

import itertools
import math
import pkgutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from hybrid_recon import Reconstruction, Scan, check, load_scan, reconstruct
from hybrid_recon.core.lesions import Lesions
from hybrid_recon.core.residual import inner
from hybrid_recon.ct.calibration.noise import estimate_noise
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.mri import CoilNoise
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.pet.scan import PetScan
from scripts.benchmarks.timing import Figures
from scripts.peers.compare_withheld_views import first_slices
from scripts.peers.measured_ct import load_quail
from scripts.results.good_scans import GOOD_SCANS

_PIXELS = (3, 4, 6, 9)  # the lesions' diameters
_DETECTABILITY = (8, 10)
_CHECKING = (
    "evaluation.fidelity.find_spots",
    "ct.low_dose.splitter.ray_pulls",
    "ct.sparse_view.problem.XrayViews.pulls",
    "mri.cartesian.problem.SenseProblem.pulls",
    "mri.dynamic.problem.FactorProblem.pulls",
    "pet.problem.Emission._noise_pull",
)


def measured_scans(bundle: str, data: Path, split: str) -> Iterator[Scan]:
    """Those of `kspace/` stand for `val`, and those of `measured/` for `test`."""
    if bundle == "acs":
        names = ["kspace/iraki-brain-16coil", "kspace/pulseq-ball-16coil"]
        for name in names if split == "val" else ["measured/head-1coil", "measured/brain-8coil"]:
            kspace = torch.from_numpy(np.load(data / f"{name}.npy")).to(torch.complex64)
            kspace = kspace.view(1, 1, -1, *kspace.shape[-2:])
            if kspace.count_nonzero() > 0.6 * kspace.numel():
                kspace = kspace * sampling_mask(
                    (kspace.shape[-2], kspace.shape[-1]), "random_1d", 3, np.random.default_rng(0)
                )
            yield CartesianScan(kspace)
    elif bundle == "pd_unet" and split == "val":
        spokes = torch.from_numpy(np.load(data / "kspace" / "ankara-bottle-4coil-radial.npy"))[None]
        yield RadialScan(spokes, np.arange(256) * 180 / 256, spokes.shape[-1] // 2).every(4)
    elif split == "test" and bundle in ("pd_unet", "deep_ir"):
        yield from (scan.every(8 if bundle == "pd_unet" else 1) for scan in first_slices(data / "measured").values())
    elif split == "test" and bundle == "dir_pcct":
        yield load_quail(data / "measured").every(2)
    elif split == "test" and bundle == "hyper_dpr":
        yield load_scan(data / "measured" / "mmr.l.hdr")


def detectability(scan: Any, image: Tensor, change: Tensor) -> float:
    """The d′ of a known `change` (frame, z, y, x), for an observer who knows the scan's noise. NaN if that is not."""
    signal = scan.with_added(change).data - scan.data
    if isinstance(scan, PetScan):
        variance = (scan.operator(image[0]) + scan.background).clamp_min(1e-6)
        return float((signal.square() / variance).sum().sqrt())
    if isinstance(scan, CtScan):
        noise = scan.noise or [estimate_noise(sinogram) for sinogram in scan.line_integrals]
        variance = torch.stack([own.variance(each) for own, each in zip(noise, scan.line_integrals, strict=True)])
        return float((signal.square() / variance * (1 if scan.measured is None else scan.measured)).sum().sqrt())
    noise = scan.calibration_data()["noise"] if isinstance(scan, CartesianScan) else scan.noise
    if noise is None:
        return math.nan
    return math.sqrt(2 * inner(signal, CoilNoise(noise, 1 if scan.kind == "mri_dynamic" else -3).weigh(signal)))


def _trials(scan: Scan, result: Reconstruction, rng: np.random.Generator) -> Iterator[tuple[str, bool]]:
    """For each lesion: whether it was erased or painted, and whether it was found."""
    grid, image = result.grid, result.image.reshape(-1, *result.grid.shape[::-1])
    tissue = image + 1000 * (result.units == "HU")
    course = tissue.mean((1, 2, 3), keepdim=True) * 0.1
    for count, (fault, sign) in itertools.product(_PIXELS, [("erased", 1), ("painted", -1)]):
        sizes = [count * grid.voxel_mm[0]]
        lesions, change = Lesions.scattered(tissue.mean(0), grid.voxel_mm, sizes, 1, rng), torch.zeros_like(image)
        for share in lesions.shares(image.shape[1:]):
            change += course * share * rng.uniform(*_DETECTABILITY) / detectability(scan, image, course * share)
        if not lesions.balls or change.isnan().any():
            continue
        spots = (check(scan.with_added(change), image) if fault == "erased" else check(scan, image + change))["spots"]
        for ball in lesions.balls:
            place = grid.position_of(ball.voxel(grid))
            reach = ball.diameter_mm / 2 + 2 * grid.voxel_mm[0]
            yield (
                fault,
                any(sign * each["score"] > 0 and math.dist(each["position_mm"], place) < reach for each in spots),
            )


def _time_share(bundle: str, scan: Scan) -> float:
    """What the local check adds to a reconstruction's processor time, in percent. Start-up and files are in neither."""
    reconstructor, spent = build(bundle_root(bundle), "reconstructor", {}).for_kind(scan.kind), list[float]()

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started, value = time.process_time(), function(*arguments)
            spent.append(time.process_time() - started)
            return value

        return call

    with ExitStack() as patches:
        for name in _CHECKING:
            patches.enter_context(
                mock.patch(f"hybrid_recon.{name}", timed(pkgutil.resolve_name(f"hybrid_recon.{name}")))
            )
        timed(reconstructor)(scan)
    return 100 * sum(spent[:-1]) / (spent[-1] - sum(spent[:-1]))


def measure_spots(bundle: str, split: str, data: Path) -> Figures:
    """How many good scans there were and had a mark, and how many lesions there were and were found."""
    counts, rng = Counter[str](), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        sources = {
            "simulated": GOOD_SCANS[bundle](data, split, Path(folder)),
            "measured": measured_scans(bundle, data, split),
        }
        for source, scans in sources.items():
            for scan in scans:
                result = reconstruct(scan, bundle)
                if not counts:
                    percent = _time_share(bundle, scan)
                marks = [spot["score"] for spot in result.fidelity["spots"]]
                counts.update({f"{source}/scans": 1, f"{source}/marked": bool(marks)})
                counts[f"{source}/marked_given"] += bool(check(scan, result.image)["spots"])
                # Without noise every lesion has an infinite d′.
                noisy = source == "simulated" and not (isinstance(scan, CtScan) and scan.noise is None)
                trials = list(_trials(scan, result, rng)) if noisy else []
                for fault, found in trials:
                    counts.update({f"{fault}/lesions": 1, f"{fault}/found": found})
                print(
                    f"  {source} {scan.kind}: marks {marks}, found {[int(found) for _, found in trials]}",
                    flush=True,
                )
    return {**counts, "time_percent": percent}
