"""Sweeps a setting of one of PD-UNet's methods on the validation split.

For example: `python -m scripts.tuning.pd_unet DATA tv weight 0.1`.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from hybrid_recon.ct.sparse_view.eval_data import CtCases
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.mri.radial.eval_data import RadialCases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("method", help="one of inference.json's")
    parser.add_argument("setting", help="an argument of its function")
    parser.add_argument("values", nargs="+", type=yaml.safe_load)
    parser.add_argument("--modality", choices=("ct", "mri_radial"), default="ct")
    parser.add_argument("--sparsity", type=int, default=16)
    parser.add_argument("--slices", type=int, default=4, help="how many, spread over the split")
    options = parser.parse_args()
    tune_process()
    make_cases = CtCases if options.modality == "ct" else RadialCases
    cases = make_cases(options.data, "val", slices_per_file=1, sparsities=options.sparsity)
    chosen = [cases[index] for index in sorted(set(np.linspace(0, len(cases) - 1, options.slices).astype(int)))]
    reconstructor = build(bundle_root("pd_unet"), "reconstructor", {}).for_kind(chosen[0].scan.kind)
    method = build(bundle_root("pd_unet"), f"methods::{options.method}", {})
    for value in options.values:
        reconstructor.inferer = reconstructor.inferer.with_method(partial(method, **{options.setting: value}))
        scores = [case.metrics(reconstructor(case.scan).image[0]) for case in chosen]
        means = ", ".join(f"{name} {np.mean([score[name] for score in scores]):.4g}" for name in scores[0])
        print(f"{options.setting} {value}: {means}", flush=True)


if __name__ == "__main__":
    main()
