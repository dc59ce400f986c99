"""False spots and contrast in a phantom of small spheres, for any PET method or weights. It needs no STIR.

`compare_with_stir` scans the same phantom on the same scanner.
"""

import argparse
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from hybrid_recon import reconstruct
from hybrid_recon.core.balls import Ball
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.operators.xray.geometry import centred_positions
from hybrid_recon.pet.calibration.attenuation import WATER_PER_MM
from hybrid_recon.pet.calibration.blocks import interleaved, view_angles
from hybrid_recon.pet.simulate.scans import coarsened, expected_scan, with_noise
from scripts.benchmarks.timing import Figures, show

TRUES, CRYSTALS, FINER, PSF_MM = 6e6, 256, 3, 4.0
SCANNER = PetGeometry(
    angles_deg=view_angles(CRYSTALS // 2, CRYSTALS, 0),
    image_shape=(61, 61, 31),
    voxel_mm=(4, 4, 3),
    rings=16,
    ring_mm=6,
    segments=span_segments(3, 13),
    **interleaved(250, CRYSTALS, 84),
)
SPHERES = [
    Ball((50 * np.cos(turn), 45 * np.sin(turn), 0), size)
    for turn, size in zip(np.radians(np.arange(10, 360, 72)), (8, 13, 22, 10, 17), strict=True)
]
_HOT = 4
_METHODS: dict[str, dict[str, Any]] = {
    "osem": {"method": "osem"},
    "rdp": {"method": "rdp"},
    "rdp_heavier": {"method": "rdp", "beta": 0.006},
    "hyper_dpr": {},
}


@cache
def phantom() -> tuple[torch.Tensor, torch.Tensor]:
    """The activity and 1/mm on a grid that is `FINER` than the image: 200 × 150 × 84 mm of water, of activity 1."""
    voxel_mm = [size / FINER for size in SCANNER.voxel_mm]
    x, y, z = (centred_positions(FINER * n, size) for n, size in zip(SCANNER.image_shape, voxel_mm, strict=True))
    water = torch.from_numpy((np.hypot(x / 100, y[:, None] / 75) < 1) & (abs(z) < 42)[:, None, None]).float()
    activity = water.clone()
    for sphere in SPHERES:
        sphere.paint(activity, voxel_mm, _HOT)
    return activity, WATER_PER_MM * water


@cache
def truth() -> np.ndarray:
    return coarsened(phantom()[0], SCANNER).numpy()


def figures_of(image: np.ndarray) -> Figures:
    """Of an image (z, y, x).

    The background is the water three voxels or more from any edge. `false_spot` is its hottest voxel over its mean.
    A sphere's contrast is the mean of the voxels whose centres are in it, in percent of the same in the true image.
    """
    background = image[ndimage.binary_erosion(abs(truth() - 1) < 1e-4, iterations=3)]
    level = float(background.mean())
    figures = {"water": level, "noise": float(background.std()) / level, "false_spot": float(background.max()) / level}
    for sphere in sorted(SPHERES, key=lambda each: each.diameter_mm):
        found, true = (sphere.values(torch.from_numpy(each), SCANNER.voxel_mm).mean() for each in (image, truth()))
        figures[f"contrast_{sphere.diameter_mm}"] = 100 * float((found / level - 1) / (true - 1))
    return figures


def measure(runs: Mapping[str, Mapping[str, Any]], draws: int = 3, seed: int = 0) -> Figures:
    """The mean over the draws, as `run/figure`. Each run is some keys of HYPER DPR's config."""
    rng, (activity, per_mm) = np.random.default_rng(seed), phantom()
    physics = {"trues": TRUES, "psf_fwhm_mm": PSF_MM, "background_share": 1 / 3}
    expected = expected_scan(activity, coarsened(per_mm, SCANNER), SCANNER, rng, **physics)
    scans, figures = [with_noise(expected, rng) for _ in range(draws)], Figures()
    for run, options in runs.items():
        each = [figures_of(reconstruct(scan, "hyper_dpr", **options).image.numpy()) for scan in scans]
        figures |= {f"{run}/{name}": float(np.mean([draw[name] for draw in each])) for name in each[0]}
        figures[f"{run}/worst_false_spot"] = max(draw["false_spot"] for draw in each)
    return figures


def all_methods(data: Path) -> Figures:
    return measure(_METHODS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", nargs="+", type=Path, default=[], help="to run HYPER DPR with, and nothing else")
    parser.add_argument("--fusion", nargs="+", type=float, default=[None], help="each is tried with each of those")
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="choose weights on another than 0, which is reported")
    options = parser.parse_args()
    tune_process()
    runs = {
        f"{path}{'' if fusion is None else f' at {fusion:g}'}": {"weights": path, "fusion": fusion}
        for path in options.weights
        for fusion in options.fusion
    }
    show_runs(measure(runs or _METHODS, options.draws, options.seed))


def show_runs(figures: Figures) -> None:
    """A line for each run."""
    runs: dict[str, Figures] = {}
    for key, value in figures.items():
        run, _, name = key.rpartition("/")
        runs.setdefault(run, {})[name] = value
    for run, own in runs.items():
        show(run, own)


if __name__ == "__main__":
    main()
