"""Deep IR and PD-UNet on three measured scans, judged by views that they were not given.

A withheld view's misfit is mostly its own noise. Its product with the next view's misfit leaves that out, and keeps the
error that the two share. The `floor` is what MBIR leaves when it is given all views, which no image explains.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.image import imsave
from torch import Tensor

from hybrid_recon import load_scan, reconstruct
from hybrid_recon.ct.scan import CtScan
from scripts.benchmarks.timing import Figures
from scripts.peers.bart import best_weight
from scripts.peers.measured_ct import compare_from_command_line, load_neutron, load_quail

# For each bundle: one of how many views it is given, and its classical baseline with a first guess of the weight.
_TRIALS = {"deep_ir": (3, "mbir", 1.0), "pd_unet": (8, "tv", 0.02)}


def first_slices(measured: Path) -> dict[str, CtScan]:
    """Of the first row and the first spectrum."""
    scans = {
        "quail": load_quail(measured),
        "tooth": load_scan(measured / "tooth.h5"),
        "neutron": load_neutron(measured),
    }
    slices = {}
    for name, scan in scans.items():
        assert isinstance(scan, CtScan)
        geometry = replace(scan.geometry, image_shape=(*scan.geometry.image_shape[:2], 1))
        sound = None if scan.measured is None else scan.measured[:1, :, :1]
        slices[name] = CtScan(scan.line_integrals[:1, :, :1], geometry, sound)
    return slices


def shared_error(scan: CtScan, image: Tensor, step: int) -> float:
    """In percent of the line integrals, for an image from every `step`th view."""
    predicted = scan.operator(image)
    misfit = scan.data - (scan.crosstalk.spread(predicted) if scan.crosstalk else predicted)
    misfit = misfit if scan.measured is None else misfit * scan.measured[0]
    firsts = [view for view in range(len(misfit) - 1) if view % step and (view + 1) % step]
    return 100 * float(((misfit[:-1] * misfit[1:])[firsts].mean() / scan.data.square().mean()).sqrt())


def _trial(scan: CtScan, bundle: str) -> tuple[Figures, Tensor]:
    """And the images of FBP from all views, of the baseline at its best weight, and of the network, side by side."""
    step, baseline, guess = _TRIALS[bundle]
    run = partial(reconstruct, scan, bundle, keep_every=step)
    images: dict[Any, Tensor] = {bundle: run().image}

    def score(weight: float) -> float:
        images[weight] = run(method=baseline, **{f"{baseline}_weight": weight}).image
        return -shared_error(scan, images[weight], step)

    best, weight = best_weight(score, guess)
    own = shared_error(scan, images[bundle], step)
    row = torch.cat([reconstruct(scan, bundle, method="fbp").image[0], images[weight][0], images[bundle][0]], 1)
    floor = shared_error(scan, reconstruct(scan, "deep_ir", method="mbir").image, step)
    return {"own": own, "baseline": -best, "weight": weight, "ratio": own / -best, "floor": floor / -best}, row


def measured(data: Path, pictures: Path | None = None) -> Figures:
    figures: Figures = {}
    for name, scan in first_slices(data / "measured").items():
        rows = []
        for bundle in _TRIALS:
            found, row = _trial(scan, bundle)
            figures |= {f"{name}/{bundle}/{key}": value for key, value in found.items()}
            rows.append(row)
        if pictures:
            pictures.mkdir(parents=True, exist_ok=True)
            sheet = torch.cat(rows).numpy()
            imsave(pictures / f"{name}.png", sheet, vmin=0, vmax=float(np.quantile(sheet, 0.999)), cmap="gray")
    return figures


if __name__ == "__main__":
    compare_from_command_line(__doc__, measured)
