"""The README's picture: each method beside the plain reconstruction of the same scan, from the test split."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.workflows.ct_cases import CtCases
from hybrid_recon.workflows.dynamic_cases import DynamicCases
from hybrid_recon.workflows.guided_cases import GuidedCases
from hybrid_recon.workflows.low_dose_cases import LowDoseCases
from hybrid_recon.workflows.mri_cases import EvaluationCases
from hybrid_recon.workflows.pet_cases import PetCases
from hybrid_recon.workflows.spectral_cases import SpectralCases
from results_page.fidelity import as_scan

Pair = tuple[str, Tensor, Tensor, tuple[float, float] | None]  # a title, two images (y, x), and their window


def _pairs(data: Path, folder: Path) -> Iterator[Pair]:
    result = reconstruct(as_scan(EvaluationCases(data, slices_per_file=3)[4], folder), "acs")
    yield "ACS\nMRI at 4×", result.plain[0], result.image[0], None
    result = reconstruct(as_scan(GuidedCases(data, slices_per_file=3)[4], folder), "dcnwpdc", register=False)
    yield "DCNwPDC\nguided MRI at 8×", result.plain[0], result.image[0], None
    scan = DynamicCases(data, abdomens=0)[0].scan
    before, after = (reconstruct(scan, "dip_multitasking", method=name).image[12, 0] for name in ("zero_filled", "dip"))
    yield "DIP multitasking\ndynamic MRI at 10×", before, after, None
    result = reconstruct(CtCases(data, slices_per_file=1, sparsities=8)[1].scan, "pd_unet")
    yield "PD-UNet\nCT from 45 views", result.plain[0], result.image[0], (-1000, 600)
    result = reconstruct(LowDoseCases(data, slices_per_file=5)[1].scan, "deep_ir")
    yield "Deep IR\nCT at 10% dose", result.plain[2], result.image[2], (-300, 400)
    result = reconstruct(SpectralCases(data, slices_per_file=5)[1].scan, "dir_pcct", keep_every=2)
    yield "DIR-PCCT\na bin, half the views", result.plain[1, 2], result.image[1, 2], None
    result = reconstruct(PetCases(data, seconds=[120, 40], lesions_per_size=1, nema=False)[1].scan, "hyper_dpr")
    before, after = (volume[:, :, 17:111].amax(1).flip(0) for volume in (result.plain, result.image))
    yield "HYPER DPR\nPET, a third of the counts", before, after, (0, 8)


def draw(data: Path, path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        pairs = list(_pairs(data, Path(folder)))
    figure = Figure((2 * len(pairs), 4.4), layout="constrained")
    columns = figure.subplots(2, len(pairs)).T
    for (title, *images, window), column in zip(pairs, columns, strict=True):
        low, high = window or (0, float(np.quantile(np.asarray(images[1]), 0.995)))
        for image, axes in zip(images, column, strict=True):
            axes.imshow(image, "gray_r" if "PET" in title else "gray", vmin=low, vmax=high, extent=(0, 1, 0, 1))
            axes.set(xticks=[], yticks=[])
        column[0].set_title(title, fontsize=10)
    columns[0][0].set_ylabel("Physics alone")
    columns[0][1].set_ylabel("The method")
    figure.savefig(path, dpi=120, pil_kwargs={"quality": 88})
