"""What DCNwPDC's connections add to the plain cascade, when each is trained for the same steps on the same samples."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.mri import GuidedCases
from scripts.benchmarks.timing import Figures
from scripts.results.evaluations import train

# Half the width and one kind of scan, so that a short run goes further.
_WIDTH, _EPOCH_LENGTH = 32, 500
_STREAM = {
    "coils": [1],
    "accelerations": [6, 10],
    "strip_pixels": 7680,
}
_STREAM |= dict.fromkeys(("coarse_share", "useless_share", "lone_share"), 0)
_RUNS = (("d5c5", 0), ("d5c5_ipdc", 0), ("dcnwpdc", 0), ("d5c5", 1))  # The second seed shows what chance does.


def trial(data: Path, steps: int = 4_500) -> Figures:
    """The PSNR in dB at 8×, named `model/seed`. The learning rate falls to zero over the `steps`."""
    cases, epochs = GuidedCases(data, "test", slices_per_file=8), steps // _EPOCH_LENGTH
    run: dict[str, Any] = {"max_epochs": epochs, "epoch_length": _EPOCH_LENGTH, "val_interval": 4, "max_minutes": 1e6}
    run |= {f"train#dataset#{key}": value for key, value in _STREAM.items()}
    figures: Figures = {"steps": steps, "slices": len(cases)}
    for model, seed in _RUNS:
        network = {"model": model, f"networks#{model}#width": _WIDTH, f"networks#{model}#refinements": 0}
        with tempfile.TemporaryDirectory() as folder:
            train("dcnwpdc", dataset_dir=data, output_dir=folder, seed=seed, **network, **run)
            trained = build(bundle_root("dcnwpdc"), "reconstructor", network | {"weights": Path(folder, "model.pt")})
            scores = [cases[index].score(trained)["psnr"] for index in range(len(cases))]
        figures[f"{model}/{seed}"] = float(np.mean(scores))
    return figures
