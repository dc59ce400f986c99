"""ACS against GRAPPA on uniform lines. For each slice GRAPPA has the kernel and the penalty that score best."""

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch

from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.mri.cartesian.eval_data import Case, EvaluationCases
from scripts.benchmarks.timing import Figures, show

_RATES = (2, 3, 4)
_SETTINGS = [{"weight": weight, "lines": lines} for weight, lines in itertools.product((0.3, 3, 30, 100, 300), (1, 2))]


@torch.no_grad()
def margins(data: Path, split: str = "test", weights: Path | None = None) -> Figures:
    """In dB of PSNR, the mean and the least at each acceleration: on images (`mri`) and on measured `kspace`."""
    acs = build(bundle_root("acs"), "reconstructor", {"weights": weights})
    grappa = build(bundle_root("acs"), "methods", {})["grappa"]
    calibration = build(bundle_root("acs"), "inferer::splitters::0::calibration", {})

    def margin(case: Case) -> float:
        problem = calibration(case.plane)
        estimates = (problem.predict(grappa(problem, None, **settings)) for settings in _SETTINGS)
        peer = max(case.metrics(case.plane.completed_image(estimate))["psnr"] for estimate in estimates)
        return case.score(acs)["psnr"] - peer

    figures: Figures = {}
    for kind, rate in itertools.product(("mri", "kspace"), _RATES):
        cases = EvaluationCases(data, split, [kind], slices_per_file=2, masks="uniform_1d", accelerations=rate)
        found = [margin(cases[index]) for index in range(len(cases))]
        figures |= {f"{kind}/{rate}/mean": float(np.mean(found)), f"{kind}/{rate}/least": min(found)}
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset_dir", type=Path, help="as for evaluate.yaml, with a manifest")
    parser.add_argument("--split", default="test")
    parser.add_argument("--weights", type=Path)
    options = parser.parse_args()
    tune_process()
    show("above GRAPPA", margins(options.dataset_dir, options.split, options.weights))


if __name__ == "__main__":
    main()
