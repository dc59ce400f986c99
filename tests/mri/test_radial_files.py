"""Radial scans as scanners and converters write them, and the errors of measured spokes."""

import subprocess

import numpy as np
import pytest
import torch
import yaml

from helpers import DATA, error, fft, mrd_header, needs, needs_data
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.formats.cfl import write_cfl
from hybrid_recon.formats.readers import find_scans
from hybrid_recon.mri.radial import scan as radial_scan
from hybrid_recon.mri.radial.scan import RadialScan
from mri_helpers import GOLDEN, coil_images, spokes
from raw_files import blocks, rows, save_mrd, save_twix, twix_measurement, with_elements

ANGLES, SIDE = GOLDEN[:34], 24
KSPACE = spokes(ANGLES, 2, SIDE)
RADII = np.arange(-SIDE, SIDE) / 2
SIEMENS = "<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor></acquisitionSystemInformation>"


def path_of(radii=RADII, *more):
    turned = radii * np.exp(1j * np.radians(ANGLES))[:, None]
    return np.stack(np.broadcast_arrays(turned.real, turned.imag, *more), -1)


def header(matrix=(48, 24), fov=96, image=24, depth=1, trajectory="radial", extra=""):
    return mrd_header(
        (*matrix, depth), (fov, 48, 5 * depth), (image, image, depth), (48, 48, 5 * depth), None, trajectory, extra
    )


@pytest.fixture
def load(tmp_path):
    return lambda xml, *tables: load_scan(save_mrd(tmp_path / "scan.h5", xml, *tables))


def assert_is_the_scan(scan, kspace=KSPACE, tolerance=1e-5, voxel_mm=2):
    assert (scan.side, scan.grid.voxel_mm[0]) == (SIDE, pytest.approx(voxel_mm))
    assert error(scan.data[0], kspace) < tolerance
    assert np.allclose(np.exp(1j * np.radians(scan.angles_deg[0, 0] - ANGLES)), 1, atol=1e-4)


@pytest.mark.parametrize(
    ("xml", "warning"),
    [
        (header(trajectory="cartesian"), "stored trajectory is radial"),
        (header((48, 24), 48, 48), "oversampling in doubt"),
        (with_elements(header((48, 34), 48, 48), SIEMENS), None),
        (header((24, 24), 48), None),
        (header((16, 8), 96, 8), "oversampling in doubt"),
    ],
    ids=["said to be Cartesian", "interpolated", "Siemens", "oversampling left out", "another matrix"],
)
def test_the_spokes_win_over_the_header(load, xml, warning):
    scan = load(xml, rows(KSPACE, traj=path_of(2 * RADII)))
    assert_is_the_scan(scan)
    assert [warning in each for each in scan.warnings] == [True] * bool(warning)


def test_discarded_samples_do_not_change_the_size(load):
    scan = load(header(), rows(KSPACE, traj=path_of(), discard_pre=4, discard_post=3))
    assert_is_the_scan(scan, np.pad(KSPACE[..., 4:-3], ((0, 0), (0, 0), (4, 3))))


def test_spokes_that_are_sampled_on_ramps(load):
    steps = np.minimum(np.minimum(np.arange(1, 57), np.arange(56, 0, -1)) / 9, 1)
    radii = (np.cumsum(steps) - np.cumsum(steps)[28]) / 2
    x, y = np.exp(-2j * np.pi * np.moveaxis(path_of(radii), -1, 0)[..., None] * np.arange(-12, 12) / SIDE)
    scan = load(header(), rows(np.einsum("cyx,sny,snx->csn", coil_images(2, SIDE), y, x) / SIDE, traj=path_of(radii)))
    middle = scan.data.shape[-1] // 2
    assert error(scan.data[0, ..., middle - 20 : middle + 20], KSPACE[..., 4:44]) < 0.01
    assert scan.side * scan.grid.voxel_mm[0] == pytest.approx(48)


def test_a_third_dimension_of_weights_is_no_kz(load):
    assert_is_the_scan(load(header(), rows(KSPACE, traj=path_of(RADII, np.abs(RADII)))))


@pytest.mark.parametrize(
    ("xml", "path", "cause"),
    [
        (header(), path_of(RADII, np.linspace(-1, 1, 34)[:, None] * RADII), "give the volume's matrix"),
        (header((48, 34), trajectory="cartesian"), None, "give `trajectory.angles_deg`"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_trajectory_that_lacks_something_is_refused(load, xml, path, cause):
    with pytest.raises(InputError, match=cause):
        load(xml, rows(KSPACE, traj=path))


@pytest.mark.parametrize("points", [RADII * np.exp(0.3j * RADII), RADII + 4j], ids=["spiral", "blade"])
def test_other_readouts_are_not_taken_for_spokes(load, points):
    assert load(header(trajectory="other"), rows(KSPACE, traj=path_of(points))).kind == "mri_trajectory"


@pytest.mark.parametrize("angles", [{"step": 111.246118}, ANGLES.tolist()], ids=["steps", "a list"])
@pytest.mark.parametrize("name", ["scan.h5", "scan.dat"])
def test_the_user_gives_the_angles(tmp_path, name, angles):
    save_mrd(tmp_path / "scan.h5", header(), rows(KSPACE))
    protocol = {"tSequenceFileName": '"pulseq"', "sSliceArray.asSlice[0].dReadoutFOV": 48}
    save_twix(tmp_path / "scan.dat", twix_measurement(blocks(KSPACE), protocol))
    (tmp_path / "a.yaml").write_text(
        yaml.safe_dump({"kind": "mri_radial", "data": name, "trajectory": {"angles_deg": angles}})
    )
    assert_is_the_scan(load_scan(tmp_path / "a.yaml"))


@pytest.mark.parametrize("by_trajectory", [False, True], ids=["counted", "stored kz"])
def test_partial_fourier_along_a_stack_of_stars(load, by_trajectory):
    profile = np.array([0, 0, 0, 1, 1, 1, 3, 1, 1, 2, 2, 1, 1, 0, 0, 0]) * np.exp(0.05j * np.arange(16))
    partitions = fft(profile, (0,))
    tables = (
        rows(partitions[z] * KSPACE, traj=path_of(RADII, z - 8), kspace_encode_step_2=0 if by_trajectory else z)
        for z in range(4, 16)
    )
    scan, truth = load(header(depth=16), *tables), np.multiply.outer(profile, KSPACE)
    assert error(scan.data, truth) < 0.5 * np.linalg.norm(partitions[:4]) / np.linalg.norm(partitions)


def test_a_stack_of_stars_whose_header_puts_the_centre_at_0(load):
    limits = "<kspace_encoding_step_2><maximum>5</maximum><center>0</center></kspace_encoding_step_2></encodingLimits>"
    tables = (rows((z == 2) * KSPACE + 1e-6, traj=path_of(), kspace_encode_step_2=z) for z in range(6))
    scan = load(header(depth=8).replace("</encodingLimits>", limits), *tables)
    assert error(scan.data * 8**0.5, [KSPACE] * 8) < 1e-3


def save_bart(folder, radii=RADII, *kz):
    write_cfl(folder / "head", KSPACE.T[None])
    write_cfl(folder / "head_traj", path_of(radii, *(kz or [0])).T)
    return folder / "head.cfl"


def test_a_bart_trajectory_beside_its_kspace(tmp_path):
    write_cfl(tmp_path / "knee_traj", path_of(-RADII, 0).T)
    assert_is_the_scan(load_scan(path := save_bart(tmp_path)), voxel_mm=1)
    assert tmp_path / "head_traj.cfl" not in find_scans(tmp_path)
    with pytest.raises(InputError, match="is a BART trajectory"):
        load_scan(tmp_path / "head_traj.cfl")
    assert min(load_scan(save_bart(tmp_path, RADII, RADII)).grid.shape) > 1
    for name in ("head_traj.cfl", "knee_traj.cfl"):
        (tmp_path / name).unlink()
    with pytest.raises(InputError, match="put their trajectory beside it"):
        load_scan(path)


@needs("bart")
@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "-G -q 0.6:-0.4:0.1 -O"], ids=["plain", "golden with delays"])
def test_files_that_bart_wrote(tmp_path, options):
    for command in (f"traj -r -x 32 -o 2 -y 75 {options} t", "phantom -k -t t k", "phantom -k -x 32 cartesian"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    image = reconstruct(tmp_path / "k", "pd_unet", method="gridding").image
    truth = load_scan(tmp_path / "cartesian").first_plain_image()
    assert error(image / image.norm(), truth / truth.norm()) < 0.25


TURN, ORDER = np.arange(45) * 8.0, np.arange(45)[:, None]
ERRORS = {
    "eddy currents and drift": np.exp(0.5j * np.cos(np.radians(TURN))[:, None] + 0.02j * ORDER)
    * (1 + 0.4 * 0.9**ORDER),
    "any phase": np.exp(2j * np.pi * np.random.default_rng(0).random((45, 1))),
    "frequency": np.exp(1j * (0.05 + 0.002 * ORDER) * 2 * RADII),
}


@pytest.mark.parametrize("factors", ERRORS.values(), ids=ERRORS)
@pytest.mark.slow
def test_the_phase_and_drift_of_each_spoke_are_found_with_the_delays(factors):
    clean = spokes(TURN, 2, SIDE, delays=(1.1, -0.5, 0.2))
    scan = RadialScan(torch.tensor(clean * factors, dtype=torch.complex64)[None, None], TURN, SIDE)
    found = scan.data[0].numpy()
    assert error(found * np.vdot(found, clean) / np.vdot(found, found), clean) < 0.02
    assert scan.delays == pytest.approx([1.1, -0.5, 0.2], abs=0.03)
    assert len(scan.figures(None)[0].panels) == 2


@pytest.mark.slow
def test_an_echo_that_wanders_along_its_spoke():
    shifts = np.random.default_rng(0).normal(0, 0.4, 45)
    moved = np.concatenate(
        [spokes([angle], 2, SIDE, delays=(s, s, 0)) for angle, s in zip(TURN, shifts, strict=True)], 1
    )
    scan = RadialScan(torch.tensor(moved, dtype=torch.complex64)[None, None], TURN, SIDE)
    assert error(scan.data[0], spokes(TURN, 2, SIDE, delays=scan.delays)) < 0.02


def test_noise_is_not_taken_for_errors_of_the_spokes():
    noisy = spokes(TURN, 1, SIDE) + 0.5 * np.random.default_rng(0).normal(size=(1, 45, 48))
    assert RadialScan(torch.tensor(noisy, dtype=torch.complex64)[None, None], TURN, SIDE).spoke_errors is None


@needs_data
@pytest.mark.slow
def test_measured_spokes_are_explained_better(monkeypatch):
    kspace = np.load(DATA / "kspace" / "ankara-bottle-4coil-radial.npy")[None, ..., ::4, 64:192]

    def unexplained():
        scan = RadialScan(torch.tensor(kspace), np.arange(64) * 180 / 64, 128)
        return reconstruct(scan, "pd_unet").diagnostics["unexplained_share"]

    corrected = unexplained()
    monkeypatch.setattr(radial_scan, "find_spoke_errors", lambda *_: None)
    print(f"unexplained: {corrected:.1%} with the spokes' errors modelled, {(plain := unexplained()):.1%} without")
    assert corrected < min(0.02, plain / 2)
