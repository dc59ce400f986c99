"""The pictures of the README and the cards: each method beside the plain reconstruction of the same simulated scan."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.formats.files import replacing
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


def _pairs() -> Iterator[tuple[str, tuple[str, Tensor, Tensor, Window]]]:
    # The dynamic example is too coarse to look at.
    scan = DynamicCases(shape=(96, 72, 12), frames=24, acceleration=12)[0].scan
    before, after = (reconstruct(scan, "dip_multitasking", method=name).image[6, 7] for name in ("zero_filled", "dip"))
    for bundle, (title, index, window) in _EXAMPLES.items():
        with tempfile.TemporaryDirectory() as folder:
            result = reconstruct(build(bundle_root(bundle), "example", {})(Path(folder)), bundle)
        yield bundle, (title, result.plain[index], result.image[index], window)
        if bundle == "dcnwpdc":
            yield "dip_multitasking", ("DIP multitasking\ndynamic MRI at 12×", before, after, None)


def draw(path: Path) -> None:
    """The README's at `path`, and each model card's beside that card."""
    pairs = dict(_pairs())
    figure = Figure((2 * len(pairs), 4.4), layout="constrained")
    columns = figure.subplots(2, len(pairs)).T
    for (bundle, (title, plain, image, window)), column in zip(pairs.items(), columns, strict=True):
        card = Figure((7, 3.8), layout="constrained")
        for each in (column, panels := card.subplots(1, 2)):
            _show(each, "gray_r" if "PET" in title else "gray", plain, image, window)
        column[0].set_title(title, fontsize=10)
        for axes, name in zip(panels, ("Physics alone", title.replace("\n", ": ")), strict=True):
            axes.set_title(name, fontsize=10)
        with replacing(bundle_root(bundle) / "docs" / "example.jpg") as own:
            card.savefig(own, dpi=100, pil_kwargs={"quality": 85})
    columns[0][0].set_ylabel("Physics alone")
    columns[0][1].set_ylabel("The method")
    figure.savefig(path, dpi=120, pil_kwargs={"quality": 88})


def _show(panels: Iterable[Axes], colours: str, plain: Tensor, image: Tensor, window: Window) -> None:
    low, high = window or (0, float(np.quantile(image.numpy(), 0.995)))
    for each, axes in zip((plain, image), panels, strict=True):
        axes.imshow(each.numpy(), colours, vmin=low, vmax=high, extent=(0, 1, 0, 1))
        axes.set(xticks=[], yticks=[])
