"""Spirals, 3D spokes, PROPELLER, multiband and off-resonance, from samples made by the transform's definition."""

import numpy as np
import pytest
import torch

from helpers import describe, error, fft, mrd_header
from hybrid_recon import InputError, check, load_scan, reconstruct
from hybrid_recon.formats.cfl import write_cfl
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri.simulate.trajectories import propeller, spiral, spokes_in_3d
from hybrid_recon.operators.trajectory import density_weights
from mri_helpers import GOLDEN, coil_images, radial, spokes, truth
from raw_files import bit, blocks, oversampled, rows, save_mrd, save_twix, twix_measurement

SIDE = 32
COILS, TRUTH = coil_images(4, SIDE), truth(4, SIDE)
ARMS = spiral(SIDE, 6, 1)
XML = mrd_header((ARMS.shape[1], 6, 1), (64, 64, 5), (SIDE, SIDE, 1), (64, 64, 5), trajectory="spiral")
AXES, SENSE = ("coil", "readout", "sample"), {"method": "parallel_imaging"}


def sampled(images, points, cycles=0):
    """(coil, readout, sample) of (coil, [z,] y, x). `cycles` is a further phase (sample, pixel), in turns."""
    shape = np.array(images.shape[:0:-1])
    places = (np.indices(images.shape[1:]).reshape(len(shape), -1).T[:, ::-1] - shape // 2) / shape
    readouts = [images.reshape(len(images), -1) @ np.exp(-2j * np.pi * (each @ places.T + cycles)).T for each in points]
    return np.stack(readouts, 1) / np.sqrt(shape.prod())


KSPACE = sampled(COILS, ARMS)


def described(folder, kspace=KSPACE, points=ARMS, axes=AXES, shape=(SIDE, SIDE), trajectory=None, **keys):
    np.save(folder / "points.npy", points)
    keys |= {"trajectory": {"points": "points.npy", **(trajectory or {})}, "image": {"shape": list(shape)}}
    return describe(folder, kspace, axes, kind="mri_trajectory", **keys)


def test_density_weights_are_areas_up_to_one_cell():
    grid = np.indices((SIDE, SIDE)).reshape(2, -1).T - SIDE // 2.0
    assert density_weights((SIDE, SIDE), np.tile(grid[::3], (2, 1))).numpy() == pytest.approx(0.5, abs=0.01)
    dense, sparse = (density_weights((SIDE, SIDE), spiral(SIDE, 6, 1)[::step]) for step in (1, 3))
    assert float(dense.sum()) == pytest.approx(np.pi * (SIDE / 2) ** 2, rel=0.12)
    assert float(sparse.sum()) == pytest.approx(float(dense.sum()) / 3, rel=0.3)


@pytest.mark.parametrize("per_cycle", [1, 1 / SIDE, 2 * np.pi / SIDE, 2 / SIDE, 1000 / 64, 2000 * np.pi / 64])
def test_a_stored_spiral_is_read_in_any_usual_unit(tmp_path, per_cycle):
    weighed = np.dstack([ARMS * per_cycle, np.hypot(*ARMS.T).T])
    scan = load_scan(save_mrd(tmp_path / "a.h5", XML, rows(KSPACE, traj=weighed)))
    assert np.allclose(scan.blocks[0].points, ARMS.reshape(-1, 2), atol=1e-4)
    assert (scan.grid.shape, scan.grid.voxel_mm, scan.warnings) == ((SIDE, SIDE, 1), (2, 2, 5), [])


def test_a_gridded_spiral_has_true_values_and_its_noise_is_that_of_the_weighted_samples(tmp_path):
    noise = 0.02 * np.random.default_rng(0).normal(size=(*KSPACE.shape, 2)) @ [1, 1j]
    scan = load_scan(described(tmp_path, KSPACE + noise))
    image, tissue = reconstruct(scan, method="zero_filled").image.numpy(), 0.3 * TRUTH.max() < TRUTH
    assert image[tissue].mean() == pytest.approx(TRUTH[tissue].mean(), rel=0.05)
    problem = scan.problem_of(scan.blocks[0])
    path, draw = problem.trajectory, torch.randn_like(problem.kspace) * problem.sample_deviation
    seen = path.spread(draw * path.weights).std() / path.sampled_fraction**0.5
    assert problem.noise.deviation == pytest.approx(float(seen), rel=0.1)
    assert problem.noise.deviation < 0.8 * problem.sample_deviation


def test_a_unit_that_fits_nothing_is_asked_for(tmp_path):
    with pytest.raises(InputError, match=r"give `trajectory\.units`"):
        load_scan(described(tmp_path, points=ARMS * 1e5))
    scan = load_scan(described(tmp_path, shape=(24, 24), trajectory={"units": "cycles/FOV"}))
    assert any("beyond the image's matrix" in warning for warning in scan.warnings)


@pytest.mark.slow
def test_an_undersampled_spiral_is_unfolded_verified_probed_and_checked(tmp_path):
    points = spiral(SIDE, 6, 4)
    scan = load_scan(described(tmp_path, sampled(COILS, points), points[..., 0] + 1j * points[..., 1]))
    result = reconstruct(scan, verify=True, probe=True, complex=True)
    assert error(result.image, TRUTH) < min(0.03, 0.4 * error(result.plain, TRUTH))
    assert result.fidelity["verdict"] == "pass"
    assert result.fidelity["withheld"]["values"] > 100
    assert result.probe is not None
    assert result.phase.shape == result.image.shape
    assert [check(scan, image)["verdict"] for image in (TRUTH, TRUTH[:, ::-1] * 1.3)] == ["pass", "fail"]
    x, y = torch.randn(1, SIDE, SIDE, dtype=torch.complex64), torch.randn_like(scan.data)
    assert complex((scan.operator(x).conj() * y).sum()) == pytest.approx(
        complex((x.conj() * scan.operator.H(y)).sum()), rel=1e-3
    )
    with pytest.raises(InputError, match="grappa needs"):
        reconstruct(scan, method="grappa")


@pytest.mark.slow
def test_arms_in_the_wrong_order_do_not_pass(tmp_path):
    for kspace, finding in ((KSPACE[:, [0, 3, 1, 5, 2, 4]], "residual"), (KSPACE[..., ::-1], "header")):
        assert finding in reconstruct(described(tmp_path, kspace)).fidelity["findings"]


@pytest.mark.slow
def test_propeller_from_bart_and_spokes_from_a_description(tmp_path):
    blades = propeller(SIDE, 7, 8)
    write_cfl(tmp_path / "a_traj", np.pad(blades, ((0, 0), (0, 0), (0, 1))).T)
    write_cfl(tmp_path / "a", sampled(COILS, blades).T[None])
    assert error(reconstruct(tmp_path / "a.cfl", **SENSE).image, TRUTH) < 0.03
    assert error(reconstruct(radial(tmp_path, spokes(GOLDEN[:21]), GOLDEN[:21])).image, truth()) < 0.03


def volume(depth):
    z = (np.arange(depth) - depth // 2)[:, None, None] / depth
    return COILS[:, None] * np.exp(-18 * (z - 0.05) ** 2 + 3j * z * np.arange(4)[:, None, None, None])


@pytest.mark.parametrize("partitions", [range(8), [0, 2, 3, 4, 5, 6]], ids=["whole", "skipping"])
@pytest.mark.slow
def test_a_stack_of_spirals(tmp_path, partitions):
    xml = mrd_header((ARMS.shape[1], 6, 8), (64, 64, 16), (SIDE, SIDE, 8), (64, 64, 16), trajectory="spiral")
    stack = fft(volume(8), (1,))
    tables = (rows(sampled(stack[:, kz], ARMS), traj=ARMS, kspace_encode_step_2=kz) for kz in partitions)
    scan = load_scan(save_mrd(tmp_path / "a.h5", xml, *tables))
    assert len(scan.blocks) == (8 if len(partitions) == 8 else 1)
    assert error(reconstruct(scan, **SENSE).image, np.linalg.norm(volume(8), axis=0)) < 0.1


@pytest.mark.slow
def test_spokes_in_three_dimensions(tmp_path):
    images, points = volume(24)[..., ::2, ::2], spokes_in_3d(16, 130) * [1, 1, 1.5]
    xml = mrd_header((32, 130, 1), (64, 64, 48), (16, 16, 24), (32, 32, 48), trajectory="radial")
    result = reconstruct(save_mrd(tmp_path / "a.h5", xml, rows(sampled(images, points), traj=points / [16, 16, 24])))
    assert error(result.image, np.linalg.norm(images, axis=0)) < min(
        0.08, error(result.plain, np.linalg.norm(images, axis=0))
    )


@pytest.mark.parametrize("source", ["series", "spiral scan", "lines"])
@pytest.mark.slow
def test_a_sparse_centre_takes_its_maps_from_elsewhere(tmp_path, source):
    def arms(first, **fields):
        return rows(KSPACE, range(first, 6, 2), ARMS, **fields)

    others = {
        "series": arms(1, repetition=1),
        "spiral scan": rows(KSPACE, traj=ARMS, flags=bit(20)),
        "lines": rows(fft(COILS), range(6, 26), flags=bit(20), encoding_space_ref=1),
    }
    second = mrd_header((SIDE, SIDE, 1)).partition("<encoding>")[2]
    xml = XML.replace("</ismrmrdHeader>", f"<encoding>{second}")
    alone, helped = (
        reconstruct(save_mrd(tmp_path / "a.h5", xml, arms(0), *more), **SENSE) for more in ((), [others[source]])
    )
    assert any("centre of k-space is undersampled" in warning for warning in alone.warnings)
    assert error(helped.image.reshape(-1, SIDE, SIDE)[:1], TRUTH) < min(0.06, 0.5 * error(alone.image, TRUTH))


def slices_and_groups(bands, shift, still, count=2):
    """Coil images (z, coil, y, x) of slices that differ, and the k-space of each group of them."""
    turned = [
        np.rot90(coil_images(8, SIDE), z, (1, 2)) * np.exp(1j * z * np.arange(8) ** 2)[:, None, None]
        for z in range(bands * count)
    ]
    images = np.array(turned) * np.linspace(1, 2, bands * count)[:, None, None, None]
    ramps = np.exp(
        -2j * np.pi * shift * np.outer(np.arange(bands) - still, np.arange(SIDE) - SIDE // 2)
        + 1j * np.arange(bands)[:, None]
    )
    return images, ramps[:, None, :, None], count


@pytest.mark.parametrize(("bands", "shift", "still"), [(2, 1 / 2, 0), (3, -1 / 3, 1), (2, 1 / 3, 0.5)])
@pytest.mark.slow
def test_multiband_finds_its_shifts_and_puts_each_slice_in_its_place(tmp_path, bands, shift, still):
    images, ramps, count = slices_and_groups(bands, shift, still)
    xml = mrd_header(
        (SIDE, SIDE, 1),
        extra=f"<parallelImaging><multiband><multiband_factor>{bands}</multiband_factor></multiband></parallelImaging>",
    )
    numbers = np.random.default_rng(0).permutation(len(images))
    single = [
        rows(0.4 * fft(each), range(6, 26), flags=bit(20), slice=n, position=(0, 0, 5 * z))
        for z, (n, each) in enumerate(zip(numbers, images, strict=True))
    ]
    groups = [rows((fft(images[g::count]) * ramps).sum(0), slice=1 - g, position=(0, 0, 5 * g)) for g in range(count)]
    result = reconstruct(save_mrd(tmp_path / "a.h5", xml, *single, *groups))
    assert error(result.image, np.linalg.norm(images, axis=1)) < 0.03
    assert (result.fidelity["verdict"], result.grid.voxel_mm[2]) == ("pass", 5)
    noise = rows(np.random.default_rng(0).normal(size=(8, SIDE, SIDE)))
    for tables, cause in (([*single, noise], "explains only"), (groups, "needs one of every slice")):
        with pytest.raises(InputError, match=cause):
            load_scan(save_mrd(tmp_path / "b.h5", xml, *tables))


@pytest.mark.slow
def test_multiband_in_a_siemens_file(tmp_path):
    images, ramps, _ = slices_and_groups(2, 1 / 2, 0, 1)
    single = [
        blocks(oversampled(each), flags=("SLICE_ACCEL_REFSCAN",), Sli=z, position=(0, 0, 30 * z))
        for z, each in enumerate(images)
    ]
    measurement = twix_measurement(
        [*single[0], *single[1], *blocks((oversampled(images) * ramps).sum(0))],
        {"sSliceAcceleration.lMultiBandFactor": 2},
    )
    assert (
        error(reconstruct(save_twix(tmp_path / "a.dat", measurement), **SENSE).image, np.linalg.norm(images, axis=1))
        < 0.03
    )


def width_and_miss(image, place):
    """In pixels: the full width at half maximum along y and x, and how far the peak is from `place`."""
    peak = np.unravel_index(image.argmax(), image.shape)
    fine = np.arange(0, SIDE - 1, 0.01)
    widths = [
        0.01 * (np.interp(fine, range(SIDE), line) > image.max() / 2).sum()
        for line in (image[:, peak[1]], image[peak[0]])
    ]
    return max(widths), np.hypot(*np.subtract(peak, place))


@pytest.mark.parametrize("kind", ["spiral", "epi"])
@pytest.mark.slow
def test_a_field_map_keeps_a_point_sharp_and_in_place(tmp_path, kind):
    """100 Hz at the point, over 10 ms."""
    point, place = np.zeros((1, SIDE, SIDE)), (20, 11)
    point[0][place], field = 1, np.broadcast_to(100 + 3.0 * (np.arange(SIDE)[:, None] - 20), (SIDE, SIDE))
    write_nifti(
        tmp_path / "field.nii",
        torch.from_numpy(field[None, ::-1].copy()),
        np.array([[1, 0, 0, -15.5], [0, -1, 0, 15.5], [0, 0, 1, 0], [0, 0, 0, 1]]),
    )
    if kind == "spiral":
        dwell = 0.01 / ARMS.shape[1]
        kspace = sampled(point, ARMS, np.outer(dwell * np.arange(ARMS.shape[1]), field))

        def path(**keys):
            return described(tmp_path, kspace, trajectory={"dwell_us": 1e6 * dwell}, **keys)
    else:
        kspace = fft(point) * np.exp(-2j * np.pi * 100 * 0.01 * (np.arange(SIDE)[:, None] / SIDE - 0.5)) + 1e-9

        def path(**keys):
            return describe(tmp_path, kspace, echo_spacing_ms=10 / SIDE, **keys)

    without, mapped = (
        width_and_miss(reconstruct(path(**keys)).image[0].numpy(), place) for keys in ({}, {"field_map": "field.nii"})
    )
    assert mapped[0] < 1.2
    assert mapped[1] == 0
    assert without[0] > 1.2 or without[1] >= 1
