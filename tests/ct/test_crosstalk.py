"""A detector that spreads its light, and its noise, over neighbouring columns."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from ct_helpers import HALF_TURN, counts_of, scan_of
from helpers import error
from hybrid_recon import reconstruct
from hybrid_recon.core.crosstalk import Correlation, Crosstalk
from hybrid_recon.ct.calibration.crosstalk import estimate_crosstalk

KERNEL, CORRELATION = [0.15, 0.7, 0.15], 0.21 / 0.535
ANGLES = np.arange(180.0)


def noisy_disc(kernel):
    across = np.linspace(-1.4, 1.4, 96) - 0.2 * np.cos(np.radians(ANGLES))[:, None]
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-2 * np.sqrt((1 - across**2).clip(0))), (2, 180, 96))
    spread = ndimage.convolve1d(counts.astype(float), kernel, mode="reflect")
    return torch.from_numpy(-np.log(spread / 5000)).float().transpose(0, 1)[None]


def test_the_spread_is_read_from_the_scan_and_white_noise_has_none():
    found = estimate_crosstalk(noisy_disc(KERNEL), ANGLES)
    assert (found.columns.neighbours, found.rows.neighbours) == (pytest.approx(CORRELATION, abs=0.04), 0)
    assert estimate_crosstalk(noisy_disc([1]), ANGLES) is None


def test_undoing_the_spread_whitens_the_noise():
    noise = torch.from_numpy(ndimage.convolve1d(np.random.default_rng(0).normal(size=(400, 1, 96)), KERNEL)).float()
    white = Crosstalk(Correlation(CORRELATION)).undone(noise)
    assert float((white[..., 1:] * white[..., :-1]).mean()) == pytest.approx(0, abs=0.03)
    assert float(white.std()) == pytest.approx(1, abs=0.03)


def test_a_method_gives_the_image_of_an_ideal_detector(tmp_path):
    counts = counts_of(HALF_TURN)
    spread = ndimage.convolve1d(counts, KERNEL, mode="reflect")
    ideal, modelled, ignored = (
        reconstruct(scan_of(tmp_path, HALF_TURN, each, corrections=keys), "deep_ir", method="mbir").image
        for each, keys in [(counts, {}), (spread, {}), (spread, {"crosstalk": False})]
    )
    assert error(modelled, ideal) < 0.5 * error(ignored, ideal)


@pytest.mark.parametrize(("kernel", "warned"), [(KERNEL, False), ([0.05, 0.25, 0.4, 0.25, 0.05], True)])
def test_a_spread_that_cannot_be_undone_gets_a_warning(tmp_path, kernel, warned):
    scan = scan_of(tmp_path, HALF_TURN, ndimage.convolve1d(counts_of(HALF_TURN), kernel, mode="reflect"))
    assert any("too widely" in warning for warning in scan.warnings) == warned
