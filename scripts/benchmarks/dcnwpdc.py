"""DCNwPDC's time for a 320² slice at 8× with an aligned guide, beside TV. Run it on a quiet machine."""

from dataclasses import replace
from functools import partial

import numpy as np

from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.mri.cartesian.eval_data import solve_plane
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from scripts.benchmarks.timing import Benchmark, Figures, race, run_benchmarks


def one_slice(coils: int, repeats: int) -> Figures:
    rng = np.random.default_rng(0)
    head = head_phantom((320, 320), rng)
    plane = simulate_kspace(head, rng, coils=coils).undersampled(sampling_mask((320, 320), "random_1d", 8, rng))
    methods = {name: build(bundle_root("dcnwpdc"), "reconstructor", {"method": name}) for name in ("dcnwpdc", "tv")}
    guided = replace(plane, guide=head.sqrt().nan_to_num().T)
    own, peer = (partial(solve_plane, method, guided) for method in methods.values())
    return race(own, peer, repeats + 2)


BENCHMARKS: dict[str, Benchmark] = {"single": partial(one_slice, 1), "array": partial(one_slice, 8)}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS)
