"""The shipped method, on simulated scans with the faults of real ones, and on measured scans."""

import numpy as np
import pytest
import torch

from acs_bundle.methods import acs
from acs_bundle.network import AcsNetwork
from helpers import (
    ACS,
    DATA,
    describe,
    error,
    full_kspace,
    ifft,
    line_mask,
    needs_data,
    rss,
    volume_kspace,
)
from hybrid_recon import InputError, SettingError, load_scan, reconstruct
from hybrid_recon.formats.cfl import write_cfl
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.nn.weights import load_weights
from hybrid_recon.operators import Wavelet

KSPACE, MASK = full_kspace(), line_mask()
VOLUME_AXES = ["kz", "coil", "ky", "kx"]


def as_scan(kspace, **options):
    return CartesianScan(torch.from_numpy(np.array(kspace, np.complex64))[None, None], **options)


def improvement(result, truth):
    """The error left, as a share of the zero-filled image's."""
    return error(result.image.reshape(truth.shape), truth) / error(result.plain.reshape(truth.shape), truth)


@pytest.mark.slow
def test_the_methods_rank_as_they_should():
    kspace = full_kspace((128, 112), 8, snr=40)
    scan = as_scan(kspace * line_mask((128, 112), 4, 16, "random_1d"))
    names = "acs", "network", "parallel_imaging_network", "compressed_sensing", "parallel_imaging", "zero_filled"
    errors = {name: error(reconstruct(scan, method=name).image[0], rss(kspace)) for name in names}
    assert max(errors[name] for name in names[:3]) < 0.9 * errors["compressed_sensing"]
    assert errors["compressed_sensing"] < errors["parallel_imaging"] < errors["zero_filled"]


@pytest.mark.slow
def test_acs_minimises_equation_1():
    network = load_weights(AcsNetwork(), ACS / "models" / "model.pt").requires_grad_(False)
    problem = Calibration()(next(as_scan(full_kspace(snr=20) * MASK).planes()))
    x_ai = network.reconstruct(problem)
    phi = Wavelet(x_ai.shape)

    def objective(x):
        details = phi(x).abs()
        details[:, : phi.coarse_shape[0], : phi.coarse_shape[1]] = 0
        misfit = (problem.operator(x) - problem.kspace).abs().square().sum()
        return misfit + problem.noise * (details.sum() + 0.5 * (x - x_ai).abs().sum())

    def solve(wavelet_weight=1.0, prior_weight=0.5):
        return acs(problem, network, wavelet_weight=wavelet_weight, prior_weight=prior_weight, iterations=100)

    rivals = (
        x_ai,
        solve(wavelet_weight=0.7),
        solve(wavelet_weight=1.4),
        solve(prior_weight=0.3),
        solve(prior_weight=0.7),
    )
    assert objective(solve()) < min(map(objective, rivals))


@pytest.mark.parametrize("method", ["acs", "compressed_sensing", "parallel_imaging", "zero_filled"])
@pytest.mark.slow
def test_a_full_scan_gives_the_root_sum_of_squares(method):
    result = reconstruct(as_scan(KSPACE), method=method)
    assert result.image.dtype == torch.float32
    assert error(result.image[0], rss(KSPACE)) < 1e-5


def test_without_keep_measured_a_noisy_scan_is_denoised():
    noisy, truth = as_scan(full_kspace(snr=5)), rss(full_kspace(snr=1e4))
    assert improvement(reconstruct(noisy, keep_measured="false"), truth) < 0.75


@pytest.mark.parametrize(
    ("shape", "coils", "share"), [((61, 47), 6, 0.5), ((48, 101), 6, 0.5), ((64, 56), 32, 0.4), ((96, 80), 1, 0.9)]
)
@pytest.mark.slow
def test_any_matrix_and_coil_count(shape, coils, share):
    kspace = full_kspace(shape, coils)
    assert improvement(reconstruct(as_scan(kspace * line_mask(shape, 2, 12, "random_1d"))), rss(kspace)) < share


@pytest.mark.parametrize(
    "mask",
    [
        line_mask((96, 96), 4, 12),
        line_mask((96, 96), 4, 12).T,
        line_mask((96, 96), 8, 14, "random_2d"),
        line_mask((96, 96), 4, 14, "uniform_2d"),
        line_mask((96, 96), 2, 14, partial_fourier=0.7),
    ],
    ids=["uniform", "along kx", "random 2D", "uniform 2D", "partial Fourier"],
)
@pytest.mark.slow
def test_any_mask(mask):
    kspace = full_kspace((96, 96), 8)
    assert improvement(reconstruct(as_scan(kspace * mask)), rss(kspace)) < 0.55


@pytest.mark.parametrize("scale", [1e-6, 1e6, 1e-20, 1e20])
@pytest.mark.slow
def test_scaled_data_gives_the_scaled_image(scale):
    scaled = reconstruct(as_scan(KSPACE * MASK * scale)).image.double() / scale
    assert error(scaled, reconstruct(as_scan(KSPACE * MASK)).image) < 1e-3


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.slow
def test_a_dead_coil_changes_nothing(value):
    noise = torch.randn(7, 4000, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    noise[6] = 0
    result = reconstruct(as_scan(np.concatenate([KSPACE * MASK, np.full_like(KSPACE[:1], value)]), noise=noise))
    assert error(result.image, reconstruct(as_scan(KSPACE * MASK, noise=noise[:6])).image) < 2e-3
    assert "No signal in coil 6 (counting from 0)." in result.warnings


def test_nan_samples_get_no_weight_and_are_counted():
    kspace = KSPACE * MASK
    kspace[0, 30, 25], kspace[3, 33, 50] = np.nan, np.inf
    result = reconstruct(as_scan(kspace))
    assert error(result.image[0], rss(KSPACE)) < 0.06
    assert result.warnings == ["2 samples were NaN or infinite, and were given no weight."]


def test_integer_data_with_stray_zeros_is_still_whole_lines():
    kspace = np.round(full_kspace(coils=1, snr=20) * 40) * MASK
    assert not kspace[0][MASK].all()
    assert np.array_equal(as_scan(kspace).mask[0, 0], MASK)


@pytest.mark.slow
def test_a_head_larger_than_the_field_of_view_leaves_no_band():
    kspace = full_kspace((80, 96), 8, fold=0.3)
    truth, scan = rss(kspace), as_scan(kspace * line_mask((80, 96), 2, 20))
    two, one = (reconstruct(scan, map_sets=sets).image[0].numpy() for sets in (2, 1))
    assert np.abs(two - truth).mean(1).max() < 0.06 * truth.mean()
    assert error(two, truth) < 0.5 * error(one, truth)


@pytest.mark.parametrize("centre", [0, 2, 6])
def test_too_few_calibration_lines_leave_no_hole(centre):
    result = reconstruct(as_scan(KSPACE * line_mask(centre=centre, pattern="random_1d")))
    truth = rss(KSPACE)
    tissue = truth > 0.3 * truth.max()
    assert (result.image[0].numpy()[tissue] < 0.2 * truth[tissue]).mean() < 0.01
    lines = np.flatnonzero(line_mask(centre=centre, pattern="random_1d")[:, 0])
    enough = any({*range(start, start + 5)} <= {*lines} for start in range(28, 33))
    assert any("too few for ESPIRiT" in warning for warning in result.warnings) != enough


def test_a_scan_without_calibration_lines_says_so():
    result = reconstruct(as_scan(KSPACE * line_mask(centre=0)))
    assert "supply `sensitivities`" in result.warnings[0]
    assert result.image.isfinite().all()


def test_given_maps_unfold_a_scan_without_calibration_lines(tmp_path):
    maps = 7 * ifft(full_kspace(snr=1e5)) / rss(full_kspace(snr=1e5))
    result = reconstruct(describe(tmp_path, KSPACE * line_mask(centre=0), sensitivities=maps))
    assert error(result.image[0], rss(KSPACE)) < 0.06


@pytest.mark.parametrize("method", ["acs", "parallel_imaging"])
def test_maps_that_miss_part_of_the_object_leave_no_hole(tmp_path, method):
    maps = ifft(KSPACE) / rss(KSPACE)
    maps[:, :, :20] = 0
    result = reconstruct(describe(tmp_path, KSPACE * MASK, sensitivities=maps), method=method)
    assert error(result.image[0, :, :20], rss(KSPACE)[:, :20]) < 0.1
    assert "zero on part of the object" in result.warnings[0]


def test_one_plane_of_a_volume_in_a_cfl(tmp_path):
    write_cfl(tmp_path / "plane", (KSPACE * line_mask((64, 56), 4, 14, "random_2d")).T[None])
    result = reconstruct(tmp_path / "plane.cfl")
    assert result.grid.shape == (1, 56, 64)
    assert improvement(result, rss(KSPACE)) < 0.5


@pytest.mark.parametrize("pattern", ["uniform_1d", "uniform_2d"])
@pytest.mark.slow
def test_an_undersampled_volume(tmp_path, pattern):
    kspace, image = volume_kspace((24, 40, 16))
    mask = line_mask((40, 24), 3, 10, pattern).T
    assert improvement(reconstruct(describe(tmp_path, kspace, VOLUME_AXES, mask=mask)), image) < 0.5


def test_a_volume_undersampled_along_every_axis_is_refused(tmp_path):
    kspace, image = volume_kspace((10, 16, 12), 2)
    with pytest.raises(InputError, match="fully sampled along one axis"):
        load_scan(describe(tmp_path, kspace, VOLUME_AXES, mask=np.random.default_rng(0).random(image.shape) < 0.5))


def test_slices_are_independent_and_may_be_empty(tmp_path):
    stack = np.stack([KSPACE * MASK, 0 * KSPACE, 1000 * KSPACE * MASK])
    result = reconstruct(describe(tmp_path, stack, ["slice", "coil", "ky", "kx"]))
    assert error(result.image[2] / 1000, result.image[0]) < 1e-3
    assert not result.image[1].any()
    assert result.warnings == ["1 slices have no data and are left at zero."]


def test_an_acceleration_beyond_training_warns():
    result = reconstruct(as_scan(KSPACE * line_mask((64, 56), 16, 10, "random_2d")))
    assert "acceleration of 16 is beyond the 8" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "zerofilled"}, "did you mean 'zero_filled'"),
        ({"bundle": "asc"}, "did you mean 'acs'"),
        ({"wieghts": "a.pt"}, "did you mean 'weights'"),
        ({"prior_weight": -1}, "prior_weight must be a number of at least 0"),
        ({"keep_measured": "maybe"}, "true or false"),
        ({"device": "abacus"}, "not available"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(SettingError, match=cause):
        reconstruct(as_scan(KSPACE), **options)


@needs_data
@pytest.mark.slow
def test_the_measured_single_coil_head():
    kspace = np.load(DATA / "measured" / "head-1coil.npy")[None]
    result = reconstruct(as_scan(kspace * line_mask((256, 256), 3, 24, "random_1d")))
    assert improvement(result, rss(kspace)) < 0.8


@needs_data
@pytest.mark.slow
def test_withheld_samples_of_the_measured_brain_are_predicted():
    kspace = np.load(DATA / "measured" / "brain-8coil.npy")
    withheld = (kspace[0] != 0) & (np.random.default_rng(0).random((230, 180)) < 0.1)
    withheld[100:130, 75:105] = False
    problem = Calibration()(next(as_scan(kspace * ~withheld).planes()))
    network = load_weights(AcsNetwork(), ACS / "models" / "model.pt").requires_grad_(False)
    predicted = problem.predict(network.reconstruct(problem)).mT.numpy()
    assert error(predicted[:, withheld], kspace[:, withheld]) < 0.34


@pytest.mark.parametrize(("pattern", "most"), [("uniform_1d", 0.4), ("random_1d", 0.9)])
@pytest.mark.slow
def test_grappa_fills_the_missing_lines_and_acs_is_no_worse(pattern, most):
    kspace = full_kspace((96, 80), 8, snr=80)
    scan = as_scan(kspace * line_mask((96, 80), 3, 20, pattern))
    errors = {
        name: error(reconstruct(scan, method=name).image[0], rss(kspace)) for name in ("acs", "grappa", "zero_filled")
    }
    assert errors["acs"] < errors["grappa"] < most * errors["zero_filled"]


def test_grappa_learns_from_a_reference_scan_and_bears_a_spike():
    kspace = torch.from_numpy(full_kspace((48, 40), 6))[None]
    measured, reference = (kspace * torch.from_numpy(line_mask((48, 40), *lines)) for lines in ((2, 0), (48, 20)))
    measured[..., measured[0, 0, :, 5].nonzero()[2], 5] = complex(kspace.abs().max())
    scan = CartesianScan(measured[None], reference=0.5j * reference)
    assert "Spikes" in scan.warnings[0]
    assert error(reconstruct(scan, method="grappa").image, rss(kspace)) < 0.05


@pytest.mark.parametrize(
    ("pattern", "centre", "cause"), [("random_2d", 14, "whole lines"), ("uniform_1d", 0, "too few")]
)
def test_grappa_names_what_it_lacks(pattern, centre, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(as_scan(full_kspace() * line_mask(centre=centre, pattern=pattern)), method="grappa")
