"""Radial MRI: descriptions, ISMRMRD, and what real trajectories do."""

import ismrmrd
import numpy as np
import pytest

from helpers import error, ifft, mrd_header, write_mrd
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.solvers import conjugate_gradient
from mri_helpers import GOLDEN, SIDE, UNIFORM, radial, spokes, truth


def run(scan, method="gridding"):
    return reconstruct(scan, "pd_unet", method=method, tv_iterations=20)


ORDERS = {"uniform": UNIFORM, "golden": GOLDEN, "over 360°": np.arange(81) * 360 / 81, "descending": -UNIFORM}


@pytest.mark.parametrize("method", ["gridding", "bilinear_fbp", "tv", "pd_unet"])
@pytest.mark.parametrize("angles", ORDERS.values(), ids=ORDERS)
@pytest.mark.slow
def test_any_order_of_spokes_gives_the_root_sum_of_squares(tmp_path, angles, method):
    result = run(radial(tmp_path, spokes(angles), angles), method)
    assert error(result.image, truth()) < 0.03
    assert not result.warnings


@pytest.mark.parametrize(("coils", "side", "oversampling"), [(1, 48, 2), (32, 37, 2), (3, 41, 1), (2, 40, 1.5)])
@pytest.mark.parametrize("gain", [1e-6, 1e6])
@pytest.mark.slow
def test_any_coils_matrix_and_scale(tmp_path, coils, side, oversampling, gain):
    kspace = gain * spokes(GOLDEN[:34], coils, side, oversampling)
    path = radial(tmp_path, kspace.T, GOLDEN[:34], ("sample", "spoke", "coil"), {"oversampling": oversampling})
    assert error(run(path, "pd_unet").image / gain, truth(coils, side)) < 0.05


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("angles", [UNIFORM, GOLDEN], ids=["uniform", "golden"])
@pytest.mark.slow
def test_gradient_delays_are_found_and_corrected(tmp_path, angles, coils):
    kspace = spokes(angles, coils, delays=(1.3, -0.6, 0.2))
    scan = load_scan(radial(tmp_path, kspace, angles))
    assert scan.summary()["gradient_delays"] == pytest.approx({"xx": 1.3, "yy": -0.6, "xy": 0.2}, abs=0.02)
    assert error(run(scan).image, truth(coils)) < 0.04
    assert error(run(scan, "pd_unet").image, truth(coils)) < 0.03
    uncorrected = radial(tmp_path, kspace, angles, trajectory={"delays_samples": [0, 0, 0]})
    assert error(run(uncorrected).image, truth(coils)) > 0.1


@pytest.mark.slow
def test_noise_is_not_taken_for_a_delay(tmp_path):
    kspace = spokes(UNIFORM, 1) + 0.1 * np.random.default_rng(0).normal(size=(1, 80, 96))
    assert not load_scan(radial(tmp_path, kspace, UNIFORM)).delays.any()


@pytest.mark.slow
def test_broken_samples_a_dead_coil_and_an_empty_slice(tmp_path):
    kspace = np.concatenate([spokes(UNIFORM), np.zeros((1, 80, 96))]) * np.array([0, 1])[:, None, None, None]
    kspace[1, 1, 5, 49], kspace[1, :, 20] = np.nan, np.inf
    result = run(radial(tmp_path, kspace, UNIFORM, ("slice", "coil", "spoke", "sample")), "pd_unet")
    assert error(result.image[1:], truth()) < 0.03
    assert not result.image[0].any()
    assert [warning[:16] for warning in result.warnings] == [
        "97 samples were ",
        "1 of the 5 coils",
        "1 slices have no",
        "Left out as blan",
    ]


@pytest.mark.slow
def test_the_operator_explains_the_data(tmp_path):
    scan = load_scan(radial(tmp_path, spokes(GOLDEN, delays=(1, 0, 0)), GOLDEN))
    operator = scan.operator
    assert operator.range_shape == scan.data.shape == (1, 4, 89, 96)
    x = conjugate_gradient(operator.gram, operator.H(scan.data), iterations=25)
    assert error(x.abs(), truth()) < 0.04


@pytest.mark.parametrize("method", ["gridding", "pd_unet"])
@pytest.mark.slow
def test_an_object_larger_than_the_field_of_view_leaves_no_rim(tmp_path, method):
    path = radial(tmp_path, 2 * spokes(GOLDEN[:55]), GOLDEN[:55], trajectory={"oversampling": 4})
    assert error(run(path, method).image, truth()[:, 12:36, 12:36]) < 0.03


@pytest.mark.slow
def test_whitening_keeps_the_scale_and_the_image_is_cropped(tmp_path):
    noise = np.random.default_rng(0).normal(size=(4, 500)) * [[1], [3], [0.5], [1]] + 0j
    path = radial(tmp_path, spokes(UNIFORM), UNIFORM, noise=noise, image={"shape": [40, 44], "voxel_mm": [2, 2]})
    assert error(run(path).image, truth()[:, 2:46, 4:44]) < 0.03


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"angles": np.radians(UNIFORM)}, "looks like radians"),
        ({"angles": np.radians(GOLDEN[:80])}, "looks like radians"),
        ({"angles": UNIFORM[:5]}, "5 angles for 80 spokes"),
        ({"trajectory": {"oversample": 2}}, "did you mean 'oversampling'"),
        ({"trajectory": {"oversampling": 0.5}}, "greater than or equal to 1"),
        ({"kspace": np.fft.fftshift(spokes(UNIFORM), -1)}, "that they are centred"),
        ({"kspace": 0 * spokes(UNIFORM)}, "no usable samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_faults(tmp_path, change, cause):
    with pytest.raises(InputError, match=f"scan.yaml: .*{cause}"):
        load_scan(radial(tmp_path, **{"kspace": spokes(UNIFORM), "angles": UNIFORM, **change}))


def acquisitions(kspace, angles, pitch=None, skip=0, position=(0, 0, 0), **counters):
    """`pitch` is the stored trajectory's step, and `skip` the samples that an asymmetric echo lacks."""
    for number, angle in enumerate(np.radians(angles)):
        radius = np.arange(skip, kspace.shape[2]) - kspace.shape[2] // 2
        path = None if pitch is None else np.outer(pitch * radius, [np.cos(angle), np.sin(angle)]).astype("f4")
        acquisition = ismrmrd.Acquisition.from_array(np.ascontiguousarray(kspace[:, number, skip:], "c8"), path)
        acquisition.center_sample, acquisition.position = kspace.shape[2] // 2 - skip, position
        acquisition.read_dir, acquisition.phase_dir, acquisition.slice_dir = (1, 0, 0), (0, 1, 0), (0, 0, 1)
        for name, value in {"kspace_encode_step_1": number, **counters}.items():
            setattr(acquisition.idx, name, value)
        yield acquisition


def header(count, trajectory="radial", depth=1):
    image = {"image": (SIDE, SIDE, depth), "image_fov": (96, 96, 5 * depth)}
    return mrd_header((96, count, depth), (192, 96, 5 * depth), trajectory=trajectory, **image)


@pytest.mark.parametrize(
    ("angles", "kind", "pitch", "skip"),
    [
        (GOLDEN, "radial", 1 / 96, 0),
        (UNIFORM + 90, "radial", 0.5, 0),
        (GOLDEN, "other", 2 * np.pi / 96, 0),
        (np.arange(161) * 360 / 161, "radial", 0.5, 30),
        (UNIFORM, "radial", None, 0),
        (GOLDEN, "goldenangle", None, 0),
    ],
    ids=["normalised", "cycles", "radians", "asymmetric echo", "no trajectory", "golden, no trajectory"],
)
@pytest.mark.slow
def test_ismrmrd(tmp_path, angles, kind, pitch, skip):
    path = write_mrd(tmp_path, header(len(angles), kind), acquisitions(spokes(angles), angles, pitch, skip))
    result = run(path, "pd_unet")
    assert error(result.image, truth()) < 0.03
    assert result.grid.voxel_mm == pytest.approx((2, 2, 5))
    assert ["no trajectory" in warning for warning in result.warnings] == [True] * (pitch is None)


@pytest.mark.slow
def test_ismrmrd_slices_and_frames_with_their_own_spokes(tmp_path):
    groups = [
        acquisitions(
            (1 + depth + 2 * frame) * spokes(angles), angles, 0.5, 0, (0, 0, -7 * depth), slice=depth, phase=frame
        )
        for frame, angles in enumerate((GOLDEN, GOLDEN[:55] + 13))
        for depth in range(2)
    ]
    result = run(write_mrd(tmp_path, header(89), *groups))
    assert error(result.image, truth() * np.array([[2, 1], [4, 3]])[..., None, None]) < 0.04
    assert result.grid.affine @ [24, 24, 0, 1] == pytest.approx([0, 0, -7, 1])


@pytest.mark.slow
def test_a_stack_of_stars(tmp_path):
    profile = np.array([1.0, 2, 4, 3])
    partitions = ifft(profile, (0,)).conj()
    groups = [
        acquisitions(gain * spokes(UNIFORM), UNIFORM, 0.5, kspace_encode_step_2=number)
        for number, gain in enumerate(partitions)
    ]
    assert error(run(write_mrd(tmp_path, header(80, depth=4), *groups)).image, truth() * profile[:, None, None]) < 0.03


@pytest.mark.slow
def test_one_curved_readout_is_not_taken_for_a_spoke(tmp_path):
    rows = list(acquisitions(spokes(UNIFORM), UNIFORM, 0.5))
    rows[3].traj[:, 1] += np.sin(np.arange(96))
    assert load_scan(write_mrd(tmp_path, header(80), rows)).kind == "mri_trajectory"
