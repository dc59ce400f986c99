"""Where the data disagrees with an image, our own or another tool's."""

import json
import math
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import torch

from helpers import describe, full_kspace, read_nifti, volume_kspace
from hybrid_recon import InputError, check, load_scan, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.core.balls import Ball, position_mm
from hybrid_recon.core.evidence import Evidence, smooth
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.noise import white_like
from hybrid_recon.ct.evidence import ray_pulls
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.evaluation import spots as local
from hybrid_recon.evaluation.spots import find_spots
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri.calibration.radial import calibrate_spokes
from hybrid_recon.operators import XrayProjector
from hybrid_recon.operators.blur import blur
from mri_helpers import UNIFORM, radial, spokes
from subjects import SUBJECTS, for_each
from xray_helpers import CONE, FAN

HELIX = replace(
    CONE,
    angles_deg=np.arange(180) * 6.0,
    source_z_mm=np.linspace(-18, 18, 180),
    image_shape=(40, 40, 12),
    voxel_mm=(2, 2, 2),
)
GRID = ImageGrid.placed((80, 64, 12), np.array([[0, 2, 0], [-2, 0, 0], [0, 0, 3.0]]), np.zeros(3), np.array([5, 6, 7]))


def ball(grid, voxel, pixels):
    volume = torch.zeros(grid.shape[::-1])
    Ball(position_mm(voxel[::-1], volume.shape, grid.voxel_mm), pixels * grid.voxel_mm[0]).paint(
        volume, grid.voxel_mm, 1
    )
    return volume


def white(missing, seed=1, image=None):
    """The evidence of a scanner that measures each voxel, with unit noise."""
    noise = torch.randn(2, *missing.shape, generator=torch.Generator().manual_seed(seed))
    return Evidence(torch.ones_like(missing) if image is None else image, missing + noise[0], noise[1])


@pytest.mark.parametrize(("pixels", "sign"), [(3, 1), (5, -1), (9, 1)])
def test_a_peak_has_the_lesions_place_size_and_detectability(pixels, sign):
    lesion = ball(GRID, (50, 20, 5), pixels)
    (spot,), _, scores = find_spots(white(sign * 12 * lesion / lesion.norm()), GRID)
    assert math.dist(spot["position_mm"], (45, -94, 22)) < 2 + pixels / 3
    assert spot["size_mm"] == 2 * pixels
    assert 8.5 < sign * spot["score"] < 13
    assert sign * scores[5, 20, 50] > 7


def test_noise_alone_has_unit_scores_and_no_peaks():
    found = [find_spots(white(torch.zeros(12, 64, 80), seed), GRID) for seed in range(30)]
    assert sum(bool(spots) for spots, _, _ in found) <= 2
    assert all(scores.abs().max() > 3.2 for _, _, scores in found)


def test_lines_the_border_and_what_no_ray_covers_are_not_marked():
    line, covered = torch.zeros(12, 64, 80), torch.ones(12, 64, 80, dtype=torch.bool)
    line[5, 30:32], covered[:, :20] = 5, False
    for missing in (line, 4 * ball(GRID, (0, 30, 5), 5), 4 * ball(GRID, (40, 10, 5), 5)):
        spots, threshold, scores = find_spots(white(missing), GRID, covered)
        assert scores.abs().max() > threshold
        assert not spots


def test_a_lesion_that_few_lines_draw_out_is_no_line():
    grid, point = ImageGrid.centred((160, 160, 1)), torch.zeros(1, 160, 160)
    point[0, 80, 70] = 1
    lesion = blur(point, [0, 48, 3])
    spots, _, _ = find_spots(white(20 * lesion / lesion.norm()), grid)
    assert spots[0]["voxel"] == pytest.approx([70, 80, 0], abs=6)


def test_a_bright_spot_may_be_a_little_off():
    lesion = ball(GRID, (40, 30, 5), 5)
    assert not find_spots(white(2 * lesion, image=80 * lesion), GRID)[0]
    assert find_spots(white(2 * lesion, image=2 * lesion), GRID)[0]


def test_an_image_that_fits_its_other_details_exactly_gets_no_such_allowance():
    lesion = ball(GRID, (40, 30, 5), 5)
    others = sum(ball(GRID, (x, y, z), 5) for x in (8, 72) for y in (8, 23, 40, 55) for z in (2, 6, 10))
    assert find_spots(white(2 * lesion, image=80 * lesion + 4000 * others), GRID)[0]


def x_ray_pull(misfit_of):
    """Within a body, over that of its noise. `misfit_of` takes the body's sinogram to what is added to that noise."""
    projector, grid = XrayProjector(FAN), ImageGrid.centred(FAN.image_shape, FAN.voxel_mm)
    sinogram = projector(0.02 * (body := ball(grid, (32, 28, 0), 40)))
    noise = 1e-3 * torch.randn(sinogram.shape, generator=torch.Generator().manual_seed(1))
    pulls = (
        ray_pulls(
            projector, sinogram + misfit, misfit, torch.full_like(noise, 1e-6), None, torch.Generator().manual_seed(0)
        )[0]
        for misfit in (noise + misfit_of(sinogram), noise)
    )
    added, plain = (pull[body > 0] for pull in pulls)
    return float((added - plain).norm() / plain.norm())


def test_a_blur_of_all_edges_an_offset_and_a_few_wild_views_hardly_pull():
    assert x_ray_pull(lambda sinogram: sinogram - blur(sinogram, [0, 0, 1.5])) < 0.3
    assert x_ray_pull(lambda sinogram: torch.full_like(sinogram, 1e-3)) < 0.3
    wild = torch.zeros(len(FAN.angles_deg), 1, FAN.columns)
    wild[::60] = 0.05 * torch.randn(wild[::60].shape, generator=torch.Generator().manual_seed(2))
    assert x_ray_pull(lambda _: wild) < 0.3


def test_errors_that_many_spokes_share_hardly_pull(tmp_path):
    scan = load_scan(radial(tmp_path, spokes(UNIFORM), UNIFORM))
    problem = calibrate_spokes(*next(scan.slices())).problem
    noise = 0.01 * problem.sinogram.abs().max() * white_like(problem.sinogram)
    problem = replace(problem, sinogram=problem.sinogram + noise)
    shared = 0.03 * problem.views.operator(smooth(problem.views.fbp(problem.sinogram), 20))
    added, plain = (
        problem.views.pulls(problem, misfit, torch.Generator().manual_seed(0))[0] for misfit in (noise + shared, noise)
    )
    assert added.norm() < 1.5 * plain.norm()


def test_frames_and_slabs_keep_their_places(monkeypatch):
    monkeypatch.setattr(local, "_SLAB_VOXELS", 1)
    monkeypatch.setattr(local, "_SLAB_SLICES", 4)
    missing = torch.stack([3 * ball(GRID, (20, 40, 4), 4), -4 * ball(GRID, (60, 15, 10), 4)])
    spots, _, _ = find_spots(white(missing), GRID)
    assert [(spot["frame"], spot["voxel"]) for spot in spots] == [(1, [60, 15, 10]), (0, [20, 40, 4])]


def assert_marks(spots, grid, voxel, sign):
    assert math.dist(spots[0]["position_mm"], grid.position_of(voxel)) < 3 * max(grid.voxel_mm)
    assert sign * spots[0]["score"] > 6


@for_each()
@pytest.mark.slow
def test_a_painted_and_an_erased_lesion_are_found_and_a_good_image_is_clean(tmp_path, subject):
    path, truth = subject.write(tmp_path)
    scan = load_scan(path)
    result, voxel = subject.run(scan), (scan.grid.shape[0] // 2 + 2, scan.grid.shape[1] // 2 - 1, 0)
    lesion = 0.5 * float(np.median(truth[truth > 0.2 * truth.max()])) * ball(scan.grid, voxel, 4)
    good = check(path, result.image)
    assert (good.keys(), good["verdict"]) == (result.fidelity.keys(), "pass")
    # PD-UNet does not end on the data, and 20 iterations of a fit are few. So they have faint errors of their own.
    faint = 7 * (subject.bundle in ("pd_unet", "dip_multitasking"))
    assert all(abs(spot["score"]) < faint for spot in good["spots"] + result.fidelity["spots"])
    assert_marks(check(scan, (result.image + lesion).numpy())["spots"], scan.grid, voxel, -1)
    change = lesion.expand_as(result.image).reshape(-1, *lesion.shape)
    assert_marks(check(scan.with_added(change), result.image)["spots"], scan.grid, voxel, 1)
    assert check(scan, 1.3 * result.image)["verdict"] == "fail"


def test_a_run_marks_what_its_own_method_erased(tmp_path):
    scan = load_scan(SUBJECTS["deep_ir"].write(tmp_path, water_per_mm=0.02)[0])
    without = reconstruct(scan, "deep_ir").image / 1000 + 1
    scan = scan.with_added(150 * ball(scan.grid, (17, 21, 0), 4)[None])
    assert not reconstruct(scan, "deep_ir").fidelity["spots"]
    result = reconstruct(scan, "deep_ir", method="blind", **{"methods#blind": lambda *_: without})
    assert_marks(result.fidelity["spots"], scan.grid, (17, 21, 0), 1)


@pytest.mark.slow
def test_an_image_that_holds_only_part_of_a_helix_or_of_the_field(tmp_path):
    long = replace(HELIX, image_shape=(*HELIX.image_shape[:2], HELIX.image_shape[2] + 40))
    grid = ImageGrid.centred(long.image_shape, long.voxel_mm)
    body = 0.02 * ball(grid, np.array(grid.shape) // 2, 0.8 * grid.shape[0])
    sinogram = XrayProjector(long)(body)
    sinogram += 0.003 * torch.randn(sinogram.shape, generator=torch.Generator().manual_seed(0))
    scan = CtScan(sinogram[None], HELIX)
    voxel = np.array(scan.grid.shape) // 2 + [3, -2, 1]
    assert check(scan, body[20:-20])["spots"] == []
    assert_marks(check(scan, body[20:-20] + 0.01 * ball(scan.grid, voxel, 4))["spots"], scan.grid, voxel, -1)

    kspace, _ = volume_kspace()
    scan = load_scan(describe(tmp_path, kspace, ("kz", "coil", "ky", "kx")))
    image = reconstruct(scan, method="zero_filled").image
    painted = image + 0.3 * image.max() * ball(scan.grid, (20, 17, 13), 4)
    assert_marks(check(scan, painted)["spots"], scan.grid, (20, 17, 13), -1)


@pytest.fixture
def files(tmp_path):
    """A scan, and the file of its image with a lesion painted in."""
    scan = load_scan(path := describe(tmp_path, full_kspace((48, 40), 4)))
    image = reconstruct(scan, method="zero_filled").image
    write_nifti(
        tmp_path / "other.nii.gz", (image + image.max() / 3 * ball(scan.grid, (24, 20, 0), 4)).numpy(), scan.grid.affine
    )
    return path, tmp_path / "other.nii.gz"


def test_the_command_writes_a_report_and_keeps_other_results(tmp_path, files, capsys):
    (taken := tmp_path / "out" / "scan_other").mkdir(parents=True)
    (taken / "image.nii.gz").write_text("mine")
    for _ in range(2):
        main(["check", *map(str, files), "--output_dir", str(tmp_path / "out")])
    assert sorted(path.name for path in taken.parent.iterdir()) == ["scan_other", "scan_other_2"]
    assert (taken / "image.nii.gz").read_text() == "mine"
    folder = taken.with_name("scan_other_2")
    assert json.loads((folder / "report.json").read_text())["fidelity"] == check(*files)
    assert "is too bright" in (folder / "report.html").read_text("utf-8")
    assert "The image is too bright at" in capsys.readouterr().out
    assert read_nifti(folder / "scores.nii.gz")[0, 20, 24] < -5


def test_an_image_file_may_have_its_axes_in_any_order_but_not_another_place(tmp_path, files):
    image = nibabel.load(files[1])
    nibabel.save(image.as_reoriented([[2, -1], [0, -1], [1, 1]]), turned := tmp_path / "turned.nii")
    assert check(files[0], turned) == check(*files)
    moved = image.affine + np.outer([1, 0, 0, 0], [0, 0, 0, 1])
    nibabel.save(nibabel.Nifti1Image(image.get_fdata(), moved), turned)
    with pytest.raises(InputError, match=r"turned\.nii: does not lie on the scan's grid"):
        check(files[0], turned)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.ones((40, 48)), r"shape \(40, 48\)"),
        (np.full((48, 40), np.nan), "NaN"),
        ([["a"]], "numbers"),
        ("no.npy", "no such"),
    ],
)
def test_a_bad_image_is_refused_by_its_cause(files, image, cause):
    with pytest.raises(InputError, match=cause):
        check(files[0], image)


def test_an_empty_image_fails(files):
    assert check(files[0], np.zeros((48, 40)))["verdict"] == "fail"
