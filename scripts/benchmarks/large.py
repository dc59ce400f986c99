"""A fan beam of 1,024² × 256 from a file of 6.7 GB, in a process that may allocate 6 GB. It needs 35 GB of disk."""

import resource
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from scripts.benchmarks.commands import run_cost
from scripts.benchmarks.timing import Benchmark, Figures, run_benchmarks

_CAP_BYTES = 6 * 10**9
_COLUMNS, _USED_VIEWS, _PHOTONS = 1024, 400, 20_000
_SOURCE_MM, _COLUMN_MM = 1000.0, 0.5  # The detector is twice as far as the axis.
_DISCS = [(0, 0, 110, 0.02), (40, 15, 20, 0.01), (-30, -45, 8, 0.03)]  # x, y and radius in mm; 1/mm


def write_scan(folder: Path, rows: int, views: int) -> Path:
    fan = np.arctan((np.arange(_COLUMNS) - (_COLUMNS - 1) / 2) * _COLUMN_MM / (2 * _SOURCE_MM))
    rng, shape = np.random.default_rng(0), (views, rows, _COLUMNS)
    with (folder / "counts.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for heading in np.arange(views)[:, None] * 2 * np.pi / views - fan:
            line = np.zeros(_COLUMNS)
            for x, y, radius, value in _DISCS:
                apart = _SOURCE_MM * np.sin(fan) - x * np.cos(heading) - y * np.sin(heading)
                line += 2 * value * np.sqrt((radius**2 - apart**2).clip(0))
            counts = (_PHOTONS * np.exp(-line)).astype(np.float32)
            (counts + np.sqrt(counts) * rng.standard_normal(shape[1:], np.float32)).tofile(file)
    geometry = {"beam": "fan", "angles_deg": {"step": 360 / views}, "column_mm": _COLUMN_MM}
    geometry |= {"source_to_center_mm": _SOURCE_MM, "source_to_detector_mm": 2 * _SOURCE_MM}
    keys = {"kind": "ct", "data": "counts.npy", "axes": ["view", "row", "column"], "photons": _PHOTONS}
    (path := folder / "scan.yaml").write_text(yaml.safe_dump(keys | {"water_per_mm": 0.02, "geometry": geometry}))
    return path


def capped(rows: int, views: int, method: str, repeats: int) -> Figures:
    """All views are read and corrected. Only 400 are reconstructed from, which keeps the run to minutes."""
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder), rows, views)
        resource.setrlimit(resource.RLIMIT_DATA, (_CAP_BYTES, _CAP_BYTES))
        figures = run_cost("deep_ir", scan, method=method, keep_every=views // _USED_VIEWS)
        return figures | {"file_gb": Path(folder, "counts.npy").stat().st_size / 1e9}


BENCHMARKS: dict[str, Benchmark] = {
    "fbp": partial(capped, 256, 6400, "fbp"),
    "one_slab": partial(capped, 24, _USED_VIEWS, "deep_ir"),
}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS)
