"""ACS against `bart pics -l1`, on simulated slices and on measured k-space.

BART gets every advantage: for each case the λ that scores best, and the better of its own image and the one that keeps
the measured samples, as ACS does.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.engine.inference import Reconstructor
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.mri.cartesian.eval_data import Case, EvaluationCases, read_slices, solve_plane
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.mri.simulate.kspace import FullKspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators import fftc
from hybrid_recon.operators.coils import plain_image
from scripts.benchmarks.timing import Figures, show
from scripts.peers.bart import Bart, best_weight


def best_of_bart(plane: Plane, score: Callable[[Tensor], float], sets: int) -> tuple[float, float]:
    """The highest `score` of BART's k-space as λ is halved or doubled from 0.004, and that λ."""
    with tempfile.TemporaryDirectory() as folder:
        bart = Bart(plane, Path(folder))
        bart.ecalib(sets)

        def score_of(weight: float) -> float:
            bart.pics(weight)
            return score(fftc(bart.coil_images()))

        return best_weight(score_of, 0.004)


def compare(case: Case, acs: Reconstructor, sets: int) -> tuple[float, float]:
    """The PSNR of ACS and of BART."""

    def psnr(kspace: Tensor) -> float:
        images = plain_image(kspace), case.plane.completed_image(kspace)
        return max(case.metrics(image)["psnr"] for image in images)

    own, (peer, weight) = case.score(acs)["psnr"], best_of_bart(case.plane, psnr, sets)
    print(f"  {case.name}: ACS {own:.2f} dB, BART {peer:.2f} dB at λ = {weight:g}", flush=True)
    return own, peer


def withheld_samples(path: Path, acs: Reconstructor) -> Figures:
    """Withholds a tenth of the samples outside the central 30 × 30, and gives each method's error there in percent."""
    kspace = torch.from_numpy(np.load(path))
    sampled = (kspace != 0).any(0)
    withheld = sampled & torch.from_numpy(np.random.default_rng(0).random(sampled.shape) < 0.1)
    row, column = (size // 2 for size in sampled.shape)
    withheld[row - 15 : row + 15, column - 15 : column + 15] = False
    plane = Plane(kspace * ~withheld, sampled & ~withheld)

    def error(predicted: Tensor) -> float:
        return float((predicted - kspace)[:, withheld].norm() / kspace[:, withheld].norm())

    own = error(solve_plane(acs, plane)[1])
    peer, _ = max(best_of_bart(plane, lambda predicted: -error(predicted), sets) for sets in (1, 2))
    return {"brain/acs": 100 * own, "brain/bart": -100 * peer}


def _acs(weights: Path | None) -> Reconstructor:
    return build(bundle_root("acs"), "reconstructor", {"weights": weights})


def simulated(
    data: Path,
    split: str = "test",
    slices: int = 4,
    mask: str = "random_1d",
    sets: int = 1,
    weights: Path | None = None,
) -> Figures:
    """Mean PSNR at 4×."""
    cases, acs = EvaluationCases(data, split, slices_per_file=slices, masks=mask), _acs(weights)
    own, peer = np.array([compare(cases[index], acs, sets) for index in range(len(cases))]).T
    return {"acs": own.mean(), "bart": peer.mean(), "least_margin": min(own - peer)}


def measured(data: Path, mask: str = "random_1d", weights: Path | None = None) -> Figures:
    acs, head = _acs(weights), torch.from_numpy(np.load(data / "measured" / "head-1coil.npy"))[None]
    figures = withheld_samples(data / "measured" / "brain-8coil.npy", acs)
    for rate in (2, 4):
        lines = sampling_mask((256, 256), mask, rate, np.random.default_rng(0))
        case = Case(f"head-1coil.npy at {rate}×", {}, FullKspace(head, head), lines)
        figures[f"head/{rate}/acs"], figures[f"head/{rate}/bart"] = compare(case, acs, sets=1)
    for name in ("16coil", "bodycoil"):
        (full,) = read_slices(data / "kspace" / f"pulseq-brain-{name}.npy", 1)
        assert isinstance(full, FullKspace)
        masks = [sampling_mask((128, 128), mask, 4, np.random.default_rng(seed), centre=16) for seed in range(3)]
        scores = [compare(Case(f"pulseq-brain-{name}.npy at 4×", {}, full, lines), acs, sets=1) for lines in masks]
        figures[f"{name}/4/acs"], figures[f"{name}/4/bart"] = np.mean(scores, 0)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset_dir", type=Path, help="as for evaluate.yaml; measured scans are in its measured/")
    parser.add_argument("--parts", nargs="+", choices=["simulated", "measured"], default=["simulated", "measured"])
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices_per_file", type=int, default=4)
    parser.add_argument("--mask", default="random_1d")
    parser.add_argument("--bart_sets", type=int, default=1, help="ecalib's -m for the simulated slices")
    parser.add_argument("--weights", type=Path)
    options = parser.parse_args()
    tune_process()
    if "simulated" in options.parts:
        settings = options.split, options.slices_per_file, options.mask, options.bart_sets
        show("simulated", simulated(options.dataset_dir, *settings, options.weights))
    if "measured" in options.parts:
        show("measured", measured(options.dataset_dir, options.mask, options.weights))


if __name__ == "__main__":
    main()
