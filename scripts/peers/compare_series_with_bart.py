"""DIP multitasking on series with no navigator, against the best of BART's temporal TV and locally low rank."""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.core.noise import white_like
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.formats.dataset import dataset_files, read_volume
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.operators.coils import plain_image
from scripts.benchmarks.timing import Figures, show
from scripts.peers.bart import SeriesBart, best_weight

_MATRIX = (128, 128)


def _psnr(series: Tensor, truth: Tensor) -> float:
    inside = truth.mean(0) > 0.1 * truth.mean(0).quantile(0.99)
    return float(
        10 * torch.log10(truth.max().square() / (series.reshape(truth.shape) - truth)[:, inside].square().mean())
    )


def interleaved(kspace: Tensor, rate: int) -> Tensor:
    """(frame, coil, ky, kx) with every `rate`th line, which moves on by about a third of that in each frame."""
    step = next(step for step in range(max(rate // 3, 1), rate) if np.gcd(step, rate) == 1)
    return (
        kspace
        * ((torch.arange(kspace.shape[2]) + step * torch.arange(len(kspace))[:, None]) % rate == 0)[:, None, :, None]
    )


def _compared(kspace: Tensor, truth: Tensor, **options: Any) -> Figures:
    figures = {
        "dip": _psnr(reconstruct(CartesianScan(kspace[:, None].clone()), "dip_multitasking", **options).image, truth)
    }
    with tempfile.TemporaryDirectory() as folder:
        bart = SeriesBart(kspace, None, Path(folder))
        for name, method in {"temporal_tv": bart.temporal_tv, "locally_low_rank": bart.locally_low_rank}.items():
            figures[name] = best_weight(partial(lambda run, weight: _psnr(run(weight), truth), method), 0.001)[0]
    return figures


def cine(path: Path, rate: int = 8) -> tuple[Tensor, Tensor]:
    """Its undersampled k-space with 8 coils at an SNR of 40, and its true frames."""
    full = torch.stack(
        [simulate_kspace(each, np.random.default_rng(0), matrix=_MATRIX).truth for each in read_volume(path)]
    )
    truth = plain_image(full)
    return interleaved(full + truth[truth > 0.1 * truth.max()].mean() / 40 * white_like(full), rate), truth


def measured(data: Path, split: str = "test") -> Figures:
    """PSNR in dB: of the first cine of the split at 8×, and of the measured carbon-13 series of one coil at 2×."""
    path = next(path for path in dataset_files(data, split, ["mri"]) if "cine" in path.name)
    carbon = torch.from_numpy(np.load(data / "measured" / "carbon-series.npy")).to(torch.complex64)[:, None]
    scans = {"cine": cine(path), "carbon": (interleaved(carbon, 2), plain_image(carbon))}
    return {f"{name}/{key}": value for name, scan in scans.items() for key, value in _compared(*scan).items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    arguments = parser.parse_args()
    tune_process()
    show("psnr", measured(arguments.data, arguments.split))
