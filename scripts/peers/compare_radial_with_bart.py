"""PD-UNet beside `bart pics` with total variation, on radial scans at sparsity 16."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hybrid_recon import reconstruct
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.engine.slicewise.eval_data import SliceCase
from hybrid_recon.mri.radial.eval_data import RadialCases
from hybrid_recon.mri.radial.scan import RadialScan
from scripts.benchmarks.timing import Figures, show
from scripts.peers.bart import RadialBart, best_weight

_USUAL_WEIGHT = 0.024


def simulated(
    data: Path,
    split: str = "test",
    slices: int = 2,
    weights: Sequence[float] | None = None,
    iterations: int = 100,
    dressed: bool = False,
) -> Figures:
    """Mean PSNR. For each slice BART gets the best of `weights`, or by default of all in steps of two.

    `dressed` has golden angles, and the coil maps, phase and noise of the split's measured scans.
    """
    angles, pairs = "golden" if dressed else "uniform", []
    cases = RadialCases(data, split, slices_per_file=slices, sparsities=16, angles=angles, dressed=dressed)
    for case in (cases[index] for index in range(len(cases))):
        own = case.metrics(reconstruct(case.scan, "pd_unet").image[0])["psnr"]
        peer, weight = _best_of_bart(case, weights, iterations)
        pairs.append((own, peer))
        show(case.name, {"pd_unet": own, "bart": peer, "λ": weight})
    own, peer = np.array(pairs).T
    return {"pd_unet": own.mean(), "bart": peer.mean(), "slices": len(own), "behind": (own < peer).sum()}


def dressed(data: Path) -> Figures:
    return simulated(data, slices=1, dressed=True)


def _best_of_bart(case: SliceCase, weights: Sequence[float] | None, iterations: int) -> tuple[float, float]:
    assert isinstance(case.scan, RadialScan)
    with tempfile.TemporaryDirectory() as folder:
        bart = RadialBart(case.scan, Path(folder))

        def psnr(weight: float) -> float:
            return case.metrics(bart.pics(weight, iterations))["psnr"]

        return max((psnr(each), each) for each in weights) if weights else best_weight(psnr, _USUAL_WEIGHT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices_per_file", type=int, default=2)
    parser.add_argument("--dressed", action="store_true", help="golden angles, and a measured array")
    parser.add_argument("--weights", type=float, nargs="+", help="BART's λ, in place of a search")
    parser.add_argument("--iterations", type=int, default=100)
    options = parser.parse_args()
    tune_process()
    settings = options.split, options.slices_per_file, options.weights, options.iterations, options.dressed
    show("mean", simulated(options.data, *settings))


if __name__ == "__main__":
    main()
