"""Sweeps settings of a method of deep_ir or dir_pcct on the validation split.

For example: `python -m scripts.tuning.low_dose DATA deep_ir mbir mbir_weight=0.3,0.5 methods::mbir::corner=0.005,0.02`.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from monai.bundle import ConfigParser

from hybrid_recon.ct.low_dose.eval_data import LowDoseCases
from hybrid_recon.ct.spectral.eval_data import SpectralCases
from hybrid_recon.engine.bundles import bundle_root, make_importable
from hybrid_recon.engine.runtime import tune_process


def reconstructor(bundle: str, settings: dict[str, Any]) -> Any:
    """Unlike `reconstruct`, this reaches keys at any depth of the config."""
    make_importable(root := bundle_root(bundle))
    parser = ConfigParser(ConfigParser.load_config_file(root / "configs" / "inference.json"))
    parser.update({"bundle_root": root, **settings})
    return parser.get_parsed_content("reconstructor")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("bundle", choices=("deep_ir", "dir_pcct"))
    parser.add_argument("method")
    parser.add_argument("sweeps", nargs="*", metavar="KEY=A,B", help="keys of inference.json; all pairings are run")
    parser.add_argument("--files", type=int, default=1, help="how many of the split's, from its first")
    parser.add_argument("--slices", type=int, default=4)
    options = parser.parse_args()
    tune_process()
    spectral = options.bundle == "dir_pcct"
    dataset: Any = (SpectralCases if spectral else LowDoseCases)(options.data, "val", slices_per_file=options.slices)
    cases = [dataset[index] for index in range(min(options.files, len(dataset)))]
    sweeps = {key: yaml.safe_load(f"[{values}]") for key, values in (sweep.split("=") for sweep in options.sweeps)}
    for values in itertools.product(*sweeps.values()):
        settings = dict(zip(sweeps, values, strict=True))
        method = reconstructor(options.bundle, {"method": options.method, "keep_every": 1 + spectral, **settings})
        scores = [score.metrics for case in cases for score in case.scores(options.method, method)]
        means = ", ".join(f"{name} {np.mean([score[name] for score in scores]):.4g}" for name in scores[0])
        print(f"{settings}: {means}", flush=True)


if __name__ == "__main__":
    main()
