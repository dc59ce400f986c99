"""PD-UNet beside `bart pics` with total variation, on radial scans at sparsity 16."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from bart import RadialBart
from hybrid_recon import reconstruct
from hybrid_recon.scans.radial import RadialScan
from hybrid_recon.workflows.radial_cases import RadialCases
from hybrid_recon.workflows.runtime import tune_process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices_per_file", type=int, default=2)
    parser.add_argument("--weights", type=float, nargs="+", default=[0.018, 0.032], help="BART's λ")
    parser.add_argument("--iterations", type=int, default=100)
    options = parser.parse_args()
    tune_process()
    cases = RadialCases(options.data, options.split, slices_per_file=options.slices_per_file, sparsities=16)
    scores: dict[str, list[dict[str, float]]] = {}
    for case in (cases[index] for index in range(len(cases))):
        assert isinstance(case.scan, RadialScan)
        images = {"pd_unet": reconstruct(case.scan, "pd_unet").image[0]}
        with tempfile.TemporaryDirectory() as folder:
            bart = RadialBart(case.scan, Path(folder))
            images |= {f"BART, λ {weight:g}": bart.pics(weight, options.iterations) for weight in options.weights}
        for name, image in images.items():
            scores.setdefault(name, []).append(case.metrics(image))
        tried = [rows[-1] for name, rows in scores.items() if name.startswith("BART, λ")]
        scores.setdefault("BART, each slice's best", []).append(max(tried, key=lambda row: row["psnr"]))
        print(case.name, {name: round(rows[-1]["psnr"], 2) for name, rows in scores.items()}, flush=True)
    for name, rows in scores.items():
        print(f"{name}: " + ", ".join(f"{metric} {np.mean([row[metric] for row in rows]):.4g}" for metric in rows[0]))


if __name__ == "__main__":
    main()
