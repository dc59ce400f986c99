"""The time and memory of DIP multitasking at the paper's size, beside ADMM-TV. Run it on a quiet machine."""

from functools import partial

import numpy as np

from hybrid_recon import reconstruct
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.mri.simulate.abdomen import FIELD_MM, Abdomen
from hybrid_recon.mri.simulate.dynamic import dynamic_lines, simulate_dynamic
from scripts.benchmarks.timing import Benchmark, Figures, race, run_benchmarks

SHAPE, FRAMES = (256, 89, 51), 80


def paper(repeats: int) -> Figures:
    rng, grid = np.random.default_rng(0), ImageGrid.centred(SHAPE, np.divide(FIELD_MM, SHAPE).tolist())
    abdomen = Abdomen.random(SHAPE[::-1], 2.0 * np.arange(FRAMES), rng)
    scan = simulate_dynamic(abdomen.frame, dynamic_lines(SHAPE[1:], FRAMES, 20, rng), grid, rng, rank=15)[0]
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
