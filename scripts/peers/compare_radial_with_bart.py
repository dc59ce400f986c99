"""PD-UNet beside `bart pics` with total variation, on radial scans at sparsity 16."""

import argparse
import tempfile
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


def simulated(data: Path, split: str = "test", slices: int = 2, weights: Path | None = None) -> Figures:
    """Mean PSNR, with uniform spokes and simulated coils."""
    return _compare(RadialCases(data, split, slices_per_file=slices, sparsities=16), weights)


def dressed(data: Path, split: str = "test", slices: int = 1, weights: Path | None = None) -> Figures:
    """The same with golden angles, and with the coil maps, phase and noise of the split's measured scans."""
    return _compare(
        RadialCases(data, split, slices_per_file=slices, sparsities=16, angles="golden", dressed=True), weights
    )


def _compare(cases: RadialCases, weights: Path | None) -> Figures:
    pairs = []
    for case in (cases[index] for index in range(len(cases))):
        own = case.metrics(reconstruct(case.scan, "pd_unet", weights=weights).image[0])["psnr"]
        peer, weight = _best_of_bart(case)
        pairs.append((own, peer))
        show(case.name, {"pd_unet": own, "bart": peer, "λ": weight})
    own, peer = np.array(pairs).T
    return {"pd_unet": own.mean(), "bart": peer.mean(), "slices": len(own), "behind": (own < peer).sum()}


def _best_of_bart(case: SliceCase) -> tuple[float, float]:
    assert isinstance(case.scan, RadialScan)
    with tempfile.TemporaryDirectory() as folder:
        bart = RadialBart(case.scan, Path(folder))
        return best_weight(lambda weight: case.metrics(bart.pics(weight, 100))["psnr"], _USUAL_WEIGHT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices_per_file", type=int, default=2)
    parser.add_argument("--dressed", action="store_true", help="golden angles, and a measured array")
    parser.add_argument("--weights", type=Path)
    options = parser.parse_args()
    tune_process()
    study = dressed if options.dressed else simulated
    show("mean", study(options.data, options.split, options.slices_per_file, options.weights))


if __name__ == "__main__":
    main()
