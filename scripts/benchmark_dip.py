"""The time and memory of DIP multitasking at the paper's size. Run it on a quiet machine."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hybrid_recon import reconstruct
from hybrid_recon.scans import ImageGrid
from hybrid_recon.simulate.abdomen import FIELD_MM, Abdomen
from hybrid_recon.simulate.dynamic import dynamic_lines, simulate_dynamic
from timing import best_times, run_benchmarks

SHAPE, FRAMES = (256, 89, 51), 80


def paper(repeats: int) -> str:
    rng, grid = np.random.default_rng(0), ImageGrid.centred(SHAPE, np.divide(FIELD_MM, SHAPE).tolist())
    abdomen = Abdomen.random(SHAPE[::-1], 2.0 * np.arange(FRAMES), rng)
    scan = simulate_dynamic(abdomen.frame, dynamic_lines(SHAPE[1:], FRAMES, 20, rng), grid, rng, rank=15)[0]
    steps: list[int] = []
    work: dict[str, Callable[[], object]] = {
        "dip": lambda: steps.append(reconstruct(scan, "dip_multitasking").diagnostics["iterations"]),
        "tv": partial(reconstruct, scan, "dip_multitasking", method="admm_tv"),
    }
    own, peer = best_times(work, repeats).values()
    return (
        f"{SHAPE}, rank 15, 8 coils, {FRAMES} frames: {own / 60:.1f} min for {steps[0]} iterations, "
        f"{own / peer:.1f} times ADMM-TV's {peer / 60:.1f} min"
    )


if __name__ == "__main__":
    run_benchmarks(__doc__, {"paper": paper})
