"""The README's picture: each method beside the plain reconstruction of the same simulated scan."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.mri.dynamic.eval_data import DynamicCases

Window = tuple[float, float] | None

# For each bundle's example: its title, the slice to show, and its window.
_EXAMPLES: dict[str, tuple[str, tuple[int, ...], Window]] = {
    "acs": ("ACS\nMRI at 4×", (0,), None),
    "dcnwpdc": ("DCNwPDC\nguided MRI at 6×", (0,), None),
    "pd_unet": ("PD-UNet\nCT from 45 views", (0,), (-400, 600)),
    "deep_ir": ("Deep IR\nCT at 10% dose", (2,), (-150, 250)),
    "dir_pcct": ("DIR-PCCT\none bin, 90 views", (1, 3), None),
    "hyper_dpr": ("HYPER DPR\nPET from few counts", (8,), None),
}


def _pairs() -> Iterator[tuple[str, Tensor, Tensor, Window]]:
    # The dynamic example is too coarse to look at.
    scan = DynamicCases(shape=(96, 72, 12), frames=24, acceleration=12)[0].scan
    before, after = (reconstruct(scan, "dip_multitasking", method=name).image[6, 7] for name in ("zero_filled", "dip"))
    for bundle, (title, index, window) in _EXAMPLES.items():
        with tempfile.TemporaryDirectory() as folder:
            result = reconstruct(build(bundle_root(bundle), "example", {})(Path(folder)), bundle)
        yield title, result.plain[index], result.image[index], window
        if bundle == "dcnwpdc":
            yield "DIP multitasking\ndynamic MRI at 12×", before, after, None


def draw(path: Path) -> None:
    pairs = list(_pairs())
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
