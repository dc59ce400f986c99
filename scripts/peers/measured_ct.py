"""The measured CT data that the comparisons share. `measured` is the folder that holds it."""

import argparse
from collections.abc import Callable
from pathlib import Path

from hybrid_recon.ct.scan import CtScan
from hybrid_recon.engine.runtime import tune_process
from scripts.benchmarks.timing import Figures, show
from scripts.corrections.scans import described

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
    geometry = _QUAIL | {"angles_deg": f"{quail}:angles_deg"}
    return described(data=f"{quail}:sinogram", axes=["energy", "view", "column"], geometry=geometry)


def load_neutron(measured: Path) -> CtScan:
    """One slice over a full turn, with stripes."""
    geometry = {"beam": "parallel", "angles_deg": {"step": 0.786026}, "column_mm": 1, "column_offset_mm": "auto"}
    sinogram = str(measured.resolve() / "sinogram_360_neutron_image.tif")
    return described(data=sinogram, axes=["view", "column"], photons=46965, geometry=geometry)


def compare_from_command_line(description: str, compare: Callable[[Path, Path | None], Figures]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds measured/")
    parser.add_argument("--pictures", type=Path, metavar="DIR", help="where to write the images, side by side")
    options = parser.parse_args()
    tune_process()
    show("percent", compare(options.data, options.pictures))
