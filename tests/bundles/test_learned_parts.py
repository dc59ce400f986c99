"""Each bundle beside itself with its learned part off: with an untrained network, or a fit that cannot learn."""

import numpy as np
import pytest
import torch

from helpers import describe, error, full_kspace, line_mask, rss
from hybrid_recon import reconstruct
from hybrid_recon.ct.low_dose.eval_data import LowDoseCases
from hybrid_recon.ct.sparse_view.eval_data import CtCases
from hybrid_recon.ct.spectral.eval_data import SpectralCases
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.mri.dynamic.eval_data import DynamicCases
from hybrid_recon.mri.radial.eval_data import RadialCases
from hybrid_recon.nn.weights import save_weights
from hybrid_recon.pet.simulate.scans import coarsened, direct_scanner, expected_scan, with_noise
from hybrid_recon.pet.simulate.uptake import nema_phantom
from subjects import guide_of

pytestmark = pytest.mark.slow


def cartesian(folder, coils):
    kspace = full_kspace((96, 80), coils, snr=40)
    data = (kspace * line_mask((96, 80), 4, 12, "random_1d")).astype(np.complex64)
    return describe(folder, data, guide=guide_of(kspace)), rss(kspace)


def emission():
    rng, geometry = np.random.default_rng(0), direct_scanner((64, 64, 6), (5, 5, 5), 80)
    activity = nema_phantom((12, 128, 128), (2.5, 2.5, 2.5))[0]
    scan = with_noise(expected_scan(activity, torch.zeros(6, 64, 64), geometry, rng, trues=3e5), rng)
    return scan, coarsened(activity, geometry)


def first(cases):
    return cases[0].scan, cases[0].truth


CASES = {
    "acs": (lambda folder, ct, mri: cartesian(folder, 4), {}),
    "dcnwpdc": (lambda folder, ct, mri: cartesian(folder, 1), {"register": False}),
    "pd_unet": (lambda folder, ct, mri: first(CtCases(ct, "test", side=96, sparsities=8, needle=False)), {}),
    "pd_unet radial": (lambda folder, ct, mri: first(RadialCases(mri, "test", side=64, sparsities=10, coils=1)), {}),
    "deep_ir": (lambda folder, ct, mri: first(LowDoseCases(ct, photons=3000, side=64, views=90)), {"ensemble": 1}),
    "dir_pcct": (
        lambda folder, ct, mri: first(SpectralCases(ct, beam="fan", side=48, views=60, slices_per_file=1)),
        {"ensemble": 1},
    ),
    "hyper_dpr": (lambda folder, ct, mri: emission(), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_weights_earn_their_place(name, tmp_path, ct_volumes, mri_images):
    (make, options), bundle = CASES[name], name.split()[0]
    scan, truth = make(tmp_path, ct_volumes, mri_images)
    torch.manual_seed(0)
    untrained = build(bundle_root(bundle), "radial_network_def" if "radial" in name else "network_def", {})
    save_weights(untrained, path := tmp_path / "untrained.pt")
    on, off = (reconstruct(scan, bundle, weights=weights, **options).image for weights in (None, path))
    assert error(on.view(truth.shape), truth) < 0.8 * error(off.view(truth.shape), truth)


def test_the_zero_shot_fit_earns_its_place():
    scan, truth = first(DynamicCases(None, shape=[20, 28, 12], frames=12, acceleration=6, coils=4, snr=10))
    on, off = (reconstruct(scan, "dip_multitasking", iterations=30, learning_rate=rate).image for rate in (None, 0))
    assert error(on, truth) < 0.9 * error(off, truth)
