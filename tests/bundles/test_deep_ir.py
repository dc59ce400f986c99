"""The Deep IR bundle: its shipped weights, its baselines and its three configs."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import (
    DATA,
    DEEP_IR,
    TWO_PROCESSES,
    describe,
    error,
    full_kspace,
    needs_data,
    read_nifti,
    read_scores,
    run_bundle,
    run_config,
)
from hybrid_recon import InputError, SettingError, load_scan, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.ct.low_dose.eval_data import LowDoseCases
from hybrid_recon.ct.low_dose.train_data import SlabStream
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.dose import scan_at_dose
from hybrid_recon.engine.config import build
from scripts.peers.measured_ct import load_quail
from xray_helpers import CONE, FAN, PARALLEL, describe_ct, exact_sinogram, voxelised

LONG_BODY = [((0, 0, 0), (28, 24, 400), 0.02), ((12, -9, 0), (8, 6, 90), 0.02)]
SMOOTH = DEEP_IR / "models" / "model_smooth.pt"
COARSE = replace(CONE, voxel_mm=(2, 2, 2), image_shape=(32, 28, 60), columns=56, column_mm=2.4, rows=6, row_mm=2.4)


def counted(geometry, photons=2000, *ellipsoids):
    """Counts, and the keys that describe them."""
    counts = np.random.default_rng(0).poisson(photons * np.exp(-exact_sinogram(geometry, *ellipsoids).astype(float)))
    return counts.astype(np.float32), {"values": "counts", "photons": photons}


def rmse(case, **options):
    return np.mean(
        [each["rmse_hu"] for each in case.metrics(reconstruct(case.scan, "deep_ir", **options).image).values()]
    )


@pytest.mark.slow
def test_the_example_runs_and_is_right_in_hounsfield_units(tmp_path):
    run_config(DEEP_IR, "inference.json", output_dir=tmp_path / "out")
    main(["simulate", "deep_ir", str(tmp_path / "scan")])
    image, truth = (read_nifti(tmp_path / name) for name in ("out/example/image.nii.gz", "scan/truth.nii.gz"))
    brain = np.abs(truth - 35) < 1
    assert abs((image - truth)[brain].mean()) < 3
    smooth = reconstruct(next((tmp_path / "scan").glob("*.yaml")), "deep_ir", weights=SMOOTH)
    assert np.std((smooth.image.numpy() - truth)[brain]) < 12
    assert np.std((image - truth)[brain]) < 0.25 * np.std((smooth.plain.numpy() - truth)[brain])
    record = json.loads((tmp_path / "out" / "example" / "report.json").read_text())
    assert (record["units"], record["diagnostics"]["noise_estimated"], record["warnings"]) == ("HU", False, [])


@pytest.mark.parametrize(("beam", "slices"), [("parallel", 1), ("fan", 3), ("cone", 3)])
@pytest.mark.slow
def test_the_shipped_weights_beat_the_baselines(ct_volumes, beam, slices):
    case = LowDoseCases(ct_volumes, photons=3000, beam=beam, side=80, views=120, slices_per_file=slices)[0]
    errors = {method: rmse(case, method=method) for method in ("fbp", "ir", "mbir", "deep_ir")}
    assert errors["deep_ir"] < 0.85 * errors["mbir"]
    assert rmse(case, weights=SMOOTH) < rmse(case, weights=SMOOTH, method="fbp_denoiser")
    assert errors["mbir"] < min(errors["fbp"], errors["ir"])


@pytest.mark.slow
def test_unstated_noise_costs_little(ct_volumes):
    case = LowDoseCases(ct_volumes, photons=3000, side=80, views=120)[0]
    stated = rmse(case)
    case.scan.noise = None
    assert rmse(case) < 1.08 * stated


@pytest.mark.slow
def test_strength_trades_noise_for_texture(tmp_path):
    counts, keys = counted(FAN)
    path, flat = describe_ct(tmp_path, FAN, counts, **keys), np.s_[0, 28:40, 16:36]
    images = [reconstruct(path, "deep_ir", strength=strength).image[flat] for strength in (0, 0.25, 1)]
    assert images[0].std() > 1.6 * images[1].std() > 3 * images[2].std()
    assert [float(image.mean()) for image in images] == pytest.approx([0.02] * 3, rel=0.015)
    with pytest.raises(SettingError, match="strength must be a number from 0 to 1"):
        reconstruct(path, "deep_ir", strength=2)


def test_dose_makes_a_lighter_scan(tmp_path):
    counts, keys = counted(FAN, 20_000)
    path = describe_ct(tmp_path, FAN, counts, **keys)
    full, quarter = (reconstruct(path, "deep_ir", method="fbp", dose=dose) for dose in (1, 0.25))
    assert quarter.diagnostics["noise"] == pytest.approx(2 * full.diagnostics["noise"], rel=0.05)
    assert quarter.plain[0, 28:40, 16:36].std() == pytest.approx(float(2 * full.plain[0, 28:40, 16:36].std()), rel=0.2)


@pytest.mark.parametrize("factor", [0.005, 5])
@pytest.mark.slow
def test_any_pixel_size_gives_the_same_image(tmp_path, factor):
    counts, keys = counted(PARALLEL)
    scaled = replace(PARALLEL, voxel_mm=tuple(factor * size for size in PARALLEL.voxel_mm), column_mm=0.7 * factor)
    images = [reconstruct(describe_ct(tmp_path, each, counts, **keys), "deep_ir").image for each in (PARALLEL, scaled)]
    assert error(images[1] * factor, images[0]) < 1e-3


@pytest.mark.parametrize(
    "geometry",
    [
        replace(FAN, angles_deg=np.arange(230, -10, -1.5), image_shape=(61, 53, 1)),
        replace(FAN, detector="arc", column_offset_mm=9, angles_deg=np.random.default_rng(0).uniform(0, 720, 300)),
        replace(PARALLEL, image_shape=(31, 29, 1)),
    ],
    ids=["short and descending", "uneven and off centre", "larger than the image"],
)
@pytest.mark.slow
def test_imperfect_scans(tmp_path, geometry):
    counts, keys = counted(geometry)
    counts[:, :, 70], counts[3, :, 50], counts[9, :, 60] = 0, np.nan, -4
    result = reconstruct(describe_ct(tmp_path, geometry, counts, **keys), "deep_ir")
    assert error(result.image, voxelised(geometry)) < 0.045
    assert "given no weight" in result.warnings[0]


@pytest.mark.parametrize("method", ["deep_ir", "fbp", "ir", "mbir"])
@pytest.mark.slow
def test_an_empty_beam_gives_air(method):
    result = reconstruct(CtScan(torch.zeros(1, *FAN.sinogram_shape), FAN, water_per_mm=0.02), "deep_ir", method=method)
    assert (result.image + 1000).abs().max() < 20


@pytest.mark.slow
def test_noise_beyond_training_is_warned_of(tmp_path):
    counts, keys = counted(FAN, 8)
    assert "beyond the 0.6" in reconstruct(describe_ct(tmp_path, FAN, counts, **keys), "deep_ir").warnings[-1]


@pytest.mark.slow
def test_slabs_of_a_fan_give_what_one_would():
    geometry = replace(COARSE, beam="fan", angles_deg=np.arange(0, 360, 6), image_shape=(32, 28, 40))
    scan = scan_at_dose(
        torch.from_numpy(exact_sinogram(geometry, LONG_BODY)), geometry, 3000, 0, np.random.default_rng(0)
    )
    whole, cut = (reconstruct(scan, "deep_ir", slab_slices=most).image + 1000 for most in (48, 24))
    truth = 1000 * voxelised(geometry, LONG_BODY) / 0.0192
    assert 0 < max(error(*pair) for pair in zip(cut, whole, strict=True)) < 0.2 * error(whole, truth)


@pytest.mark.slow
def test_no_seam_shows_in_a_helix():
    geometry = replace(COARSE, angles_deg=np.arange(0, 360 * 16, 6)).helical(8)
    scan = scan_at_dose(
        torch.from_numpy(exact_sinogram(geometry, LONG_BODY)), geometry, 3000, 0, np.random.default_rng(0)
    )
    result, truth = reconstruct(scan, "deep_ir", weights=SMOOTH), 1000 * voxelised(geometry, LONG_BODY) / 0.0192
    errors = [error(*pair) for pair in zip(result.image + 1000, truth, strict=True)]
    assert len(result.fidelity["parts"]) > 1
    assert max(errors[24:34]) < 1.1 * max(errors[12:22] + errors[38:48])
    flat = np.s_[:, 14:20, 8:18]
    assert error(result.image[flat] + 1000, truth[flat]) < 0.4 * error(result.plain[flat] + 1000, truth[flat])


@pytest.mark.slow
def test_two_processes_share_the_slabs_of_one_scan(tmp_path):
    geometry = replace(COARSE, beam="fan", image_shape=(32, 28, 24))
    counts, keys = counted(geometry, 2000, [((0, 0, 10), (28, 24, 40), 0.02)])
    path = describe_ct(tmp_path, geometry, counts, **keys)
    options = "--input", path, "--output_dir", tmp_path / "out", "--slab_slices", 16, "--method", "fbp"
    done = run_bundle("inference.json", *options, bundle=DEEP_IR, launcher=TWO_PROCESSES)
    assert done.returncode == 0, done.stderr
    steps = []
    alone = build(DEEP_IR, "reconstructor", {"slab_slices": 16, "method": "fbp"})(
        load_scan(path), lambda slabs, _: steps.append(slabs)
    )
    (folder,) = (tmp_path / "out").iterdir()
    assert steps == [1, 2, 3, 4]
    assert done.stdout.count("image: ") == 1
    assert error(read_nifti(folder / "image.nii.gz"), alone.image) < 1e-5
    assert json.loads((folder / "report.json").read_text())["diagnostics"] == pytest.approx(alone.diagnostics, rel=1e-4)


def test_other_scans_are_sent_to_their_bundle(tmp_path):
    with pytest.raises(InputError, match="use the bundle acs"):
        reconstruct(describe(tmp_path, full_kspace()), "deep_ir")


@needs_data
@pytest.mark.slow
def test_the_measured_quail_loses_its_noise_and_keeps_its_values():
    quail = load_quail(DATA / "measured")
    result = reconstruct(CtScan(quail.line_integrals[:1], quail.geometry), "deep_ir", keep_every=2)
    tissue = torch.nn.functional.avg_pool2d(result.plain, 15, 1, 7) > 0.5 * result.image.quantile(0.9)
    assert result.image[tissue].mean() == pytest.approx(float(result.plain[tissue].mean()), rel=0.02)
    assert (
        result.image.diff()[tissue[..., 1:]].abs().median() < 0.15 * result.plain.diff()[tissue[..., 1:]].abs().median()
    )


def test_a_samples_target_explains_its_data_to_within_its_noise(ct_volumes):
    samples = itertools.islice(SlabStream(ct_volumes, [[40, 1], [40, 4]], noise_hu=[80, 300]), 10)
    misfits = [float((slab.misfit(target[0]) / slab.variance.sqrt()).std()) for slab, target in samples]
    assert np.median(misfits) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_training_learns_and_its_weights_are_evaluated(ct_volumes, tmp_path):
    common = {"dataset_dir": ct_volumes, "output_dir": tmp_path}
    small = {"shapes": [[40, 2]], "validate::dataset::cases::side": 48, "validate::dataset::cases::views": 60}
    run_config(DEEP_IR, "train.yaml", max_epochs=1, epoch_length=25, learning_rate=0.02, **common, **small)
    options = {"side": 64, "views": 90, "photons": 1000, "methods": ["fbp_ram_lak", "fbp_denoiser"], "study_scans": 0}
    run_config(DEEP_IR, "evaluate.yaml", weights=tmp_path / "model.pt", **common, **options)
    errors = {row["method"]: float(row["rmse_hu"]) for row in read_scores(tmp_path)}
    assert errors["fbp_denoiser"] < 0.99 * errors["fbp_ram_lak"]
    assert not (tmp_path / "roc.png").exists()


@pytest.mark.slow
def test_the_low_contrast_study(ct_volumes, tmp_path):
    options = {
        "side": 48,
        "views": 60,
        "photons": 1000,
        "methods": ["fbp"],
        "study_methods": ["fbp_ram_lak", "fbp_hann"],
    }
    study = {"study_photons": 1e6, "study_doses": [0.5, 2], "study_scans": 2, "study_slices": 12}
    run_config(DEEP_IR, "evaluate.yaml", dataset_dir=ct_volumes, output_dir=tmp_path, **options, **study)
    rows = [row for row in read_scores(tmp_path, "low_contrast.csv") if row["method"] == "fbp_ram_lak"]
    low, full = (np.mean([float(row["detectability"]) for row in rows if row["dose"] == at]) for at in ("0.5", "2.0"))
    assert full / low == pytest.approx(2, rel=0.2)
    matched = (tmp_path / "low_contrast.md").read_text("utf-8").split("full-dose fbp_ram_lak at ")[1].split("%")[0]
    assert 80 < int(matched) < 130
    assert (tmp_path / "roc.png").stat().st_size


@pytest.mark.slow
def test_the_default_weights_keep_what_the_data_shows(ct_volumes, tmp_path):
    options = {
        "side": 80,
        "views": 120,
        "photons": 1000,
        "methods": ["mbir", "smooth_weights", "deep_ir"],
        "detectable_lesions": 12,
    }
    only = ["$launch.run('detectability_study')"]  # as the overrides of earlier releases had it
    run_config(DEEP_IR, "evaluate.yaml", dataset_dir=ct_volumes, output_dir=tmp_path, run=only, **options)
    rows = read_scores(tmp_path, "detectable.csv")
    mbir, smooth, own = (
        np.mean([float(row["recovered_percent"]) for row in rows if row["method"] == name])
        for name in options["methods"]
    )
    assert own > max(mbir, smooth) + 10
    spots = {row["method"]: float(row["false_spots"]) for row in read_scores(tmp_path, "detectable_curves.csv")[-3:]}
    assert spots["deep_ir"] <= spots["mbir"]


@pytest.mark.slow
def test_what_falls_between_few_views_is_filled_in(ct_volumes, monkeypatch):
    case = LowDoseCases(ct_volumes, photons=300_000, side=96, views=24, slices_per_file=1)[0]
    filled_in = rmse(case, ensemble=1)
    monkeypatch.setattr("deep_ir_bundle.network._SPARSEST", np.inf)
    assert filled_in < 0.9 * rmse(case, ensemble=1)
