"""The fidelity check, and the lesion study."""

import json

import numpy as np
import pytest
import torch
from markupsafe import escape

from helpers import (
    DEEP_IR,
    DIR_PCCT,
    PD_UNET,
    describe,
    error,
    full_kspace,
    line_mask,
    read_nifti,
    read_scores,
    run_config,
)
from hybrid_recon import SettingError, load_scan, reconstruct
from hybrid_recon.app.report.page import make_record, render_report
from hybrid_recon.app.report.words import capitalised, in_plain_words, prose
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.core.residual import Residual
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.evaluation.fidelity import Forecast, outside_training
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri import Calibration, calibration_region
from hybrid_recon.mri.cartesian.problem import Plane
from spoilers import WRONG_GEOMETRIES, scramble
from subjects import SUBJECTS, for_each, guide_of

NOISE = torch.randn(3, 200, 4, 100, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("by_views", [False, True])
def test_the_residual_tells_noise_from_structure(by_views):
    def residual(misfit, data):
        if not by_views:
            return Residual.of(misfit, data, data.numel())
        return sum(Residual.by_row(misfit, data, torch.ones_like(data), by_level=False), Residual())

    quiet, wrong = (residual(misfit, torch.full_like(NOISE[0], 50)) for misfit in (NOISE[0], NOISE[0] + 5))
    assert quiet.figures() == pytest.approx(
        {"relative_residual": 0.02, "residual_over_noise": 1, "unexplained_share": 0}, rel=0.01
    )
    assert wrong.figures()["unexplained_share"] == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_support_is_the_share_of_the_change_that_is_true(share):
    change = 0.2 * NOISE[0]
    measured = share * change + NOISE[1]
    figures = Forecast.of(measured, measured - change, measured).figures("network", "classical")
    assert figures["support"] == pytest.approx(share, abs=3 * figures["support_uncertainty"])
    assert figures["support_uncertainty"] == pytest.approx(5 / change.numel() ** 0.5, rel=0.05)
    assert figures["better"] == ("network" if share > 0.5 else "classical")


def test_training_ranges():
    limits = {"rate": 8, "pixel_mm": [0.5, 2], "beam": ["fan"]}
    assert not outside_training({"rate": 8.5, "pixel_mm": 0.5, "beam": "fan"}, limits)
    assert list(outside_training({"rate": 9, "pixel_mm": 0.1, "beam": "cone"}, limits)) == list(limits)


@pytest.mark.parametrize("pattern", ["random_1d", "uniform_1d", "random_2d"])
def test_a_tenth_is_withheld_and_the_centre_stays(pattern):
    mask = torch.from_numpy(line_mask((128, 96), 2, 16, pattern)).T
    rest, withheld = Calibration()(Plane(torch.ones(2, 96, 128, dtype=torch.complex64) * mask, mask)).withhold(0.1)
    kept, withheld = rest.mask.expand_as(mask), withheld.mask.expand_as(mask)
    assert torch.equal(kept ^ withheld, mask)
    assert not rest.kspace[:, withheld].any()
    assert kept[calibration_region(mask)].equal(mask[calibration_region(mask)])
    outside = (
        mask.sum()
        - mask[calibration_region(mask)[0] if "2d" in pattern else slice(None), calibration_region(mask)[1]].sum()
    )
    assert withheld.sum() / outside == pytest.approx(0.1, abs=0.012)


@for_each()
@pytest.mark.slow
def test_a_good_run_is_verified_and_keeps_its_image(tmp_path, subject):
    path, _ = subject.write(tmp_path)
    # A fit of 20 iterations is no match for TV.
    rival = {"baseline": "zero_filled"} if subject.kind == "mri_dynamic" else {}
    run_config(
        bundle_root(subject.bundle),
        "inference.json",
        input=path,
        output_dir=tmp_path,
        verify="true",
        **subject.options | rival,
    )
    check, unverified = json.loads((tmp_path / "scan" / "report.json").read_text())["fidelity"], subject.run(path)
    assert (check["findings"], unverified.fidelity["withheld"]) == ({}, None)
    assert check["verdict"] == ("caution" if check["outside_training"] else "pass")
    assert check["withheld"]["method_error"] != check["withheld"]["baseline_error"]
    better = capitalised(in_plain_words(check["withheld"]["better"]))
    assert f"{better} predicts them better" in (tmp_path / "scan" / "report.html").read_text("utf-8")
    assert error(read_nifti(tmp_path / "scan" / "image.nii.gz"), unverified.image) < 1e-3
    assert error(read_nifti(tmp_path / "scan" / "change.nii.gz"), unverified.change()) < 0.05


@for_each()
@pytest.mark.slow
def test_scrambled_weights_fail(tmp_path, subject):
    shipped = (
        bundle_root(subject.bundle) / "models" / ("model_radial.pt" if subject.kind == "mri_radial" else "model.pt")
    )
    # The zero-shot fit has no weights, and ACS hands a refuted plane to compressed sensing.
    method = {"dip_multitasking": {"method": "supervised"}, "acs": {"method": "network"}}.get(subject.bundle, {})
    scan = load_scan(subject.write(tmp_path)[0])
    result = subject.run(scan, weights=scramble(shipped, tmp_path / "a.pt"), verify=True, **method)
    assert result.fidelity["verdict"] == "fail"
    record = make_record(None, scan, result, {"name": "a", "version": "0"}, {"method": "a", "verify": True}, {})
    page, rival = render_report(record, result), [result.fidelity["withheld"]["baseline"]]
    assert all(str(escape(prose(finding, rival))) in page for finding in result.fidelity["findings"].values())


@for_each()
@pytest.mark.slow
def test_a_wrong_geometry_fails(tmp_path, subject):
    scan = WRONG_GEOMETRIES[subject.kind][0](load_scan(subject.write(tmp_path)[0]))
    assert subject.run(scan, verify=True).fidelity["verdict"] == "fail"


@pytest.mark.parametrize("name", ["deep_ir", "dir_pcct"])
@pytest.mark.slow
def test_a_network_that_roughens_the_image_fails_without_verify(tmp_path, name):
    path, _ = SUBJECTS[name].write(tmp_path)
    weights = scramble(bundle_root(name) / "models" / "model.pt", tmp_path / "a.pt")
    assert "roughness" in SUBJECTS[name].run(path, weights=weights).fidelity["findings"]


def test_anothers_guide_fails_and_leaves_no_trace(tmp_path):
    subject = SUBJECTS["dcnwpdc"]
    path, _ = subject.write(tmp_path, kspace=full_kspace((96, 96), 1))
    other, images = guide_of(full_kspace((96, 96), 1, seed=5)).swapaxes(1, 2), []
    for guide in (other, other**2):
        np.save(tmp_path / "other.npy", guide)
        result = subject.run(path, guide=tmp_path / "other.npy")
        assert "guide" in result.fidelity["findings"]
        images.append(result.image.numpy())
    assert np.array_equal(*images)


def test_a_scan_with_nothing_to_spare_and_bad_options(tmp_path):
    subject = SUBJECTS["acs"]
    path, _ = subject.write(tmp_path, lines=abs(np.arange(48) - 24) < 8)
    result = subject.run(path, verify=True)
    assert result.fidelity["withheld"] is None
    assert "nothing to spare" in result.warnings[-1]
    for options in ({"verify": "maybe"}, {"verify": True, "baseline": "tv"}, {"residual_tolerance": -1}):
        with pytest.raises(SettingError):
            subject.run(path, **options)


@pytest.mark.parametrize(
    ("bundle", "options"),
    [
        (PD_UNET, {"methods": ["fbp"], "sparsities": [1], "needle": False, "photons": 1e5}),
        (PD_UNET, {"methods": ["fbp"], "sparsities": [1], "modality": "mri_radial", "coils": 2, "window": "ram-lak"}),
        (DEEP_IR, {"methods": ["fbp_ram_lak"], "photons": [1e4], "views": 120, "study_scans": 0}),
        (DIR_PCCT, {"methods": ["fdk_all_ram_lak"], "views": 120, "beam": "fan", "field_mm": 240}),
    ],
    ids=["pd_unet", "pd_unet, radial", "deep_ir", "dir_pcct"],
)
@pytest.mark.slow
def test_full_fbp_keeps_a_large_lesion_whatever_the_noise(tmp_path, ct_volumes, bundle, options):
    if "modality" in options:
        write_nifti(
            tmp_path / "=head.nii", head_phantom((160, 160), np.random.default_rng(0))[None], np.diag([1.5, 1.5, 3, 1])
        )
    images = tmp_path if "modality" in options else ct_volumes
    run_config(
        bundle,
        "evaluate.yaml",
        dataset_dir=images,
        output_dir=tmp_path,
        side=64,
        slices_per_file=1,
        lesion_mm=[16],
        **options,
    )
    rows = read_scores(tmp_path, "lesions.csv")
    assert [float(row["recovered_percent"]) for row in rows] == pytest.approx([93] * max(len(rows), 1), abs=10)
    assert not any(row["case"].startswith("=") for row in rows)


@pytest.mark.parametrize("spoil", WRONG_GEOMETRIES["mri"])
@pytest.mark.parametrize("acceleration", [1, 4])
@pytest.mark.parametrize("gain", [1e-9, 1e9])
def test_misplaced_lines_of_one_coil_fail(tmp_path, spoil, acceleration, gain):
    kspace = gain * full_kspace((128, 128), 1) * line_mask((128, 128), acceleration, centre=20)
    scan = load_scan(describe(tmp_path, kspace))
    assert not reconstruct(scan, method="zero_filled").fidelity["findings"]
    assert "lines" in reconstruct(spoil(scan), method="zero_filled").fidelity["findings"]


def test_a_faint_ghost_of_one_coil_fails(tmp_path):
    kspace = full_kspace((48, 48), 1) * np.exp(0.3j * (np.arange(48) % 2))[:, None]
    assert "lines" in reconstruct(describe(tmp_path, kspace), method="zero_filled").fidelity["findings"]
