"""What the low-dose methods share: noise, weighted least squares, the loops, patches and slabs."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from helpers import error
from hybrid_recon import SettingError, load_scan
from hybrid_recon.ct.calibration.noise import estimate_noise
from hybrid_recon.ct.low_dose.problem import bulk_attenuation
from hybrid_recon.ct.low_dose.slabs import CtSlabs
from hybrid_recon.ct.parts import cut_into_slabs
from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
from hybrid_recon.ct.simulate.dose import lower_dose, scan_at_dose
from hybrid_recon.ct.simulate.rod_phantom import PIXEL_MM, REGION, RODS, rod_phantom
from hybrid_recon.ct.simulate.scanners import clinical_scanner
from hybrid_recon.ct.simulate.sinograms import simulate_sinogram
from hybrid_recon.evaluation.observer import Ratings, gabor_channels, hotelling_ratings, matching_dose
from hybrid_recon.nn.patchwise import PatchwiseInferer, early
from hybrid_recon.operators import XrayProjector
from hybrid_recon.solvers import (
    WeightedLeastSquares,
    conjugate_gradient,
    edge_preserving,
    half_quadratic,
    plug_and_play_admm,
    soft_threshold,
)
from xray_helpers import CONE, FAN, PARALLEL, SMALL_FAN, describe_ct, exact_sinogram

DENSE = torch.from_numpy(3 * exact_sinogram(FAN))  # Line integrals of up to 4.3.


def noisy(photons=4000, electronic=0.0, seed=0, sinogram=DENSE, geometry=FAN):
    return scan_at_dose(sinogram, geometry, photons, electronic, np.random.default_rng(seed))


def slab_of(scan):
    slabs = CtSlabs(scan)
    return slabs.bins_of(slabs.parts[0])[0]


def whitened(scan, noise):
    return ((scan.data - DENSE) / noise.variance(scan.data).sqrt())[DENSE > 2.5]


@pytest.mark.parametrize("electronic", [0.0, 12.0])
def test_stated_and_estimated_variances_are_those_of_the_data(electronic):
    scan = noisy(electronic=electronic)
    assert whitened(scan, scan.noise[0]).std() == pytest.approx(1, abs=0.04)
    assert whitened(scan, estimate_noise(scan.data)).std() == pytest.approx(1, abs=0.1)


def test_neither_the_logarithm_nor_the_weights_bias_a_fit():
    scan, thick = noisy(photons=600), DENSE > 3
    slab = slab_of(scan)
    weights = slab.least_squares.weights[thick]
    assert (scan.data - DENSE)[thick].mean() > 0.025
    assert abs((weights * (slab.sinogram * slab.scale - DENSE)[thick]).sum() / weights.sum()) < 0.008


def test_a_lowered_dose_has_the_noise_of_a_scan_at_that_dose():
    full = noisy(photons=40_000, electronic=10.0)
    lowered, direct = lower_dose(full, full.noise, 0.1, np.random.default_rng(1)), noisy(electronic=10.0)
    counts, wanted = (4000 * ((-scan.data).exp() - (-DENSE).exp())[DENSE > 2.5] for scan in (lowered, direct))
    assert counts.std() == pytest.approx(float(wanted.std()), rel=0.03)
    assert abs(counts.mean()) < 0.4
    assert whitened(lowered, lowered.noise[0]).std() == pytest.approx(1, abs=0.04)


def test_descriptions_state_the_noise(tmp_path):
    flat = np.linspace(3000, 5000, FAN.columns)
    flat[5] = 0
    np.save(tmp_path / "flat.npy", flat + 100)
    counts = flat * np.exp(-DENSE.numpy()) + 100
    keys = {"values": "counts", "photons": "flat.npy", "dark": 100, "electronic_noise": 4}
    (noise,) = load_scan(describe_ct(tmp_path, FAN, counts, **keys)).noise
    assert noise.photons.flatten()[[0, 5, -1]].tolist() == pytest.approx([3000, 4000, 5000], rel=0.01)
    assert noise.electronic == 4
    assert load_scan(describe_ct(tmp_path, FAN, photons=900)).noise[0].photons.item() == 900


@pytest.mark.parametrize("photons", [0, [1, 2, 3], "absent.npy"])
def test_line_integrals_load_whatever_photons_says(tmp_path, photons):
    assert load_scan(describe_ct(tmp_path, FAN, photons=photons)).noise is None


def test_a_flat_field_that_is_not_in_photons_is_overruled():
    scan = noisy()
    assert not CtSlabs(scan).estimated
    scan.noise = [replace(scan.noise[0], photons=scan.noise[0].photons * 25)]
    slabs = CtSlabs(scan)
    assert slabs.estimated
    assert "times as rough" in slabs.warnings[0]
    assert whitened(scan, slabs.noise[0]).std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("geometry", [PARALLEL, FAN])
def test_the_bulk_of_a_disc_is_its_attenuation(geometry):
    disc = torch.from_numpy(exact_sinogram(geometry, [((3, 0, 0), (22, 22, 60), 0.07)]))
    assert bulk_attenuation(disc, geometry) == pytest.approx(0.07, rel=0.03)


@pytest.mark.parametrize("geometry", [PARALLEL, FAN, CONE.subset(slice(0, None, 3))], ids=["parallel", "fan", "cone"])
@pytest.mark.slow
def test_noise_maps_match_the_scatter_of_two_scans(geometry):
    sinogram = torch.from_numpy(3 * exact_sinogram(geometry))
    first, second = (slab_of(noisy(seed=seed, sinogram=sinogram, geometry=geometry)) for seed in (0, 1))
    middle, seed = np.s_[:, 14:-14, 14:-14], first.start
    steps = [slab.least_squares.solve(seed, 5, 1.5) for slab in (first, second)]
    assert ((first.start - second.start) / first.start_deviation)[middle].std() == pytest.approx(2**0.5, rel=0.15)
    assert ((steps[0] - steps[1]) / first.least_squares.deviation(1.5))[middle].std() == pytest.approx(1.2, abs=0.45)


def small_fit():
    generator = torch.Generator().manual_seed(0)
    projector = XrayProjector(replace(SMALL_FAN, angles_deg=np.arange(0, 360, 20), image_shape=(8, 7, 2)))
    data = projector(torch.rand(2, 7, 8, generator=generator))
    weights = torch.rand(data.shape, generator=generator).square()
    weights[:, :, 4], data[:, :, 4] = 0, 1e3
    return WeightedLeastSquares(projector, data, weights, (1, 1.3))


def test_the_data_step_solves_its_normal_equations():
    fit, seed = small_fit(), torch.ones(2, 7, 8)
    matrix = torch.stack([fit.operator(each.view(2, 7, 8)).flatten() for each in torch.eye(112)], 1).double()
    weighted, coupling = matrix.T * fit.weights.flatten(), 0.4 * fit.curvature.flatten().double()
    exact = torch.linalg.solve(weighted @ matrix + coupling.diag(), weighted @ fit.data.flatten().double() + coupling)
    assert error(fit.solve(seed, 40, 0.4).flatten(), exact) < 1e-4


def test_the_preconditioner_saves_most_steps():
    fit = slab_of(noisy()).least_squares
    zero = torch.zeros_like(fit.curvature)
    exact = fit.solve(zero, 60, 0.5)
    plain = conjugate_gradient(lambda x: fit.gram(x) + 0.5 * fit.curvature * x, fit.descent(zero), iterations=8)
    assert error(fit.solve(zero, 4, 0.5), exact) < error(plain, exact)


def test_the_edge_preserving_solver_finds_the_minimum():
    fit = small_fit()

    def cost(values):
        x = torch.tensor(values, requires_grad=True)
        image = x.view(2, 7, 8)
        slopes = [torch.diff(image, dim=axis, append=image.narrow(axis, -1, 1)) for axis in range(3)]
        penalty = (0.25 * slopes[0] ** 2 + slopes[1] ** 2 + slopes[2] ** 2 + 0.05**2).sqrt() * fit.curvature.sqrt()
        total = (fit.weights * (fit.operator(image) - fit.data) ** 2).sum() / 2 + 0.3 * penalty.sum()
        total.backward()
        return total.item(), x.grad.numpy()

    exact = minimize(cost, np.zeros(112), jac=True, method="L-BFGS-B").x
    found = edge_preserving(fit, torch.zeros(2, 7, 8), weight=0.3, corner=0.05, z_share=0.5, iterations=60)
    assert error(found.flatten(), exact) < 3e-3


def test_admm_reaches_the_lasso_and_half_quadratic_splitting_its_relaxation():
    y = torch.tensor([3.0, -0.5, 1.5])
    steps = (lambda x, k: (y + 2 * x) / 3, lambda x, k: soft_threshold(x, 0.5), torch.zeros(3))
    assert list(plug_and_play_admm(*steps, iterations=60))[-1].tolist() == pytest.approx([2, 0, 0.5], abs=1e-4)
    assert list(half_quadratic(*steps, iterations=60))[-1].tolist() == pytest.approx([1.5, 0, 0], abs=1e-4)
    assert list(plug_and_play_admm(*steps, iterations=60, relaxation=0))[-1].tolist() == pytest.approx(y, abs=1e-4)


@pytest.mark.parametrize("shape", [(1, 41, 23), (19, 67, 50)])
def test_patches_are_bounded_and_leave_no_seam(shape):
    volume, seen = torch.rand(1, 2, *shape), []

    def network(patch):
        seen.append(patch.shape[2:])
        return torch.nn.functional.avg_pool3d(patch.sum(1, keepdim=True), (1, 3, 3), 1, (0, 1, 1))

    patched = PatchwiseInferer((8, 32, 32), (2, 12, 12))(volume, network)
    assert len(seen) > 1
    assert (np.max(seen, 0) <= (8, 32, 32)).all()
    assert (patched - network(volume)).abs().max() < 0.01


def test_early_iterations_take_one_flip_each_in_turn():
    volume, seen = torch.arange(8.0).view(1, 1, 2, 2, 2), []
    inferer = PatchwiseInferer(ensemble=2, early_ensemble=1)
    for own in (early(inferer, 0), early(inferer, 1), early(inferer, 2), inferer):
        assert own(volume, lambda x: seen.append(int(x.flatten()[0])) or x).equal(volume)
    assert seen == [0, 7, 0, 0, 7]


def test_the_full_ensemble_makes_a_network_symmetric():
    network, volume = torch.nn.Conv3d(1, 1, (1, 3, 3), padding=(0, 1, 1)), torch.rand(1, 1, 2, 9, 12)
    for count in (1, 8):
        inferer = PatchwiseInferer(ensemble=count)
        turned = inferer(volume.rot90(1, (3, 4)), network).rot90(-1, (3, 4))
        assert torch.allclose(turned, inferer(volume, network), atol=1e-6) == (count == 8)


@pytest.mark.parametrize(
    "options", [{"patch": 64}, {"patch": (32, 40, 64)}, {"ensemble": 9}, {"ensemble": 0}, {"early_ensemble": 0}]
)
def test_bad_patches_are_refused(options):
    with pytest.raises(SettingError, match=next(iter(options))):
        PatchwiseInferer(**options)


@pytest.mark.parametrize("most", [16, 48])
@pytest.mark.parametrize("slices", [1, 17, 49, 77, 1000])
def test_slabs_of_a_fan_are_bounded_and_cover_each_slice_once(slices, most):
    total = np.zeros(slices)
    for part in cut_into_slabs(replace(FAN, image_shape=(64, 56, slices)), most):
        total[part.target] += part.weights
        assert part.geometry.image_shape[2] <= most
        assert list(range(slices)[part.rows][part.kept]) == list(range(slices)[part.target])
    assert total == pytest.approx(1)


@pytest.mark.parametrize(
    "work",
    [
        "P(FAN)(torch.ones(1, 56, 64))",
        "from helpers import full_kspace; from hybrid_recon.mri.calibration.espirit import espirit;"
        "espirit(torch.from_numpy(full_kspace()), torch.ones(64, 56, dtype=bool))",
    ],
    ids=["projector", "coil maps"],
)
@pytest.mark.slow
def test_kernels_leave_torch_the_threads_that_it_was_given(work):
    code = "from xray_helpers import *; import torch; from hybrid_recon.operators import XrayProjector as P;"
    code += f"{work}; print(torch.get_num_threads())"
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "NUMBA_NUM_THREADS": "2",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip() == "1"


def test_the_observer_comes_near_the_ideal_one_in_white_noise_and_finds_nothing_in_noise_alone():
    rng, channels = np.random.default_rng(0), gabor_channels(REGION, PIXEL_MM)
    blob = np.exp(-((np.indices((REGION, REGION)) - 9.5) ** 2).sum(0) / 12)
    present, absent = rng.standard_normal((2, 6, 400, REGION, REGION))
    found = hotelling_ratings(present + 2 * blob / np.linalg.norm(blob), absent, channels)
    assert found.detectability == pytest.approx(2, abs=0.1)
    assert found.area == pytest.approx(0.921, abs=0.015)
    assert hotelling_ratings(present[:, :8], absent[:, :8], channels).detectability < 0.4


def test_roc_curves_and_the_matching_dose():
    ratings = Ratings(np.array([1.0, 2.0]), np.array([0.0, 1.0]))
    assert np.array(ratings.roc()).tolist() == [[0, 0, 0.5, 1], [0, 0.5, 1, 1]]
    assert ratings.area == 0.875
    doses = np.array([1, 0.04, 0.25])
    assert matching_dose(doses, 5 * np.sqrt(doses), 2) == pytest.approx(0.16)
    assert matching_dose(doses, 5 * np.sqrt(doses), 0.5) is None


def test_each_rod_lies_in_the_middle_of_its_regions():
    phantom, corners = rod_phantom(np.random.default_rng(0))
    for (diameter, contrast), sites in zip([*RODS, (0, 0)], corners, strict=True):
        for y, x in 2 * sites:
            rod = 1000 * (phantom[y + 10 : y + 30, x + 10 : x + 30] - 1)
            assert rod.sum() * (PIXEL_MM / 2) ** 2 == pytest.approx(contrast * np.pi * diameter**2 / 4, rel=0.12)
            assert torch.allclose(rod, rod.flip(0, 1), atol=1e-2)


@pytest.mark.slow
def test_a_large_slab_finds_its_noise_without_the_map_of_it():
    geometry = clinical_scanner("fan", 96, 32, (2.0, 2.0), 360)
    head = ct_head_phantom(96, np.random.default_rng(0)).expand(32, -1, -1)
    scan = scan_at_dose(simulate_sinogram(0.02 * head, geometry, 1), geometry, 1e4, 0, np.random.default_rng(0))
    slabs = CtSlabs(scan)
    (slab,) = slabs.bins_of(slabs.parts[0])
    quick = slab.typical_deviation()
    assert "least_squares" not in vars(slab)
    assert slab.start_deviation.any()
    assert quick == pytest.approx(slab.typical_deviation(), rel=0.05)
