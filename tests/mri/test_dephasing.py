"""Tissue whose phase turns too fast for the central lines."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import error
from hybrid_recon import reconstruct
from hybrid_recon.core.fields import coordinates
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.mri import Calibration, plain_image, sampling_mask, simulate_kspace
from hybrid_recon.mri.calibration.dephasing import dephased_share
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.operators import fftc, ifftc

SHAPE = 96, 64
MASK = sampling_mask(SHAPE, "random_1d", 5, np.random.default_rng(0), centre=10)
FULL = simulate_kspace(
    head_phantom(SHAPE, np.random.default_rng(0)), np.random.default_rng(0), coils=4, snr=80, phase=0
)


def bent(radians):
    y, x = coordinates(SHAPE)
    return fftc(ifftc(FULL.measured) * torch.exp(1j * radians / (1 + ((y - 0.6) ** 2 + x**2) / 0.25) ** 1.5))


@pytest.mark.parametrize("turned", [False, True])
def test_the_share_is_that_of_the_tissue_whose_echo_nears_the_edge_of_the_centre(turned):
    y = torch.arange(128.0)[:, None].expand(128, 40)
    mask = ((y - 63.5).abs() < 12) | (y % 4 == 1)

    def share(lines):
        kspace = fftc(torch.exp(2j * torch.pi * torch.where(y < 32, lines, 0) * y / 128))[None] * mask
        return dephased_share(kspace.mT, mask.T, 0) if turned else dephased_share(kspace, mask, 0)

    assert [share(lines) for lines in (0, 4, 12, -12)] == pytest.approx([0, 0, 0.22, 0.22], abs=0.05)


def test_noise_a_full_scan_and_partial_fourier_are_not_dephased():
    noise = torch.randn(4, *SHAPE, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)) * MASK
    assert dephased_share(noise, MASK, 1) == 0 < dephased_share(noise, MASK, 0)
    everything = torch.ones_like(MASK)
    assert dephased_share(bent(60), everything, 0) == 0
    everything[:42] = False
    assert dephased_share(FULL.measured * everything, everything, 0) < 0.03  # where the warning starts


def test_every_method_that_fills_the_gaps_is_cautioned():
    def cautions(radians):
        result = reconstruct(CartesianScan((bent(radians) * MASK)[None, None]), method="parallel_imaging")
        return [each for each in result.fidelity.get("cautions", []) if "phase turns too fast" in each]

    assert (len(cautions(0)), len(cautions(16))) == (0, 1)


def test_acs_fills_the_hole_once_it_is_given_the_phase(monkeypatch):
    scan, truth = CartesianScan((bent(16) * MASK)[None, None]), plain_image(FULL.truth).numpy()
    mended, unaided = (error(reconstruct(scan, method=name).image[0], truth) for name in ("acs", "compressed_sensing"))
    calibrate = Calibration.__call__
    monkeypatch.setattr(Calibration, "__call__", lambda *given: replace(calibrate(*given), dephased=False))
    unmended = error(reconstruct(scan).image[0], truth)
    assert mended < min(0.85 * unmended, unaided)
