"""Deep IR and svmbir at 10% dose. svmbir gets, for each volume, the settings that come closest to the truth."""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.workflows.low_dose_cases import LowDoseCase, LowDoseCases
from hybrid_recon.workflows.runtime import tune_process
from svmbir_peer import svmbir_image


def rmse(case: LowDoseCase, image: Tensor) -> float:
    return float(np.mean([each["rmse_hu"] for each in case.metrics(image).values()]))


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
    cases = LowDoseCases(options.data, options.split, slices_per_file=options.slices)
    with tempfile.TemporaryDirectory() as cache:
        for case in (cases[index] for index in range(len(cases))):
            errors = []
            for sharpness, interslice in itertools.product(options.sharpness, options.interslice):
                errors.append(
                    rmse(
                        case,
                        svmbir_image(
                            case.scan, options.cache or Path(cache), sharpness=sharpness, b_interslice=interslice
                        ),
                    )
                )
                print(f"  sharpness {sharpness:g}, interslice {interslice:g}: {errors[-1]:.2f} HU", flush=True)
            own = rmse(case, reconstruct(case.scan, "deep_ir").image)
            print(f"{case.name}: Deep IR {own:.2f} HU, svmbir {min(errors):.2f} HU, ratio {own / min(errors):.3f}")


if __name__ == "__main__":
    main()
