"""What users copied or stored with commit 0d89b43, on today's library. Every file here was made by that commit."""

import importlib
import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch

from dcnwpdc_bundle.example import write_example
from earlier_releases import copies_of, run_copies
from helpers import DEEP_IR, error, read_scores, run_config
from hybrid_recon import reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.compat.names import MOVED

HERE = Path(__file__).parent
TINY_DEEP_IR = {"network_def#widths": [4, 4], "network_def#iterations": 1, "shapes": [[32, 2]], "epoch_length": 2}


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    return copies_of("0d89b43", tmp_path_factory.mktemp("copies"))


@pytest.fixture(scope="module")
def images():
    with np.load(HERE / "images_0d89b43.npz") as stored:
        # That release left out the decay of fluorine-18 within the example's 40 s.
        decays = 40 * np.log(2) / 6586.2
        return dict(stored) | {"hyper_dpr": stored["hyper_dpr"] * decays / -np.expm1(-decays)}


@pytest.mark.slow
def test_copied_bundles_give_their_images_and_train(copies, images, mri_images, tmp_path):
    shutil.copytree(mri_images, tmp_path / "heads")
    done = run_copies(copies, tmp_path, images)
    assert done.stdout.count("val_psnr") == 2
    assert min(float(row["psnr"]) for row in read_scores(tmp_path / "run")) > 25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scan", "options"),
    [("deep_ir", lambda _: HERE / "low_dose" / "example.yaml", {"ensemble": 1}), ("dcnwpdc", write_example, {})],
)
def test_earlier_weights_give_their_image_in_todays_bundle(copies, images, tmp_path, name, scan, options):
    image = reconstruct(scan(tmp_path), name, weights=copies / name / "models" / "model.pt", **options).image.numpy()
    places = np.random.default_rng(0).integers(image.size, size=len(images[name]))
    assert error(image.ravel()[places], images[name]) < 5e-4


@pytest.mark.slow
def test_an_earlier_checkpoint_resumes(ct_volumes, tmp_path):
    before = torch.load(shutil.copy(HERE / "checkpoint.pt", tmp_path), weights_only=True)
    small = {"validate#dataset#cases#side": 32, "validate#dataset#cases#views": 40}
    run_config(DEEP_IR, "train.yaml", dataset_dir=ct_volumes, output_dir=tmp_path, max_epochs=2, **TINY_DEEP_IR | small)
    after = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    steps = [state["steps"] for _, state in sorted(after["optimizer"]["state"].items())]
    earlier = len(before["optimizer"]["state"])
    assert (after["epoch"], set(steps[:earlier]), set(steps[earlier:])) == (2, {4}, {2})


def test_an_earlier_result_is_replaced_in_its_own_folder(tmp_path):
    np.save(scan := tmp_path / "scan.npy", np.ones((32, 24), complex))
    (folder := tmp_path / "scan").mkdir()
    report = json.loads((HERE / "report.json").read_text()) | {"input": str(scan.resolve())}
    (folder / "report.json").write_text(json.dumps(report))
    main(["run", "acs", str(scan), "--method", "zero_filled", "--output_dir", str(tmp_path)])
    assert nibabel.load(folder / "image.nii.gz").shape == (24, 32, 1)
    assert json.loads((folder / "report.json").read_text()).keys() >= report.keys()


def test_every_earlier_module_leads_to_the_same_objects():
    for old, successors in MOVED.items():
        module = importlib.import_module(f"hybrid_recon.{old}")
        for new in successors.split()[:1]:
            present = importlib.import_module(f"hybrid_recon.{new}")
            assert all(getattr(module, name) is each for name, each in vars(present).items() if name[0] != "_"), old
    with pytest.raises(ImportError, match="nothing"):
        from hybrid_recon.scans import nothing  # noqa: F401
