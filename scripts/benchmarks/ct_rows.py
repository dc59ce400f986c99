"""One slice of a 20 GB stack of TIFFs, against tifffile reading each frame for its row.

python -m scripts.benchmarks.ct_rows [BINNING]

The files are sparse and hold only the rows that are read, so the disk's speed is not in the figures.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from hybrid_recon import load_scan
from hybrid_recon.app.cli import main

_VIEWS, _SIDE, _PHOTONS, _PEER_SAMPLE = 2400, 2048, 20_000, 50
_DISCS = [(0, 0, 800, 0.001), (300, 100, 150, 0.001), (-200, -300, 60, 0.003)]  # x, y and radius in pixels; 1/pixel


def write_stack(folder: Path, binning: int) -> Path:
    rng, rows, across = np.random.default_rng(0), slice(1000, 1000 + binning), np.arange(_SIDE) - _SIDE / 2 - 12
    for view, angle in enumerate(np.arange(_VIEWS) * np.pi / _VIEWS):
        passing = [(across - x * np.cos(angle) - y * np.sin(angle), radius, value) for x, y, radius, value in _DISCS]
        line = np.sum([2 * value * np.sqrt((radius**2 - apart**2).clip(0)) for apart, radius, value in passing], 0)
        frame = tifffile.memmap(folder / f"tomo_{view}.tif", shape=(_SIDE, _SIDE), dtype=np.uint16)
        frame[rows] = rng.poisson(_PHOTONS * np.exp(-line), (binning, _SIDE))
    (path := folder / "scan.yaml").write_text(
        f"kind: ct\ndata: tomo_*.tif\naxes: [view, row, column]\nphotons: {_PHOTONS}\n"
        f"rows: [{rows.start}, {rows.stop}]\nbinning: {binning}\n"
        f"geometry: {{beam: parallel, angles_deg: {{step: {180 / _VIEWS}}}, column_mm: 0.01, column_offset_mm: auto}}\n"
    )
    return path


def measure(binning: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = write_stack(Path(folder), binning)
        times = [time.process_time()]
        for view in range(_PEER_SAMPLE):
            tifffile.imread(Path(folder, f"tomo_{view}.tif"))
        times.append(time.process_time())
        load_scan(path)
        times.append(time.process_time())
        main(["run", "deep_ir", str(path), "--method", "fbp", "--set", f"keep_every={binning}", "--output_dir", folder])
        peer, reading, run = np.diff([*times, time.process_time()])
    ratio, peak = reading / (peer * _VIEWS / _PEER_SAMPLE), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"read and corrected in {reading:.1f} s of CPU, {ratio:.2f} of tifffile's time for the whole frames")
    print(f"the whole run with fbp took {run:.0f} s of CPU and {peak:.2f} GB")


if __name__ == "__main__":
    measure(int(sys.argv[1]) if sys.argv[1:] else 4)
