"""The time of a 256² slice, from its scan to its image, beside TV in the same run. Run it on a quiet machine."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.core.scan import Scan
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM, simulate_sinogram
from hybrid_recon.ct.sparse_view.eval_data import paper_geometry
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.mri.radial.problem import Spokes
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.simulate.radial import simulate_spokes, spoke_angles
from scripts.benchmarks.timing import Benchmark, Figures, race, run_benchmarks


def fan(sparsity: int) -> Scan:
    geometry = paper_geometry("fan").subset(slice(None, None, sparsity))
    head = WATER_PER_MM * ct_head_phantom(512, np.random.default_rng(0))
    return CtScan(simulate_sinogram(head[None], geometry)[None], geometry)


def radial(coils: int) -> Scan:
    rng, spokes = np.random.default_rng(0), Spokes.through_centre(spoke_angles("golden", 32), 512, 256)
    scanned = simulate_spokes(head_phantom((256, 256), rng), spokes, rng, coils=coils, snr=30)
    return RadialScan(scanned.measured[None, None], spokes.angles_deg, 256)


def against_tv(make: Callable[[int], Scan], size: int, repeats: int) -> Figures:
    own, tv = (build(bundle_root("pd_unet"), "reconstructor", {"method": name}) for name in ("pd_unet", "tv"))
    own(scan := make(size))  # Loads the weights and the kernels.
    return race(partial(own, scan), partial(tv, scan), repeats)


BENCHMARKS: dict[str, Benchmark] = {
    "fan_23": partial(against_tv, fan, 16),
    "fan_90": partial(against_tv, fan, 4),
    "radial_1": partial(against_tv, radial, 1),
    "radial_8": partial(against_tv, radial, 8),
}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS, repeats=3)
