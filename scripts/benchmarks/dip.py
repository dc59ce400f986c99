"""The time and memory of DIP multitasking at the paper's size, beside ADMM-TV. Run it on a quiet machine."""

from functools import partial

import numpy as np

from hybrid_recon import reconstruct
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.simulate.abdomen import FIELD_MM, Abdomen
from hybrid_recon.mri.simulate.dynamic import dynamic_lines, simulate_dynamic
from scripts.benchmarks.timing import Benchmark, Figures, race, run_benchmarks

SHAPE, FRAMES = (256, 89, 51), 80


def abdomen(shape: tuple[int, int, int], frames: int) -> DynamicScan:
    rng, grid = np.random.default_rng(0), ImageGrid.centred(shape, np.divide(FIELD_MM, shape).tolist())
    phantom = Abdomen.random(shape[::-1], 2.0 * np.arange(frames), rng)
    return simulate_dynamic(phantom.frame, dynamic_lines(shape[1:], frames, 20, rng), grid, rng, rank=15)[0]


def paper(repeats: int) -> Figures:
    scan = abdomen(SHAPE, FRAMES)
    steps: list[int] = []
    times = race(
        lambda: steps.append(reconstruct(scan, "dip_multitasking").diagnostics["iterations"]),
        partial(reconstruct, scan, "dip_multitasking", method="admm_tv"),
        repeats,
    )
    return times | {"iterations": steps[0]}


BENCHMARKS: dict[str, Benchmark] = {"paper": paper}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS)
