"""From every 8th view of two measured scans, how close PD-UNet and TV come to the FBP of all views."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.image import imsave

from hybrid_recon import load_scan, reconstruct
from hybrid_recon.ct.scan import CtScan
from scripts.benchmarks.timing import Figures
from scripts.peers.measured_ct import compare_from_command_line, load_quail

_TV_WEIGHTS = {"tooth": (0.009, 0.014, 0.022), "quail": (0.05, 0.075, 0.11)}  # about the best for each


def first_slices(measured: Path) -> dict[str, CtScan]:
    """The tooth's first row, and the quail's first spectrum."""
    scans = {"tooth": load_scan(measured / "tooth.h5"), "quail": load_quail(measured)}
    slices = {}
    for name, scan in scans.items():
        assert isinstance(scan, CtScan)
        geometry = replace(scan.geometry, image_shape=(*scan.grid.shape[:2], 1))
        slices[name] = CtScan(scan.line_integrals[:1, :, :1], geometry)
    return slices


def measured(data: Path, pictures: Path | None = None) -> Figures:
    """The relative distances, in percent."""
    figures: Figures = {}
    for name, scan in first_slices(data / "measured").items():
        runs: dict[str, dict[str, Any]] = {key: {"method": key} for key in ("fbp", "pd_unet", "pd_unet_consistent")}
        runs |= {f"tv {weight:g}": {"method": "tv", "tv_weight": weight} for weight in _TV_WEIGHTS[name]}
        reference = reconstruct(scan, "pd_unet", method="fbp").image[0]
        axis = torch.linspace(-1, 1, len(reference))
        seen = torch.hypot(axis[:, None], axis) < 0.9  # FBP is wrong where some views do not reach.
        images = {run: reconstruct(scan, "pd_unet", keep_every=8, **keys).image[0] for run, keys in runs.items()}
        errors = {
            run: float((image - reference)[seen].norm() / reference[seen].norm()) for run, image in images.items()
        }
        best_tv = min((run for run in runs if run.startswith("tv")), key=errors.__getitem__)
        figures |= {f"{name}/{run}": 100 * error for run, error in (errors | {"tv": errors[best_tv]}).items()}
        if pictures:
            pictures.mkdir(parents=True, exist_ok=True)
            row = torch.cat([reference, images[best_tv], images["pd_unet"]], 1).numpy()
            imsave(pictures / f"{name}.png", row, vmin=0, vmax=float(np.quantile(row, 0.999)), cmap="gray")
    return figures


if __name__ == "__main__":
    compare_from_command_line(__doc__, measured)
