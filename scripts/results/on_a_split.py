"""The command line of the studies that also judge other weights, or another split."""

import argparse
from collections.abc import Callable
from pathlib import Path

from hybrid_recon.engine.runtime import tune_process
from scripts.benchmarks.timing import Figures, show


def run_studies(description: str | None, *studies: Callable[..., Figures]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--weights", type=Path)
    arguments = parser.parse_args()
    tune_process()
    weights = {"weights": arguments.weights} if arguments.weights else {}
    for study in studies:
        show(study.__name__, study(arguments.data, arguments.split, **weights))
