"""The time of a 256² slice, from its scan to its image, beside TV in the same run. Run it on a quiet machine."""

import argparse
from functools import partial

import numpy as np

from hybrid_recon.bundles import bundle_root
from hybrid_recon.scans import Scan
from hybrid_recon.scans.ct import CtScan
from hybrid_recon.scans.radial import RadialScan
from hybrid_recon.scans.spokes import Spokes
from hybrid_recon.simulate import head_phantom
from hybrid_recon.simulate.ct import WATER_PER_MM, simulate_sinogram
from hybrid_recon.simulate.ct_anatomy import ct_head_phantom
from hybrid_recon.simulate.radial import simulate_spokes, spoke_angles
from hybrid_recon.workflows.config import build
from hybrid_recon.workflows.ct_cases import paper_geometry
from hybrid_recon.workflows.runtime import tune_process
from timing import best_times


def fan(sparsity: int) -> Scan:
    geometry = paper_geometry("fan").subset(slice(None, None, sparsity))
    head = WATER_PER_MM * ct_head_phantom(512, np.random.default_rng(0))
    return CtScan(simulate_sinogram(head[None], geometry)[None], geometry)


def radial(coils: int) -> Scan:
    rng, spokes = np.random.default_rng(0), Spokes.through_centre(spoke_angles("golden", 32), 512, 256)
    scanned = simulate_spokes(head_phantom((256, 256), rng), spokes, rng, coils=coils, snr=30)
    return RadialScan(scanned.measured[None, None], spokes.angles_deg, 256)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    tune_process()
    methods = {name: build(bundle_root("pd_unet"), "reconstructor", {"method": name}) for name in ("pd_unet", "tv")}
    scans = {
        "fan, 23 views": fan(16),
        "fan, 90 views": fan(4),
        "radial, 1 coil": radial(1),
        "radial, 8 coils": radial(8),
    }
    for name, scan in scans.items():
        methods["pd_unet"](scan)  # Loads the weights and the kernels.
        own, tv = best_times({key: partial(method, scan) for key, method in methods.items()}, repeats).values()
        print(f"{name}: {own:.2f} s, TV {tv:.2f} s, {tv / own:.1f} times as fast", flush=True)


if __name__ == "__main__":
    main()
