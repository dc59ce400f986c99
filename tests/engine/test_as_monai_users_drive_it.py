"""Overrides, `load`, a bare parser and a workflow from Python."""

import json
import logging
import shutil
import warnings
from importlib import import_module

import monai.bundle
import nibabel
import numba
import numpy as np
import pytest
import torch
from monai.bundle import ConfigParser, ConfigWorkflow
from monai.engines import SupervisedEvaluator

from helpers import ACS, DCNWPDC, PD_UNET, ROOT, describe, error, full_kspace, line_mask, read_nifti, run_config
from hybrid_recon import InputError, Reconstruction, SettingError, load_scan, reconstruct
from hybrid_recon.app.fingerprint import resolved
from hybrid_recon.engine.bundles import available_bundles, bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.engine.inference import Reconstructor
from scripts.release.mirror_configs import as_json

INFERENCE = str(ACS / "configs" / "inference.json")
every_bundle = pytest.mark.parametrize("root", available_bundles().values(), ids=available_bundles())


@pytest.fixture
def scan(tmp_path):
    return describe(tmp_path, full_kspace((32, 24), 4) * line_mask((32, 24), centre=8))


@pytest.mark.slow
def test_another_network_makes_a_result_out_of_date(scan, tmp_path):
    def run(**overrides):
        run_config(ACS, "inference.json", input=scan, output_dir=tmp_path, **overrides)
        return read_nifti(image := tmp_path / "scan" / "image.nii.gz"), image.stat().st_ino

    first, written = run()
    assert run(device="cpu")[1] == written
    assert error(run(**{"network_def#passes": 1})[0], first) > 1e-3
    assert error(run()[0], first) < 1e-6


@pytest.mark.parametrize(
    ("root", "config", "part", "key"),
    [
        (ACS, "train.yaml", "network_def", "passes"),
        (PD_UNET, "train.yaml", "network_def", "iterations"),
        (PD_UNET, "inference.json", "radial_network_def", "iterations"),
    ],
)
def test_an_override_reaches_the_network(root, config, part, key):
    workflow = monai.bundle.create_workflow(config_file=str(root / "configs" / config), **{f"network_def#{key}": 2})
    assert getattr(workflow.parser.get_parsed_content(part), key) == 2


def test_an_override_reaches_dcnwpdc_and_leaves_the_radial_network_complex():
    config = str(DCNWPDC / "configs" / "train.yaml")
    assert (
        len(monai.bundle.create_workflow(config_file=config, **{"network_def#subnets": 2}).network_def.image_cnns) == 2
    )
    workflow = monai.bundle.create_workflow(config_file=str(PD_UNET / "configs" / "inference.json"))
    assert workflow.parser.get_parsed_content("radial_network_def").parts == 2


@every_bundle
def test_load_returns_the_network_with_its_weights(root):
    network = monai.bundle.load(root.name, bundle_dir=root.parent)
    weights = torch.load(root / "models" / "model.pt", weights_only=True)
    assert all(torch.equal(network.state_dict()[key].cpu(), tensor) for key, tensor in weights.items())


@every_bundle
def test_what_a_zoo_asks_for(root):
    assert (root / "configs" / "train.json").read_text("utf-8") == as_json(root / "configs" / "train.yaml")
    assert "CC BY" in (root / "docs" / "data_license.txt").read_text("utf-8")
    workflow = monai.bundle.create_workflow(config_file=str(root / "configs" / "train.json"), workflow_type="train")
    assert isinstance(workflow.evaluator, SupervisedEvaluator)


@every_bundle
@pytest.mark.slow
def test_a_bare_parser_builds_the_evaluator(root, tmp_path):
    parser = ConfigParser()
    parser.read_config(root / "configs" / "inference.json")
    parser["output_dir"] = str(tmp_path)
    assert parser.get_parsed_content("evaluator").state.epoch_length == 1
    assert parser.get_parsed_content("bundle_root") == root


def test_a_bare_parsers_evaluator_runs(scan, tmp_path):
    parser = ConfigParser(ConfigParser.load_config_file(INFERENCE) | {"input": str(scan), "output_dir": str(tmp_path)})
    parser.get_parsed_content("evaluator").run()
    assert error(read_nifti(tmp_path / "scan" / "image.nii.gz"), reconstruct(scan).image) < 1e-6


@pytest.mark.parametrize("key", ["inptu", "max_epochs"])
def test_a_workflow_refuses_a_key_that_its_config_lacks(key):
    with pytest.raises(SettingError, match=f"unknown option '{key}'"):
        ConfigWorkflow(INFERENCE, workflow_type="infer", **{key: 1}).initialize()


def test_a_mistyped_key_of_the_network_is_refused(tmp_path):
    with pytest.raises(SettingError, match="unknown option 'pases' of AcsNetwork"):
        run_config(ACS, "inference.json", output_dir=tmp_path, **{"network_def#pases": 2})


def test_a_users_own_config_may_add_keys(tmp_path):
    (mine := tmp_path / "mine.json").write_text(json.dumps({"weight": 2.5, "prior_weight": "@weight"}))
    (workflow := ConfigWorkflow([INFERENCE, str(mine)], workflow_type="infer")).initialize()
    assert workflow.inferer.settings()["prior_weight"] == 2.5


def test_a_workflow_takes_properties_and_paths_as_typed(scan, tmp_path):
    (folder := tmp_path / "a#b").mkdir()
    for file in tmp_path.glob("scan*"):
        shutil.copy(file, folder)
    workflow = ConfigWorkflow(INFERENCE, workflow_type="infer", output_dir=str(tmp_path / "c#d"), method="zero_filled")
    workflow.dataset_dir = str(folder)
    workflow.initialize()
    workflow.run()
    assert (tmp_path / "c#d" / "scan" / "image.nii.gz").is_file()
    workflow.dataset_dir = tmp_path / "gone.h5"
    workflow.initialize()
    with pytest.raises(InputError, match="no such file"):
        workflow.run()


@pytest.mark.slow
def test_a_run_leaves_the_callers_process_as_it_was(scan, mri_images, tmp_path):
    def state():
        loggers = [(each.level, list(each.handlers)) for each in map(logging.getLogger, ("", "hybrid_recon", "ignite"))]
        denormals = bool(torch.tensor(1e-40) * 2)
        return loggers, list(warnings.filters), torch.get_num_threads(), numba.get_num_threads(), denormals

    import_module("hybrid_recon.mri.cartesian.train_data")  # Other packages add warning filters as they are imported.
    before = state()
    reconstruct(scan)
    run_config(ACS, "inference.json", input=scan, output_dir=tmp_path)
    run_config(ACS, "train.yaml", dataset_dir=mri_images, output_dir=tmp_path, max_epochs=1, epoch_length=1)
    assert state() == before


def test_an_inferer_with_only_a_call_and_settings_still_runs(scan):
    class Blank:
        def __call__(self, scan, network, progress):
            image = torch.ones(scan.grid.shape[::-1])
            return Reconstruction(image, scan.grid, image, image)

        def settings(self):
            return {"mine": 1}

    network = monai.bundle.load("acs", bundle_dir=ROOT / "bundles")
    reconstructor = Reconstructor("blank", Blank(), network, ACS / "models" / "model.pt", torch.device("cpu"))
    assert (
        reconstructor(load_scan(scan)).image.shape == reconstructor(reconstructor.load(scan)).image.shape == (1, 32, 24)
    )
    assert (reconstructor.settings()["mine"], reconstructor.other_inputs()) == (1, [])


def test_input_takes_a_list_of_files_and_folders(scan, tmp_path):
    (folder := tmp_path / "a#b").mkdir()
    describe(folder, full_kspace((32, 24), 4), name="other")
    given = [str(scan), str(folder), str(scan)]
    run_config(ACS, "inference.json", input=given, output_dir=tmp_path / "out", method="zero_filled")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["index.html", "other", "scan"]
    with pytest.raises(SettingError, match="empty list"):
        run_config(ACS, "inference.json", input=[], output_dir=tmp_path)


@pytest.mark.parametrize("keyed", [False, True])
def test_postprocessing_takes_monais_transforms(scan, tmp_path, keyed):
    steps = [
        {"_target_": "ScaleIntensity", "minv": 0, "maxv": 100},
        {"_target_": "SpatialCrop", "roi_start": [2, 4, 0], "roi_end": [20, 30, 1]},
        {"_target_": "SaveImage", "output_dir": str(tmp_path / "saved"), "resample": False, "print_log": False},
    ]
    steps = [step | {"_target_": step["_target_"] + "d", "keys": "pred"} for step in steps] if keyed else steps
    options = {"method": "zero_filled", "postprocessing": {"_target_": "Compose", "transforms": steps}}
    run_config(ACS, "inference.json", input=scan, output_dir=tmp_path, **options)
    paths = tmp_path / "scan/image.nii.gz", tmp_path / "scan/postprocessed.nii.gz", *tmp_path.glob("saved/scan/*")
    image, *both = map(nibabel.load, paths)
    values, wanted = image.get_fdata(), image.slicer[2:20, 4:30]
    assert error(values.T, reconstruct(scan, method="zero_filled").image) < 1e-6
    assert len(both) == 2
    for done in both:
        assert (
            error(done.get_fdata().reshape(wanted.shape), 100 * (wanted.get_fdata() - values.min()) / np.ptp(values))
            < 1e-5
        )
        assert np.allclose(done.affine, wanted.affine)


def test_postprocessing_that_is_no_transform_or_fails_is_refused(scan):
    for steps, cause in (
        ("Flip", "must be a MONAI transform"),
        ({"_target_": "Flipd", "keys": "seg"}, "failed: .*seg"),
    ):
        with pytest.raises(SettingError, match=cause):
            reconstruct(scan, method="zero_filled", postprocessing=steps)


def test_fast_convolutions_can_be_left_out(scan):
    fast, plain = (build(ACS, "reconstructor", {"fast_convolutions": each}) for each in (True, "false"))
    assert [any("forward" in vars(part) for part in each.network.modules()) for each in (fast, plain)] == [True, False]
    assert error(fast(load_scan(scan)).image, plain(load_scan(scan)).image) < 1e-5


@pytest.mark.parametrize("bundle", ["acs", "deep_ir", "hyper_dpr", "pd_unet"])
def test_a_network_that_is_built_again_has_the_same_fingerprint(bundle):
    first, second = (resolved(build(bundle_root(bundle), "network_def", {})) for _ in range(2))
    assert first == second
