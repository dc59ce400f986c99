"""What ACS gains by solving related planes together, what that leaks between them, and its worst plane."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.core.fields import coordinates
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.evaluation.metrics import image_metrics, inside_object
from hybrid_recon.formats.dataset import dataset_files, read_volume
from hybrid_recon.mri import EvaluationCases, plain_image, sampling_mask
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.guided.subjects import Subject, read_subjects
from hybrid_recon.mri.simulate.kspace import FullKspace, simulate_planes
from hybrid_recon.operators import fftc
from scripts.benchmarks.timing import Figures
from scripts.results.on_a_split import run_studies

_FRAMES, _PLANES, _MATRIX = 4, 12, (224, 224)
_Scanned = tuple[CartesianScan, Tensor]  # with its true images (plane, y, x)


def _psnrs(images: Tensor, truths: Tensor) -> np.ndarray:
    pairs = zip(images.numpy(), truths.numpy(), strict=True)
    return np.array([image_metrics(own, true, inside_object(true))["psnr"] for own, true in pairs])


def _images(scan: CartesianScan, **options: Any) -> Tensor:
    image = reconstruct(scan, **options).image
    return image.permute(2, 1, 0) if scan.volumetric else image[:, 0]


def _stacked(fulls: list[FullKspace]) -> tuple[Tensor, Tensor]:
    return torch.stack([each.measured for each in fulls]), plain_image(torch.stack([each.truth for each in fulls]))


def _in_frames(images: Tensor, seed: int, drift: float = 0.3, interleaved: bool = False) -> _Scanned:
    """At 4×, each with random lines of its own, or with every fourth line and no centre."""
    rng = np.random.default_rng(seed)
    kspace, truths = _stacked(simulate_planes(images, rng, matrix=_MATRIX, drift=drift))
    masks = torch.stack([sampling_mask(_MATRIX, "random_1d", 4, rng, centre=18) for _ in images])
    if interleaved:
        masks = (torch.arange(_MATRIX[0]) % _FRAMES == torch.arange(_FRAMES)[:, None])[..., None]
    return CartesianScan((kspace * masks[:, None])[:, None]), truths


def _echoes(subject: Subject, share: float) -> Tensor:
    """Each pixel decays from the mean of its T1 and T2 images to half of the latter."""
    t2 = next(volume for name, volume in subject.queries.items() if "t2" in name)[z := int(share * len(subject.guide))]
    times = torch.linspace(0, 1, _FRAMES)[:, None, None]
    return ((subject.guide[z] + t2) / 2) ** (1 - times) * (t2 / 2) ** times


def _volumes(subject: Subject) -> Iterator[_Scanned]:
    """A slab of each contrast, at 8× along both phase-encoding axes. The readout runs from left to right."""
    for seed, volume in enumerate((subject.guide, *subject.queries.values())):
        rng, planes = np.random.default_rng(seed), volume.permute(2, 1, 0)
        first = round((0.35 + 0.1 * seed) * len(planes))
        hybrid, truths = _stacked(simulate_planes(planes[first : first + _PLANES], rng, drift=0.03))
        mask = sampling_mask((truths.shape[1], truths.shape[2]), "random_2d", 8, rng, centre=16)
        yield CartesianScan(fftc(hybrid * mask, (0,)).permute(3, 1, 2, 0)[None].contiguous(), volumetric=True), truths


def _leak(images: Tensor, **options: Any) -> Figures:
    """Of spots of 50%, 3 to 8 mm wide, in the second echo alone: the percentage kept there, and seen in any other."""
    y, x = coordinates(images.shape[1:])
    places = [(0.15 * row, 0.2 * column) for row in (-2, 0, 2) for column in (-1, 0, 1)]
    spots = sum(torch.hypot(y - a, x - b) < (0.013, 0.022, 0.035)[index % 3] for index, (a, b) in enumerate(places))
    spotted = images * (1 + 0.5 * spots * (torch.arange(_FRAMES) == 1)[:, None, None])
    (scan, truths), (changed, changed_truths) = (_in_frames(each, 0) for each in (images, spotted))
    added, found = (changed_truths - truths)[1], _images(changed, **options) - _images(scan, **options)
    shares = 100 * (found * added).sum((1, 2)) / added.square().sum()
    return {"kept": float(shares[1]), "leaked": float(shares[[0, 2, 3]].abs().max())}


def margins(data: Path, split: str = "test", **options: Any) -> Figures:
    """PSNR in dB. `worst` is the least margin of any plane over compressed sensing."""
    subject = read_subjects(data, split, "t1")[0]
    cine = read_volume(next(path for path in dataset_files(data, split, ["mri"]) if "cine" in path.name))
    scans = {
        "volume": list(_volumes(subject)),
        "echoes": [_in_frames(_echoes(subject, share), seed) for seed, share in enumerate((0.35, 0.5, 0.65))],
        "cine": [_in_frames(cine[first : first + _FRAMES], first, 0) for first in (0, 10)],
        "interleaved": [_in_frames(cine[first : first + _FRAMES], first, 0, True) for first in (0, 10)],
    }
    runs: dict[str, Any] = {"together": {}, "alone": {"together": False}, "cs": {"method": "compressed_sensing"}}
    figures: Figures = {}
    for name, own in scans.items():
        scores = {
            run: np.concatenate([_psnrs(_images(scan, **keys, **options), truths) for scan, truths in own])
            for run, keys in runs.items()
        }
        figures |= {f"{name}/{run}": float(values.mean()) for run, values in scores.items()}
        figures |= {f"{name}/worst_{run}": float((scores[run] - scores["cs"]).min()) for run in ("together", "alone")}
    for run in ("together", "alone"):
        figures |= {f"{key}/{run}": each for key, each in _leak(_echoes(subject, 0.5), **runs[run], **options).items()}
    return figures


def worst_plane(data: Path, split: str = "test", **options: Any) -> Figures:
    """The margin over compressed sensing of one slice of each file, simulated or measured, under nine masks."""
    masks = ["random_1d", "uniform_1d", "random_2d"]
    cases = EvaluationCases(data, split, ["mri", "kspace"], 1, masks, [2, 4, 8])
    own, rival = (
        build(bundle_root("acs"), "reconstructor", {"method": each, **options})
        for each in ("acs", "compressed_sensing")
    )
    gains = [(case := cases[index]).score(own)["psnr"] - case.score(rival)["psnr"] for index in range(len(cases))]
    return {"planes": len(gains), "mean": float(np.mean(gains)), "least": min(gains)}


if __name__ == "__main__":
    run_studies(__doc__, margins, worst_plane)
