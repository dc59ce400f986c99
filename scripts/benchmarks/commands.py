"""The cost of a whole command, from its start to its written report, here and in the checkout that `--beside` names."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from scripts.benchmarks import cost
from scripts.benchmarks.timing import BESIDE, WARM, Figures

CHECKOUT = Path(__file__).resolve().parents[2]


def python_cost(arguments: Sequence[str], checkout: Path = CHECKOUT) -> Figures:
    """`seconds`, `processor_seconds` and `peak_gb` of Python with those arguments, on the library of `checkout`.

    `beyond_import_seconds` leaves out what that same process spent in `import monai`, which varies by a second.
    """
    environment = os.environ | {"PYTHONPATH": str(checkout / "common")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, "-I", cost.__file__, sys.executable, "-X", "importtime", *arguments]
    done = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)
    if done.returncode:
        said = re.sub(r"(?m)^import time:.*\n", "", done.stderr)
        raise SystemExit(f"error: python {' '.join(arguments)} failed:\n{said}")
    figures, microseconds = json.loads(done.stdout), re.findall(r"(?m)(\d+) \| +monai$", done.stderr)
    return figures | {"beyond_import_seconds": figures["seconds"] - max(map(int, microseconds), default=0) / 1e6}


def run_cost(bundle: str, scan: Path | None, checkout: Path = CHECKOUT, **options: object) -> Figures:
    """Of one `python -m monai.bundle run` on the CPU, with the report's `reconstruction_seconds`."""
    with tempfile.TemporaryDirectory() as folder:
        keys = {"config_file": checkout / "bundles" / bundle / "configs" / "inference.json", "output_dir": folder}
        flags = keys | {"device": "cpu"} | ({} if scan is None else {"input": scan.resolve()}) | options
        figures = python_cost(["-m", "monai.bundle", "run", *(f"--{k}={v}" for k, v in flags.items())], checkout)
        reports = [json.loads(path.read_text("utf-8")) for path in Path(folder).glob("*/report.json")]
    return figures | {"reconstruction_seconds": sum(report["seconds"]["reconstruction"] for report in reports)}


def whole_command(
    bundle: str,
    scan: Path,
    repeats: int,
    warm_up: Path | None = None,
    earlier_method: str | None = None,
    **options: object,
) -> Figures:
    """The least `run_cost` of `repeats`. With `--beside` also that checkout's, as `earlier_…`, and the `speed_up`.

    Args:
        warm_up: a small scan that needs the same kernels, which is run first so that they are compiled; by default
            the bundle's example.
        earlier_method: what the other checkout runs, where that is a peer and not the same method.
        options: keys of `inference.json`.
    """
    checkouts = {"": (CHECKOUT, options)}
    if BESIDE in os.environ:
        checkouts["earlier_"] = (
            Path(os.environ[BESIDE]),
            options | ({"method": earlier_method} if earlier_method else {}),
        )
    for checkout, keys in () if WARM in os.environ else checkouts.values():
        run_cost(bundle, warm_up, checkout, **keys)
    least: Figures = {}
    for _ in range(repeats):
        for prefix, (checkout, keys) in checkouts.items():
            for name, value in run_cost(bundle, scan, checkout, **keys).items():
                least[prefix + name] = min(value, least.get(prefix + name, value))
    if len(checkouts) > 1:
        least["speed_up"] = least["earlier_seconds"] / least["seconds"]
        least["processor_speed_up"] = least["earlier_processor_seconds"] / least["processor_seconds"]
    return least
