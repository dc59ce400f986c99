"""Scores a grid of one method's settings on the validation split, to choose those in `inference.json`.

python -m scripts.tuning.acs DATASET acs wavelet_weight=0,0.3,1 prior_weight=0.5,1,2 iterations=10
"""

import argparse
import itertools
import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.mri.cartesian.eval_data import Case, EvaluationCases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset_dir", type=Path)
    parser.add_argument("method")
    parser.add_argument("grid", nargs="+", metavar="SETTING=VALUE,VALUE")
    parser.add_argument("--slices_per_file", type=int, default=2)
    parser.add_argument("--masks", nargs="+", default=["random_1d"])
    parser.add_argument("--weights", type=Path)
    options = parser.parse_args()
    tune_process()
    grid = {name: json.loads(f"[{values}]") for name, _, values in (axis.partition("=") for axis in options.grid)}
    candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    method = build(bundle_root("acs"), "methods", {})[options.method]
    network = build(bundle_root("acs"), "reconstructor", {"weights": options.weights}).network
    calibration = build(bundle_root("acs"), "inferer::splitters::0::calibration", {})

    def psnr_of_each(case: Case) -> list[float]:
        # The settings change neither the calibration nor the network's image, so each is computed once.
        problem = calibration(case.plane)
        x_ai = cache(lambda: network.reconstruct(problem))
        fixed = SimpleNamespace(reconstruct=lambda _: x_ai())
        estimates = (problem.predict(method(problem, fixed, **settings)) for settings in candidates)
        return [case.metrics(case.plane.completed_image(estimate))["psnr"] for estimate in estimates]

    cases = EvaluationCases(options.dataset_dir, "val", slices_per_file=options.slices_per_file, masks=options.masks)
    with torch.no_grad():
        scores = np.array([psnr_of_each(cases[index]) for index in range(len(cases))])
    for psnr, settings in sorted(zip(scores.mean(0), candidates, strict=True), key=lambda row: -row[0]):
        print(f"{psnr:.3f} dB  {settings}")


if __name__ == "__main__":
    main()
