"""The DIR-PCCT bundle: its shipped weights, its baselines, its material maps and its three configs."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from dir_pcct_bundle.rfcan import Rfcan
from helpers import DATA, DIR_PCCT, error, needs_data, read_nifti, read_scores, run_config
from hybrid_recon import SettingError, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.ct.calibration.materials import attenuation
from hybrid_recon.ct.simulate.spectral import vial_mask
from hybrid_recon.ct.spectral.eval_data import SpectralCases
from hybrid_recon.ct.spectral.train_data import SpectralStream
from scripts.peers.measured_vials import vial_errors
from xray_helpers import ELLIPSOIDS, FAN, describe_ct, exact_sinogram, voxelised

HALF = FAN.subset(slice(0, None, 4))
INSERT = np.s_[..., 17:23, 40:48]


def described(folder, kev, **keys):
    """Water with an insert of 8 mg/mL of iodine, at single energies: the description, and the true images."""
    pairs = zip(1000 * attenuation("water", kev), 8 * attenuation("iodine", kev), strict=True)
    bodies = [[(*shape[:2], value) for shape, value in zip(ELLIPSOIDS, pair, strict=True)] for pair in pairs]
    counts = np.random.default_rng(0).poisson(
        20_000 * np.exp(-np.stack([exact_sinogram(HALF, body) for body in bodies]))
    )
    keys = {"axes": ["energy", "view", "row", "column"], "values": "counts", "photons": 20_000, **keys}
    return describe_ct(folder, HALF, counts, **keys), np.stack([voxelised(HALF, body) for body in bodies])


def mean_scores(case, **options):
    found = list(case.metrics(reconstruct(case.scan, "dir_pcct", **options)).values())
    return {name: np.mean([each[name] for each in found]) for name in found[0]}


@pytest.mark.slow
def test_the_example_runs_and_gives_bins_and_materials(tmp_path):
    run_config(DIR_PCCT, "inference.json", output_dir=tmp_path / "out")
    main(["simulate", "dir_pcct", str(tmp_path / "scan")])
    folder, core = tmp_path / "out" / "example", vial_mask("iodine", (96, 96), 0.07).numpy()
    image, truth = read_nifti(folder / "image.nii.gz"), read_nifti(tmp_path / "scan" / "truth.nii.gz")
    assert image[..., core].mean((1, 2)) == pytest.approx(truth[..., core].mean((1, 2)), rel=0.02)
    assert read_nifti(folder / "iodine.nii.gz")[:, core].mean() == pytest.approx(10, rel=0.05)
    assert read_nifti(folder / "gadolinium.nii.gz")[:, core].mean() < 0.3
    record = json.loads((folder / "report.json").read_text())
    assert record["maps"] == dict.fromkeys(["water", "bone", "iodine", "gadolinium"], "mg/mL")
    assert 'alt="iodine"' in (folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize("beam", ["fan", "cone", "helical"])
@pytest.mark.slow
def test_half_of_the_views_beat_the_baselines(ct_volumes, beam):
    case = SpectralCases(ct_volumes, beam=beam, side=64, views=160, thresholds_kev=[26, 36, 52], photons=8000)[0]
    own, tv = (mean_scores(case, keep_every=2, method=method, ensemble=1) for method in ("dir_pcct", "tv"))
    assert own["psnr"] > max(tv["psnr"], mean_scores(case, method="fdk", window="ram-lak")["psnr"] + 2)


@pytest.mark.parametrize("kev", [[60], [40, 70], [25, 30, 36, 40, 45, 52, 60, 70, 80]])
@pytest.mark.slow
def test_any_number_of_bins(tmp_path, kev):
    path, truth = described(tmp_path, kev)
    result = reconstruct(path, "dir_pcct", ensemble=1)
    image = result.image.numpy().reshape(truth.shape)
    assert image[INSERT].mean((1, 2, 3)) == pytest.approx(truth[INSERT].mean((1, 2, 3)), rel=0.02)
    assert error(image, truth) < 0.6 * error(result.plain.view(truth.shape), truth)
    assert not result.maps


@pytest.mark.slow
def test_gaps_and_bad_pixels_leave_no_rings(tmp_path):
    path, truth = described(tmp_path, [40, 70])
    clean = error(reconstruct(path, "dir_pcct").image, truth)
    counts, bad = np.load(next(tmp_path.glob("*.npy"))), np.isin(np.arange(128), [30, 31, 32, 75, 76, 90])
    np.save(
        next(tmp_path.glob("*.npy")), np.where(bad, np.random.default_rng(0).integers(1, 1e6, counts.shape), counts)
    )
    np.save(tmp_path / "bad.npy", bad)
    path.write_text(path.read_text() + "bad_pixels: bad.npy\n")
    assert error(reconstruct(path, "dir_pcct").image, truth) < 1.2 * clean


@pytest.mark.slow
def test_maps_from_effective_energies_and_a_warning_for_what_they_cannot_tell(tmp_path):
    path, _ = described(tmp_path, [30, 36, 48], energies_kev=[30, 36, 48])
    result = reconstruct(path, "dir_pcct")
    assert list(result.maps) == ["water", "bone", "iodine"]
    assert result.maps["iodine"][INSERT].mean() == pytest.approx(8, rel=0.05)
    assert result.maps["water"][INSERT].mean() == pytest.approx(1000, rel=0.05)
    assert "cannot tell gadolinium" in result.warnings[-1]
    assert not reconstruct(path, "dir_pcct", method="fdk", materials=["water", "iodine"]).warnings
    with pytest.raises(SettingError, match="did you mean 'iodine'"):
        reconstruct(path, "dir_pcct", materials="iodin")


@pytest.mark.slow
def test_a_rerun_removes_its_stale_maps_and_spares_other_files(tmp_path):
    path, _ = described(tmp_path, [30, 36, 48], energies_kev=[30, 36, 48])
    command, folder = (
        ["run", "dir_pcct", str(path), "--method", "fdk", "--output_dir", str(tmp_path)],
        tmp_path / "scan",
    )
    main(command)
    (folder / "mine.nii.gz").write_text("mine")
    main([*command, "--set", 'materials=["water", "iodine"]'])
    assert sorted(file.name.split(".")[0] for file in folder.glob("*.gz")) == ["image", "iodine", "mine", "water"]
    (folder / "bone.nii.gz").write_text("mine")
    with pytest.raises(SystemExit, match=r"bone\.nii\.gz: would be overwritten"):
        main(command)
    assert (folder / "bone.nii.gz").read_text() == "mine"


@pytest.mark.slow
def test_texture_can_be_turned_off_and_moves_no_mean(tmp_path):
    path, _ = described(tmp_path, [40, 70])
    on, off = (reconstruct(path, "dir_pcct", texture=texture, ensemble=1).image for texture in (True, "false"))
    assert error(on, off) > 1e-3
    assert on[..., 16:40, 12:36].mean() == pytest.approx(float(off[..., 16:40, 12:36].mean()), rel=5e-4)


def test_rfcan_joins_the_bins_in_any_order():
    network, inputs = Rfcan(8, 1), torch.rand(3, 4, 2, 13, 10)
    torch.nn.init.normal_(network.head.weight)

    def tuned(parts):
        return network(parts.flatten(0, 1)[None])[0]

    assert torch.allclose(tuned(inputs.flip(1)), tuned(inputs).flip(0), atol=1e-5)
    assert not torch.allclose(tuned(inputs[:, :2]), tuned(inputs)[:2], atol=1e-4)


@pytest.mark.slow
def test_sirt_converges(tmp_path):
    geometry = replace(FAN, angles_deg=np.arange(0, 360, 3))
    path = describe_ct(tmp_path, geometry)
    few, many = (reconstruct(path, "dir_pcct", method="sirt", sirt_iterations=count).image for count in (10, 150))
    assert error(many, voxelised(geometry)) < 0.04 < error(few, voxelised(geometry))


@needs_data
@pytest.mark.slow
def test_the_measured_vials_keep_their_values():
    assert vial_errors(DATA / "measured", ensemble=1)[0].abs().max() < 0.02


@pytest.mark.slow
def test_a_samples_targets_explain_its_bins_and_their_sum(ct_volumes):
    misfits = []
    for bins, target in itertools.islice(SpectralStream(ct_volumes, [[40, 2]], noise_hu=[100, 300]), 8):
        summed, shares = bins.summed()
        pairs = (bins[-1], target[-1]), (summed, torch.einsum("e,ezyx->zyx", shares, target))
        misfits.append([float((slab.misfit(image) / slab.variance.sqrt()).std()) for slab, image in pairs])
    assert np.median(misfits, 0) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_training_learns_and_its_weights_are_evaluated(ct_volumes, tmp_path):
    common, psnr = {"dataset_dir": ct_volumes, "output_dir": tmp_path}, []
    small = {"shapes": [[40, 2]], "validate::dataset::cases::side": 48, "validate::dataset::cases::views": 60}
    options = {"side": 48, "views": 120, "beam": "fan", "photons": 2000, "methods": ["fdk_all_hann", "no_texture"]}
    for steps in (1, 25):
        common["output_dir"] = folder = tmp_path / str(steps)
        run_config(DIR_PCCT, "train.yaml", max_epochs=1, epoch_length=steps, learning_rate=0.02, **common, **small)
        run_config(DIR_PCCT, "evaluate.yaml", weights=folder / "model.pt", slices_per_file=2, **common, **options)
        psnr.append(np.mean([float(row["psnr"]) for row in read_scores(folder) if row["method"] == "no_texture"]))
    assert psnr[1] > psnr[0] + 0.1
    assert "Iodine error (%)" in (folder / "summary.md").read_text("utf-8")


@pytest.mark.slow
def test_what_falls_between_few_views_is_filled_in(ct_volumes, monkeypatch):
    case = SpectralCases(ct_volumes, beam="fan", views=20, slices_per_file=1, photons=200_000)[0]
    filled_in = error(reconstruct(case.scan, "dir_pcct", ensemble=1).image, case.truth)
    monkeypatch.setattr("dir_pcct_bundle.network._SPARSEST", np.inf)
    assert filled_in < 0.97 * error(reconstruct(case.scan, "dir_pcct", ensemble=1).image, case.truth)
