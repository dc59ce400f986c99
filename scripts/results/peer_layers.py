"""What DCNwPDC's connections add to the plain cascade, when each is trained for the same steps on the same samples."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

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
_RUNS = (("d5c5_ipdc", 0), ("dcnwpdc", 0), ("d5c5", 0), ("d5c5", 1))  # The second seed shows what chance does.


def _last_gain(folder: str) -> float:
    """What the run's own validation gained, in dB, over the last tenth of its steps."""
    curve = EventAccumulator(folder).Reload().Scalars("val_psnr")
    before = min(curve, key=lambda point: abs(point.step - 0.9 * curve[-1].step))
    return float(curve[-1].value - before.value)


def trial(data: Path, steps: int = 30_000) -> Figures:
    """The PSNR in dB at 8×, named `model/seed/split`. The learning rate falls to zero over the `steps`."""
    splits = {split: GuidedCases(data, split, slices_per_file=8) for split in ("val", "test")}
    epochs = steps // _EPOCH_LENGTH
    run: dict[str, Any] = {"max_epochs": epochs, "epoch_length": _EPOCH_LENGTH, "max_minutes": 1e6}
    run |= {"val_interval": max(epochs // 10, 1), "train#trainer#train_data_loader#workers": 1}
    run |= {f"train#dataset#{key}": value for key, value in _STREAM.items()}
    figures: Figures = {"steps": steps, "slices": len(splits["test"])}
    for model, seed in _RUNS:
        options = {"width": _WIDTH, "refinements": 0, "weighted_sum": model == "dcnwpdc"}
        network = {"model": model} | {f"networks#{model}#{key}": value for key, value in options.items()}
        with tempfile.TemporaryDirectory() as folder:
            train("dcnwpdc", dataset_dir=data, output_dir=folder, seed=seed, **network, **run)
            trained = build(bundle_root("dcnwpdc"), "reconstructor", network | {"weights": Path(folder, "model.pt")})
            figures[f"{model}/{seed}/last_gain"] = _last_gain(folder)
        for split, cases in splits.items():
            scores = [cases[index].score(trained)["psnr"] for index in range(len(cases))]
            figures[f"{model}/{seed}/{split}"] = float(np.mean(scores))
    return figures
