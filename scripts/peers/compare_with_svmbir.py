"""Deep IR and svmbir at 10% dose. svmbir gets, for each volume, the settings that come closest to the truth."""

import argparse
import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.ct.low_dose.eval_data import LowDoseCase, LowDoseCases
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.runtime import tune_process
from scripts.benchmarks.timing import Figures, show
from scripts.peers.svmbir import svmbir_image

_SETTINGS = (0, 0.3), (1, 0.3), (2, 0.3), (0, 0.05), (0.5, 0.05)


def rmse(case: LowDoseCase, image: Tensor) -> float:
    return float(np.mean([each["rmse_hu"] for each in case.metrics(image).values()]))


def simulated(
    data: Path,
    split: str = "test",
    slices: int = 4,
    settings: Sequence[tuple[float, float]] = _SETTINGS,
    cache: Path | None = None,
) -> Figures:
    """The RMSE in HU of the two largest volumes. `settings` are pairs of svmbir's sharpness and its weight along z."""
    cases, figures = LowDoseCases(data, split, slices_per_file=slices, most_files=2), {}
    with tempfile.TemporaryDirectory() as folder:
        for case in (cases[index] for index in range(len(cases))):
            tried = {
                f"sharpness {sharpness:g} interslice {along_z:g}:": rmse(
                    case, svmbir_image(case.scan, cache or Path(folder), sharpness=sharpness, b_interslice=along_z)
                )
                for sharpness, along_z in settings
            }
            show(name := Path(case.name).name.partition(".")[0], tried)
            figures[f"{name}/svmbir"] = min(tried.values())
            figures[f"{name}/deep_ir"] = rmse(case, reconstruct(case.scan, "deep_ir").image)
            smooth = bundle_root("deep_ir") / "models" / "model_smooth.pt"
            figures[f"{name}/smooth_weights"] = rmse(case, reconstruct(case.scan, "deep_ir", weights=smooth).image)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices", type=int, default=4, help="of each volume")
    parser.add_argument("--sharpness", type=float, nargs="+", default=[0, 0.5, 1])
    parser.add_argument("--interslice", type=float, nargs="+", default=[0.05, 0.3], help="the weight along z")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keeps svmbir's system matrices, which take minutes")
    options = parser.parse_args()
    tune_process()
    settings = list(itertools.product(options.sharpness, options.interslice))
    show("RMSE", simulated(options.data, options.split, options.slices, settings, options.cache))


if __name__ == "__main__":
    main()
