"""What a guide is worth: DCNwPDC beside ACS, with the right guide, with none, and with another person's."""

import itertools
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon import ImageGrid, reconstruct
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.mri import GuidedCases, plain_image, sampling_mask
from hybrid_recon.mri.cartesian.eval_data import Case
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.simulate.kspace import FullKspace
from scripts.benchmarks.timing import Figures
from scripts.results.on_a_split import run_studies

_SIMULATED = {"real": (1, 0), "one_coil": (1, 1), "eight_coils": (8, 1)}  # coils and phase
_LOW_FIELD_MM, _SHARED_LINES, _MASKS = (2, 2, 10), slice(35, 161), 4


def _guide(patient: Path) -> Tensor:
    """The gradient echo (slice, y, x), on the grid of the other contrasts."""
    return plain_image(torch.from_numpy(np.load(patient)["gre"][:, None, _SHARED_LINES]))


def _low_field(patient: Path) -> Iterator[list[Case]]:
    """The slices of each other contrast at 4×, under several masks."""
    for contrast, seed in itertools.product(("fse", "flair"), range(_MASKS)):
        kspace = torch.from_numpy(np.load(patient)[contrast][:, None]).to(torch.complex64)
        mask = sampling_mask((kspace.shape[2], kspace.shape[3]), "random_1d", 4, np.random.default_rng(seed))
        yield [
            Case("", {}, FullKspace(own, own), mask, guide) for own, guide in zip(kspace, _guide(patient), strict=True)
        ]


def _as_a_scan(cases: list[Case], guide: Tensor, **options: Any) -> list[float]:
    """The PSNR of each slice when the bundle is run on them all, which registers the guide."""
    kspace = torch.stack([case.full.measured * case.mask for case in cases])
    scan = CartesianScan(kspace[None], grid=ImageGrid.centred(guide.shape[::-1], _LOW_FIELD_MM))
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "guide.npy"), guide.numpy())
        images = reconstruct(scan, "dcnwpdc", guide=path, **options).image
    return [case.metrics(image.T)["psnr"] for case, image in zip(cases, images, strict=True)]


def over_acs(data: Path, split: str = "test", **options: Any) -> Figures:
    """PSNR in dB, named `scans/run`. The stranger is a subject of another split."""
    acs, own = build(bundle_root("acs"), "reconstructor", {}), build(bundle_root("dcnwpdc"), "reconstructor", options)
    other, scores = "val" if split == "test" else "test", defaultdict(list)

    def add(name: str, case: Case, **guides: Tensor | None) -> None:
        scores[f"{name}/acs"].append(case.score(acs)["psnr"])
        for run, guide in {"blank": 0 * case.truth, **guides}.items():
            scores[f"{name}/{run}"].append(replace(case, guide=guide).score(own)["psnr"])

    for name, (coils, phase) in _SIMULATED.items():
        cases, strangers = (GuidedCases(data, each, coils=coils, phases=phase) for each in (split, other))
        for index in range(len(cases)):
            add(name, case := cases[index], guided=case.guide, stranger=strangers[index].guide)
    stranger = _guide(data / "lowfield" / f"{other}.npz")
    for slices in _low_field(patient := data / "lowfield" / f"{split}.npz"):
        for case in slices:
            add("low_field", case, unregistered=case.guide)
        scores["low_field/guided"] += _as_a_scan(slices, _guide(patient), **options)
        scores["low_field/stranger"] += _as_a_scan(slices, stranger, **options)
    return {name: float(np.mean(values)) for name, values in scores.items()}


if __name__ == "__main__":
    run_studies(__doc__, over_acs)
