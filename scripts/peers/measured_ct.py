"""The measured CT data that the comparisons share. `measured` is the folder that holds it."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import yaml

from hybrid_recon import load_scan
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.engine.runtime import tune_process
from scripts.benchmarks.timing import Figures, show

_QUAIL = {
    "beam": "fan",
    "column_mm": 0.2,
    "source_to_center_mm": 252,
    "source_to_detector_mm": 420,
    "column_offset_mm": "auto",
}


def load_quail(measured: Path) -> CtScan:
    """One slice, with three tube spectra as its energies."""
    quail = measured.resolve() / "quail.npz"
    description = {"kind": "ct", "data": f"{quail}:sinogram", "axes": ["energy", "view", "column"]}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "quail.yaml"
        path.write_text(yaml.safe_dump(description | {"geometry": _QUAIL | {"angles_deg": f"{quail}:angles_deg"}}))
        scan = load_scan(path)
    assert isinstance(scan, CtScan)
    return scan


def compare_from_command_line(description: str, compare: Callable[[Path, Path | None], Figures]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds measured/")
    parser.add_argument("--pictures", type=Path, metavar="DIR", help="where to write the images, side by side")
    options = parser.parse_args()
    tune_process()
    show("percent", compare(options.data, options.pictures))
