"""What fine-tuning on raw scans gains: on foam, which the weights have never seen, and on anatomy, which they have."""

import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any

import monai.bundle
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon import load_scan, reconstruct
from hybrid_recon.core.fields import coordinates, resample
from hybrid_recon.ct.io.description import describe_geometry
from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM, simulate_counts, simulate_sinogram
from hybrid_recon.ct.sparse_view.eval_data import read_ct_slices
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.formats.dataset import dataset_files, largest
from hybrid_recon.operators import XrayGeometry
from scripts.benchmarks.timing import Figures

SCANNERS = {"pd_unet": (24, 100_000), "deep_ir": (160, 300)}  # views, and photons for each ray
_SIDE, _SCANS, _EPOCHS = 112, 8, 3


def foam(side: int, rng: np.random.Generator) -> Tensor:
    """(y, x): a disc of water, full of round holes that do not touch."""
    y, x = coordinates((side, side))
    image, holes = (torch.hypot(y, x) < 0.85).float(), list[tuple[np.ndarray, float]]()
    for centre in rng.uniform(-0.8, 0.8, (900, 2)):
        room = [0.12, 0.82 - np.hypot(*centre), *(np.hypot(*(centre - other)) - size - 0.02 for other, size in holes)]
        if (radius := min(room)) > 0.025:
            holes.append((centre, radius))
            image *= torch.hypot(y - centre[0], x - centre[1]) > radius
    return image


def write_scan(path: Path, fine: Tensor, views: int, photons: float, rng: np.random.Generator) -> Path:
    """A parallel scan of an image (y, x) with water at 1, whose pixels are half as wide as the scan's."""
    side, angles = len(fine) // 2, np.arange(views) * 180 / views
    geometry = XrayGeometry(
        beam="parallel",
        angles_deg=angles,
        image_shape=(side, side, 1),
        voxel_mm=(1, 1, 1),
        columns=side + 8,
        column_mm=1,
    )
    counts = simulate_counts(simulate_sinogram(WATER_PER_MM * fine[None], geometry), photons, rng)
    np.save(path.with_suffix(".npy"), counts.numpy())
    keys = f"kind: ct\ndata: {path.stem}.npy\naxes: [view, row, column]\nvalues: counts\nphotons: {photons}\n"
    path.write_text(f"{keys}water_per_mm: {WATER_PER_MM}\n{describe_geometry(geometry)}", "utf-8")
    return path


def _objects(kind: str, data: Path, rng: np.random.Generator) -> list[Tensor]:
    if kind == "foam":
        return [foam(2 * _SIDE, rng) for _ in range(2 * _SCANS)]
    slices = [each for path in largest(dataset_files(data, "test", ["ct"]), 2) for each in read_ct_slices(path, _SCANS)]
    inside = torch.hypot(*coordinates((2 * _SIDE,) * 2)) < 1
    return [resample(each.image, inside.shape).clamp_min(0) * inside for each in slices]


def gains(bundle: str, data: Path) -> Figures:
    """In dB: on the scans that it learned from, and on as many others of their kind."""
    figures, rng = Figures(), np.random.default_rng(1)
    for kind in ("foam", "anatomy"):
        with tempfile.TemporaryDirectory() as name:
            folders, gained = [Path(name, each) for each in ("own", "other")], list[float]()
            for folder in folders:
                folder.mkdir()
            objects = _objects(kind, data, rng)
            scans = [
                write_scan(folders[n % 2] / f"{n}.yaml", fine, *SCANNERS[bundle], rng) for n, fine in enumerate(objects)
            ]
            options: dict[str, Any] = {
                "learn_from": "scans",
                "dataset_dir": folders[0],
                "max_epochs": _EPOCHS,
                "max_minutes": 60,
            }
            config, run = str(bundle_root(bundle) / "configs" / "train.yaml"), Path(name, "run")
            monai.bundle.run(config_file=config, output_dir=run, **options)
            for scan, fine in zip(map(load_scan, scans), objects, strict=True):
                truth = 1000 * avg_pool2d(fine[None], 2) - 1000
                before, after = (reconstruct(scan, bundle, weights=each).image for each in (None, run / "model.pt"))
                gained.append(20 * float(((before - truth).norm() / (after - truth).norm()).log10()))
        figures |= {f"{kind}/own": fmean(gained[::2]), f"{kind}/other": fmean(gained[1::2])}
        figures[f"{kind}/least"] = min(gained)
    return figures
