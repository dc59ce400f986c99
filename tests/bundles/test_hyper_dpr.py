"""The HYPER DPR bundle."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import HYPER_DPR, error, read_nifti, read_scores, run_config
from hybrid_recon import SettingError, load_scan, reconstruct
from hybrid_recon.core.balls import Ball
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.pet.eval_data import false_spots, free_response
from hybrid_recon.pet.simulate.uptake import nema_phantom
from hybrid_recon.pet.train_data import RandomPetScans
from hyper_dpr_bundle.example import write_example
from hyper_dpr_bundle.network import Dpr
from hyper_dpr_bundle.training import PatchStream, dpr_loss

VOXEL_MM = (3.5, 3.5, 3.0)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    path = write_example(tmp_path_factory.mktemp("example"))
    return load_scan(path), torch.from_numpy(read_nifti(path.parent / "truth.nii.gz").copy())


@pytest.fixture(scope="module")
def bodies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bodies")
    activity, hounsfield, _ = nema_phantom((16, 56, 56), (6, 6, 5), contrast=1)
    for name, volume in {"a-pet": activity, "a-ct": hounsfield}.items():
        for split in ("train", "val", "test"):
            (folder / split).mkdir(exist_ok=True)
            write_nifti(folder / split / f"{name}.nii.gz", volume.numpy(), np.diag([6, 6, 5, 1]))
    return folder


@pytest.mark.slow
def test_it_has_less_noise_and_more_contrast_than_filtered_osem(example):
    scan, truth = example
    images = {
        method: reconstruct(scan, "hyper_dpr", method=method).image for method in ("osem", "osem_denoiser", "hyper_dpr")
    }
    background = {name: Ball((105, 0, 0), 36).values(image, VOXEL_MM) for name, image in images.items()}
    sphere = {name: float(Ball((28.6, 49.5, 0), 13).values(image, VOXEL_MM).mean()) for name, image in images.items()}
    assert float(background["hyper_dpr"].mean()) == pytest.approx(5300, rel=0.03)
    assert background["hyper_dpr"].std() < 0.7 * background["osem"].std()
    assert sphere["hyper_dpr"] > 1.1 * max(sphere["osem"], sphere["osem_denoiser"])
    assert error(images["hyper_dpr"], truth) < 0.75 * error(images["osem"], truth)


@pytest.mark.slow
def test_the_calibration_only_scales_the_image(example):
    scan, _ = example
    scaled = reconstruct(replace(scan, efficiency=scan.efficiency * 1e6), "hyper_dpr").image
    assert error(1e6 * scaled, reconstruct(scan, "hyper_dpr").image) < 1e-3


@pytest.mark.slow
def test_blocks_and_fusion(example):
    scan, _ = example
    block = {"iterations": 2, "subsets": 20, "network": "denoise"}
    denoised = reconstruct(scan, "hyper_dpr", blocks=[block], fusion=1)
    half = reconstruct(scan, "hyper_dpr", blocks=[block | {"fusion": 0.5}]).image
    assert error(half, (denoised.image + denoised.plain) / 2) < 0.01
    with pytest.raises(SettingError, match="did you mean 'subsets'"):
        reconstruct(scan, "hyper_dpr", blocks=[block | {"subset": 5}])


@pytest.mark.slow
def test_strength_scales_the_fusion_that_the_weights_keep(example):
    scan = example[0]
    weak = reconstruct(scan, "hyper_dpr", fusion=0.8, strength=0.5).image
    assert error(weak, reconstruct(scan, "hyper_dpr", fusion=0.4).image) < 1e-5
    assert error(weak, reconstruct(scan, "hyper_dpr", fusion=0.8).image) > 0.02


def test_a_false_hot_spot_is_counted_once_and_a_true_one_not_at_all():
    truth = torch.ones(5, 20, 20)
    truth[2, 4, 4] = 4
    image = truth.clone()
    image[2, 4, 4], image[2, 14, 12:14], image[2, 10, 2] = 6, 2, 1.3
    assert false_spots(image, truth, 1.0) == 1


@pytest.mark.slow
def test_the_outputs(tmp_path):
    run_config(HYPER_DPR, "inference.json", output_dir=tmp_path)
    record = json.loads((tmp_path / "example" / "report.json").read_text())
    assert (record["units"], record["maps"], record["warnings"]) == ("Bq/mL", {"suv": "g/mL"}, [])
    assert record["diagnostics"]["residual_over_noise"] == pytest.approx(1, abs=0.03)
    assert "Maximum-intensity projection" in (tmp_path / "example" / "report.html").read_text("utf-8")
    assert np.median(read_nifti(tmp_path / "example" / "suv.nii.gz")[:, 40:56, 72:82]) == pytest.approx(1, rel=0.05)


@pytest.mark.slow
def test_training_moves_both_networks(bodies, tmp_path):
    fewer = {"validate::dataset::count": 1, "validate::dataset::scans::sides": 48, "train::dataset::scans::sides": 48}
    run_config(HYPER_DPR, "train.yaml", dataset_dir=bodies, output_dir=tmp_path, max_epochs=1, epoch_length=2, **fewer)
    weights = torch.load(tmp_path / "model.pt", weights_only=True)
    assert weights["denoise.head.weight"].any()
    assert weights["enhance.head.weight"].any()


@pytest.mark.slow
def test_evaluation(bodies, tmp_path):
    options = {"methods": ["osem"], "seconds": [120, 30], "lesion_mm": [8, 28], "lesions_per_size": 2}
    run_config(HYPER_DPR, "evaluate.yaml", dataset_dir=bodies, output_dir=tmp_path, **options)
    rows = read_scores(tmp_path)

    def mean(metric, seconds, region, size):
        keys = f"{seconds:.1f}", region, size
        return np.mean([float(r[metric]) for r in rows if (r["seconds"], r["region"], float(r["diameter_mm"])) == keys])

    assert mean("snr", 120, "liver", 30) > 1.3 * mean("snr", 30, "liver", 30)
    assert mean("peak_recovery", 120, "lesion", 8) < 85 < mean("peak_recovery", 120, "lesion", 28)
    assert mean("contrast_recovery", 120, "sphere", 10) < 65 < mean("contrast_recovery", 120, "sphere", 37) < 100
    assert "Liver SNR" in (tmp_path / "summary.md").read_text("utf-8")


@pytest.mark.slow
def test_a_training_scan_on_a_cylinder_reconstructs_to_its_truth(ct_volumes):
    scans = RandomPetScans(ct_volumes, sides=[48], counts=[500], cylinder_share=1)
    known = scans.draw(*np.random.default_rng(0).spawn(2))
    image = reconstruct(known.scan, "hyper_dpr", method="osem").image
    assert (known.scan.geometry.beam, len(known.scan.geometry.segments)) == ("cylinder", 3)
    assert image.sum((1, 2)).numpy() == pytest.approx(known.truth.sum((1, 2)).numpy(), rel=0.1)


def test_the_loss_judges_peaks_and_false_spots_after_fusion():
    truth = torch.ones(1, 3, 8, 8)
    truth[0, 1, 2, 2] = 6
    peaks, osem = (truth > 1).float(), torch.ones_like(truth)

    def extra(network, **weights):
        outputs = network[None, :, :, None].expand(2, -1, -1, 3, -1, -1)
        targets = torch.stack([truth, truth, torch.ones_like(truth), peaks, osem], 1)
        return float(dpr_loss(outputs, targets, **{"peak_weight": 0, **weights}) - dpr_loss(outputs, targets, 0))

    assert extra(truth, peak_weight=1) == pytest.approx(0, abs=1e-6)
    assert extra(truth, peak_weight=1, fusion=0.5) == pytest.approx(1 - 3.5 / 6)
    assert extra(2 * truth - osem, peak_weight=1, fusion=0.5) == pytest.approx(0, abs=1e-6)
    osem[0, 1, 6, 6] = 4
    assert extra(truth, false_weight=1) == 0
    assert extra(truth, false_weight=1, fusion=0.5) == pytest.approx(2.5 - 1 - 0.5)


@pytest.mark.slow
def test_patches_are_placed_on_false_spots(bodies):
    def worst_excess(false_share):
        # Untrained and unfused, the networks leave OSEM's noise, whose highest peaks are the false spots.
        stream = PatchStream(
            RandomPetScans(bodies, sides=48, counts=[100, 100]), Dpr(), fusion=0, false_share=false_share
        )
        targets = torch.cat([targets for _, targets in itertools.islice(stream, 8)])
        nearby = torch.nn.functional.max_pool3d(targets[:, 1], 3, 1, 1)[:, 1]
        return ((targets[:, 4, 1] - nearby) * (nearby < 3)).amax((1, 2)).mean()

    assert worst_excess(1) > 1.1 * worst_excess(0)


def test_a_lesion_is_found_if_it_stands_above_the_false_spots():
    healthy, voxel_mm = torch.ones(4, 40, 40), (4, 4, 4)
    healthy[:, :, 34:] = 3
    lesions, image = [Ball((-40, y, 0), 10) for y in (-40, 40)], healthy.clone()
    for ball, uptake in zip(lesions, (4, 1.4), strict=True):
        ball.paint(image, voxel_mm, uptake)
    image[0, 5, 25] = image[3, 30, 25] = 1.7
    image[1, 20, 37] = 9  # in what is hot anyway
    response = free_response(image, healthy, lesions, voxel_mm)
    assert [response.found(count) for count in (0.25, 0.5)] == [0.5, 1]
