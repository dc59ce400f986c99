"""PD-UNet beside `bart pics` with total variation, on radial scans at sparsity 16."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hybrid_recon import reconstruct
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.mri.radial.eval_data import RadialCases
from hybrid_recon.mri.radial.scan import RadialScan
from scripts.benchmarks.timing import Figures, show
from scripts.peers.bart import RadialBart

_WEIGHTS = (0.018, 0.032)


def simulated(
    data: Path, split: str = "test", slices: int = 2, weights: Sequence[float] = _WEIGHTS, iterations: int = 100
) -> Figures:
    """Mean PSNR. BART gets the best of `weights` for each slice."""
    cases, pairs = RadialCases(data, split, slices_per_file=slices, sparsities=16), []
    for case in (cases[index] for index in range(len(cases))):
        assert isinstance(case.scan, RadialScan)
        with tempfile.TemporaryDirectory() as folder:
            bart = RadialBart(case.scan, Path(folder))
            tried = {f"λ {weight:g}": case.metrics(bart.pics(weight, iterations))["psnr"] for weight in weights}
        pairs.append((case.metrics(reconstruct(case.scan, "pd_unet").image[0])["psnr"], max(tried.values())))
        show(case.name, {"pd_unet": pairs[-1][0], **tried})
    own, peer = np.array(pairs).T
    return {"pd_unet": own.mean(), "bart": peer.mean(), "slices": len(own), "behind": (own < peer).sum()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices_per_file", type=int, default=2)
    parser.add_argument("--weights", type=float, nargs="+", default=_WEIGHTS, help="BART's λ")
    parser.add_argument("--iterations", type=int, default=100)
    options = parser.parse_args()
    tune_process()
    show("mean", simulated(options.data, options.split, options.slices_per_file, options.weights, options.iterations))


if __name__ == "__main__":
    main()
