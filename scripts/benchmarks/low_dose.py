"""The time and memory of Deep IR beside svmbir, and of DIR-PCCT beside TV. Run it on a quiet machine."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

from hybrid_recon import reconstruct
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
from hybrid_recon.ct.simulate.dose import scan_at_dose
from hybrid_recon.ct.simulate.scanners import clinical_scanner
from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM, simulate_sinogram
from hybrid_recon.ct.simulate.spectral import bin_spectra, materials_of, with_vials
from hybrid_recon.ct.spectral.eval_data import spectral_scan
from scripts.benchmarks.timing import Benchmark, Figures, best_times, race, run_benchmarks
from scripts.peers.svmbir import svmbir_image


def head(side: int, slices: int) -> Tensor:
    return ct_head_phantom(side, np.random.default_rng(0)).expand(slices, -1, -1)


def low_dose(beam: str, side: int, slices: int, views: int) -> CtScan:
    geometry = clinical_scanner(beam, side, slices, (250 / side, 1.0), views, helical_rows=32)
    sinogram = simulate_sinogram(WATER_PER_MM * head(side, slices), geometry, 1)
    return scan_at_dose(sinogram, geometry, 10_000, 3.0, np.random.default_rng(0))


def fan(repeats: int) -> Figures:
    scan = low_dose("fan", 256, 32, 360)
    with tempfile.TemporaryDirectory() as cache:
        # Neither pays here for what it caches: our kernels, and svmbir's system matrix.
        reconstruct(low_dose("fan", 64, 32, 90), "deep_ir")
        svmbir_image(low_dose("fan", 256, 1, 360), Path(cache))
        return race(partial(reconstruct, scan, "deep_ir"), partial(svmbir_image, scan, Path(cache)), repeats)


def helical(repeats: int) -> Figures:
    scan = low_dose("helical", 512, 64, 180)
    return best_times({"seconds": partial(reconstruct, scan, "deep_ir")}, repeats)


def five_bins(side: int, slices: int) -> CtScan:
    geometry = clinical_scanner("cone", side, slices, (1.0, 1.0), 180)
    fine = with_vials(materials_of(head(2 * side, slices)))
    return spectral_scan(fine, geometry, bin_spectra(), 20_000, True, np.random.default_rng(0))[0]


def spectral(repeats: int) -> Figures:
    scan = five_bins(128, 64)
    own, peer = (partial(reconstruct, scan, "dir_pcct", method=method) for method in ("dir_pcct", "tv"))
    return race(own, peer, repeats)


BENCHMARKS: dict[str, Benchmark] = {"fan": fan, "helical": helical, "spectral": spectral}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS)
