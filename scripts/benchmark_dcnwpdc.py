"""The time that DCNwPDC takes for a slice, from its k-space and an aligned guide. Run it on a quiet machine."""

from dataclasses import replace
from functools import partial

import numpy as np

from hybrid_recon.bundles import bundle_root
from hybrid_recon.simulate import head_phantom, sampling_mask, simulate_kspace
from hybrid_recon.workflows.config import build
from timing import best_times, run_benchmarks


def one_slice(coils: int, repeats: int) -> str:
    rng = np.random.default_rng(0)
    head = head_phantom((320, 320), rng)
    plane = simulate_kspace(head, rng, coils=coils).undersampled(sampling_mask((320, 320), "random_1d", 8, rng))
    methods = {name: build(bundle_root("dcnwpdc"), "reconstructor", {"method": name}) for name in ("dcnwpdc", "tv")}
    guided = replace(plane, guide=head.sqrt().nan_to_num().T)
    work = {name: partial(method.inferer.solve, guided, method.network) for name, method in methods.items()}
    own, peer = best_times(work, repeats + 2).values()
    return f"{coils} × 320² at 8×: {own:.2f} s, {own / peer:.1f} times TV's {peer:.2f} s"


if __name__ == "__main__":
    run_benchmarks(__doc__, {"single": partial(one_slice, 1), "array": partial(one_slice, 8)})
