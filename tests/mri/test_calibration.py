import numpy as np
import pytest
import sigpy.mri
import torch

from helpers import error, full_kspace, ifft, line_mask, rss
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils
from hybrid_recon.mri.calibration.espirit import calibration_region, espirit
from hybrid_recon.mri.calibration.noise import whitening_matrix
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.mri.simulate.kspace import simulate_kspace

EVERYWHERE = torch.ones(64, 56, dtype=torch.bool)


def test_espirit_agrees_with_sigpy():
    kspace = full_kspace()
    found = espirit(torch.from_numpy(kspace), EVERYWHERE)
    theirs = sigpy.mri.app.EspiritCalib(kspace, calib_width=32, crop=0, show_pbar=False).run()
    tissue = rss(kspace) > 0.2 * rss(kspace).max()
    agreement = np.abs((found.maps[0].numpy().conj() * theirs).sum(0))[tissue]
    assert np.quantile(agreement, 0.02) > 0.999
    assert found.eigenvalues[0][tissue].min() > 0.97


def test_the_image_under_the_maps_is_nearly_real():
    kspace = full_kspace()
    image = (espirit(torch.from_numpy(kspace), EVERYWHERE).maps[0].numpy().conj() * ifft(kspace)).sum(0)
    assert error(image.real, rss(kspace)) < 0.15


def test_a_second_set_of_maps_holds_what_folds_in():
    kspace = torch.from_numpy(full_kspace(coils=8, fold=0.3))

    def unexplained(sets):
        problem = Calibration(map_sets=sets)(Plane(kspace, EVERYWHERE))
        return error(problem.predict(problem.adjoint_data), kspace)

    assert unexplained(2) < 0.04 < 0.08 < unexplained(1)


def test_whitening_gives_unit_covariance():
    rng = np.random.default_rng(0)
    noise = simulate_kspace(head_phantom((32, 32), rng), rng).noise
    before, after = (samples @ samples.mH for samples in (noise, whitening_matrix(noise) @ noise))
    identity = torch.eye(8) * before.diagonal().real.mean()
    assert error(before, identity) > 0.1
    assert error(after, identity) < 1e-4


def test_compression_keeps_a_low_rank_array_whole():
    kspace = torch.from_numpy(np.tensordot(np.random.default_rng(0).normal(size=(12, 3)), full_kspace(coils=3), 1))
    matrix = compression_matrix(kspace, 8)
    assert matrix.shape == (3, 12)
    assert error(rss(mix_coils(matrix, kspace.cfloat())), rss(kspace)) < 1e-5


@pytest.mark.parametrize(("coils", "snr"), [(8, 10), (8, 100), (1, 5)])
def test_noise_is_estimated_from_the_scan(coils, snr):
    rng = np.random.default_rng(1)
    full = simulate_kspace(head_phantom((128, 128), rng), rng, coils=coils, snr=snr)
    problem = Calibration()(full.undersampled(torch.from_numpy(line_mask((128, 128), 3, 20))))
    assert problem.noise * problem.scale == pytest.approx(full.noise.std().item(), rel=0.2)


def test_the_calibration_region_is_the_sampled_centre():
    mask = torch.zeros(64, 56, dtype=torch.bool)
    mask[::4] = mask[27:39] = True
    mask[30, 28] = False
    assert calibration_region(mask) == (slice(27, 39), slice(12, 44))


@pytest.mark.parametrize(("fold", "sets"), [(0, 1), (0.3, 2)])
def test_a_sample_of_the_pixels_decides_on_a_second_set_and_changes_no_map(fold, sets):
    kspace = torch.from_numpy(full_kspace(coils=8, fold=fold))
    both = espirit(kspace, EVERYWHERE, sets=2)
    probed = espirit(kspace, EVERYWHERE, sets=2, worth_more=lambda values: bool((values[1] > 0.97).any()))
    assert len(probed.maps) == sets
    assert torch.equal(probed.maps, both.maps[:sets])
