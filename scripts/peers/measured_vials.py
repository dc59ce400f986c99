"""DIR-PCCT on a scan that is simulated from a measured photon-counting slice with three vials."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.image import imsave
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.core.fields import resample
from hybrid_recon.ct.io.values import line_integrals, stated_noise
from hybrid_recon.ct.simulate.scanners import clinical_scanner
from hybrid_recon.ct.simulate.sinograms import simulate_counts, simulate_sinogram
from scripts.benchmarks.timing import Figures
from scripts.peers.measured_ct import compare_from_command_line

_VIAL_CENTRES, _VIAL_CORE = ((157, 67), (226, 84), (259, 147)), 18  # (y, x) and a radius, in pixels
_PIXEL_MM, _PHOTONS = 0.2, 5000  # The file has no scale; this one gives line integrals of up to about 2.


def vial_errors(measured: Path, **options: Any) -> tuple[Tensor, Tensor]:
    """The relative error of each (vial, bin) from 180 noisy views; and the truth, FBP and result (3, bin, y, x)."""
    truth = torch.from_numpy(np.load(measured / "pcct-8bin-slice.npy"))
    side = truth.shape[-1]
    y, x = torch.arange(side)[:, None], torch.arange(side)
    truth *= torch.hypot(y - side / 2 + 0.5, x - side / 2 + 0.5) < side / 2
    geometry, flat = clinical_scanner("fan", side, 1, (_PIXEL_MM, _PIXEL_MM), 180), np.full((1, 1, 1, 1), _PHOTONS)
    sinograms = torch.stack([simulate_sinogram(resample(each[None], (2 * side, 2 * side)), geometry) for each in truth])
    scan = line_integrals(simulate_counts(sinograms, _PHOTONS, np.random.default_rng(0)).numpy(), flat).scan(geometry)
    scan.noise = stated_noise(flat, len(truth))
    result = reconstruct(scan, "dir_pcct", **options)
    cores = [(y - at_y) ** 2 + (x - at_x) ** 2 < _VIAL_CORE**2 for at_y, at_x in _VIAL_CENTRES]
    errors = torch.stack([result.image[:, 0, core].mean(1) / truth[:, core].mean(1) - 1 for core in cores])
    return errors, torch.stack([truth, result.plain[:, 0], result.image[:, 0]])


def measured(data: Path, pictures: Path | None = None) -> Figures:
    """The worst error of any vial in any bin, in percent."""
    errors, slices = vial_errors(data / "measured")
    if pictures:
        pictures.mkdir(parents=True, exist_ok=True)
        rows = [torch.cat(list(row), 1) / row[-1].quantile(0.995) for row in slices[:, [0, -1]].transpose(0, 1)]
        imsave(pictures / "vials.png", torch.cat(rows).numpy(), vmin=0, vmax=1, cmap="gray")
    return {"vials": 100 * float(errors.abs().max())}


if __name__ == "__main__":
    compare_from_command_line(__doc__, measured)
