"""`strength`. Deep IR, PD-UNet and HYPER DPR have their own such tests."""

import numpy as np
import pytest

from helpers import describe, error, full_kspace, line_mask, rss
from hybrid_recon import SettingError, reconstruct
from hybrid_recon.ct.spectral.eval_data import SpectralCases
from hybrid_recon.mri.dynamic.eval_data import DynamicCases
from subjects import guide_of

pytestmark = pytest.mark.slow
KSPACE = full_kspace((96, 80), 4, snr=15)
SMALL_ABDOMEN = {"shape": [20, 28, 12], "frames": 12, "acceleration": 6, "coils": 4, "snr": 10}


def cartesian(folder, **keys):
    return describe(folder, (KSPACE * line_mask((96, 80), 4, 12, "random_1d")).astype(np.complex64), **keys)


CASES = {
    "acs": (lambda folder, ct: cartesian(folder), {}),
    "dcnwpdc": (lambda folder, ct: cartesian(folder, guide=guide_of(KSPACE)), {"register": False}),
    "dir_pcct": (
        lambda folder, ct: SpectralCases(ct, beam="fan", side=48, views=60, slices_per_file=1)[0].scan,
        {"ensemble": 1},
    ),
    "dip_multitasking": (lambda folder, ct: DynamicCases(None, **SMALL_ABDOMEN)[0].scan, {"iterations": 10}),
}


@pytest.mark.parametrize("bundle", CASES)
def test_a_lower_strength_fits_the_data_more_closely(bundle, tmp_path, ct_volumes):
    make, options = CASES[bundle]
    scan = make(tmp_path, ct_volumes)
    results = [reconstruct(scan, bundle, strength=each, **options) for each in (1, 0.5, 0)]
    smooth, middle, faithful = (result.diagnostics["relative_residual"] for result in results)
    assert smooth > 1.005 * middle > 1.01 * faithful
    with pytest.raises(SettingError, match="strength must be a number from 0 to 1"):
        reconstruct(scan, bundle, strength=1.5, **options)


def test_at_no_strength_nothing_comes_from_the_guide(tmp_path):
    guides = guide_of(KSPACE), np.square(rss(KSPACE))[None].astype(np.float32)
    for strength, same in ((0, True), (1, False)):
        images = [
            reconstruct(cartesian(tmp_path, guide=guide), "dcnwpdc", register=False, strength=strength).image
            for guide in guides
        ]
        assert (error(*images) < 1e-5) == same
