"""The figures of a bundle's `evaluate.yaml`."""

import csv
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import monai.bundle
import numpy as np
import torch

from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.evaluation.free_response import FALSE_SPOTS
from hybrid_recon.evaluation.observer import matching_dose
from scripts.benchmarks.timing import Figures

_CURVE = ["slices", "lesions", "false_spots", "found_percent", *(f"found_at_{count:g}" for count in FALSE_SPOTS)]


def _rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [row | {"subject": Path(row.get("case", "")).name.partition(".")[0].partition(":")[0]} for row in rows]


def _means(rows: list[dict[str, str]], by: Sequence[str], metrics: Sequence[str]) -> Figures:
    """Named `first/second/…/metric`, after the columns `by`. A metric that ends in `.max` gives the largest."""
    cells = defaultdict(list)
    for row in rows:
        for metric in metrics:
            if value := row.get(metric.removesuffix(".max")):
                cells["/".join([*(row[column].removesuffix(".0") for column in by), metric])].append(float(value))
    return {name: float((np.nanmax if name.endswith(".max") else np.nanmean)(values)) for name, values in cells.items()}


def _config(bundle: str, name: str) -> str:
    return str(bundle_root(bundle) / "configs" / name)


def train(bundle: str, **overrides: Any) -> None:
    """With a process for each core."""
    launcher = (
        "torch.distributed.run",
        "--standalone",
        "--local_addr=127.0.0.1",
        f"--nproc_per_node={torch.get_num_threads()}",
    )
    options = [f"--{key}={value}" for key, value in {"config_file": _config(bundle, "train.yaml"), **overrides}.items()]
    subprocess.run([sys.executable, "-m", *launcher, "-m", "monai.bundle", "run", *options], check=True)


def evaluation(bundle: str, groups: Mapping[str, str], data: Path, **overrides: Any) -> Figures:
    """`groups` has, for some columns of `metrics.csv`, the metrics to average over all others; as words."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        monai.bundle.run(
            config_file=_config(bundle, "evaluate.yaml"), **{"dataset_dir": data, "output_dir": folder, **overrides}
        )
        lesions = _rows(folder / "lesions.csv")
        figures = _means(lesions, ["lesion_in", "method", "diameter_mm"], ["recovered_percent"])
        figures |= _means(lesions, ["method"], ["error_percent"])
        detectable = _rows(folder / "detectable.csv")
        figures |= _means(detectable, ["subject", "method"], ["recovered_percent", "rmse_hu"])
        figures |= _means(detectable, ["method"], ["recovered_percent", "rmse_hu"])
        curves = _rows(folder / "detectable_curves.csv") or _rows(folder / "lesion_curves.csv")
        figures |= _means(curves, ["subject", "method"], ["false_spots"]) if detectable else {}
        figures |= _means([row for row in curves if row["case"] == "all"], ["subject", "method"], _CURVE)
        figures |= {f"{name}/rows": count for name, count in Counter(row["subject"] for row in detectable).items()}
        figures |= _low_contrast(_rows(folder / "low_contrast.csv"))
        for by, metrics in groups.items():
            figures |= _means(_rows(folder / "metrics.csv"), by.split(), metrics.split())
    return figures


def _low_contrast(rows: list[dict[str, str]]) -> Figures:
    if not rows:
        return {}
    means, doses = _means(rows, ["method", "dose"], ["detectability"]), sorted({float(row["dose"]) for row in rows})
    own = np.array([means[f"deep_ir/{dose:g}/detectability"] for dose in doses])
    return means | {
        "matching_dose": matching_dose(np.array(doses), own, means["fbp_ram_lak/1/detectability"]) or np.nan
    }


def equal_budget(
    bundle: str,
    models: Sequence[str],
    minutes: float,
    data: Path,
    training: Mapping[str, Any] | None = None,
    **overrides: Any,
) -> Figures:
    """Trains the bundle's own network and each of `models` for so long, and evaluates them together."""
    with tempfile.TemporaryDirectory() as name:
        weights = {}
        for model in (bundle, *models):
            budget = {"max_minutes": minutes, "epoch_length": 10, "val_interval": 1000, **(training or {})}
            train(bundle, dataset_dir=data, output_dir=Path(name, model), model=model, **budget)
            weights["weights" if model == bundle else f"{model}_weights"] = Path(name, model, "model.pt")
        figures = evaluation(bundle, {"method": "psnr rmse_hu"}, data, methods=[bundle], **weights, **overrides)
    return figures | {"minutes": minutes}
