"""`train.yaml` and `evaluate.yaml`."""

import csv
import errno
import itertools
import subprocess
import sys
from functools import partial
from pathlib import Path

import monai.bundle
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from acs_bundle.learned_baselines import MoDL, VarNet
from acs_bundle.loss import log_mse
from acs_bundle.network import AcsNetwork
from helpers import ACS, TWO_PROCESSES, describe, error, full_kspace, line_mask
from hybrid_recon import HybridReconError
from hybrid_recon.engine.optimizer import Muon
from hybrid_recon.errors import exit_on_error
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.train_data import TrainingPatches


def run(config, **overrides):
    monai.bundle.run(config_file=str(ACS / "configs" / config), **overrides)


def train(dataset, folder, **overrides):
    run("train.yaml", dataset_dir=dataset, output_dir=folder, **{"max_epochs": 1, "epoch_length": 2, **overrides})
    return torch.load(folder / "checkpoint.pt", weights_only=True)


def logged(folder, tag):
    return {event.step: event.value for event in EventAccumulator(str(folder)).Reload().Scalars(tag)}


def scores(folder):
    with (folder / "metrics.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_training_logs_and_resumes(mri_images, tmp_path):
    first = train(mri_images, tmp_path)
    with pytest.raises(HybridReconError, match="this run is finished"):
        train(mri_images, tmp_path)
    second = train(mri_images, tmp_path, max_epochs=3)
    assert (first["epoch"], second["epoch"]) == (1, 3)
    assert second["optimizer"]["state"][0]["steps"] == 6
    assert [*logged(tmp_path, "Loss")] == [1, 2, 3, 4, 5, 6]
    psnr = logged(tmp_path, "val_psnr")
    assert second["best"] == pytest.approx(max(psnr[1], psnr[3]))
    best = (second if second["best"] > first["best"] else first)["network"]
    weights = torch.load(tmp_path / "model.pt", weights_only=True)
    assert all(torch.equal(weights[name], tensor) for name, tensor in best.items())


@pytest.mark.parametrize("make", [partial(AcsNetwork, (16, 16, 16), passes=3), partial(MoDL, 16), partial(VarNet, 2)])
@pytest.mark.slow
def test_each_network_learns(mri_images, make):
    torch.manual_seed(0)
    problem, target = next(iter(TrainingPatches(mri_images, Calibration(), coils=[4], accelerations=[4], snr=[20])))
    network, losses = make(), []
    optimizer = Muon(network.parameters(), lr=0.01)
    for _ in range(30):
        optimizer.zero_grad()
        loss = log_mse(network.reconstruct(problem), target)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.1


@pytest.mark.slow
def test_training_stops_when_its_time_is_up(mri_images, tmp_path):
    assert train(mri_images, tmp_path, max_epochs=50, max_minutes=0.001, epoch_length=6)["epoch"] < 5
    assert (tmp_path / "model.pt").exists()


@pytest.mark.slow
def test_a_disk_that_is_full_at_the_first_checkpoint_does_not_block_the_next_try(mri_images, tmp_path, monkeypatch):
    def no_room(path, content, write=Path.write_bytes):
        write(path, content[:10])
        if path.name.endswith("checkpoint.pt"):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", no_room)
        with pytest.raises(SystemExit, match=r"/checkpoint\.pt: No space left"), exit_on_error():
            train(mri_images, tmp_path, epoch_length=1)
    assert not list(tmp_path.glob("*.pt"))


def test_training_never_overwrites_weights_that_it_cannot_resume(mri_images, tmp_path):
    (tmp_path / "model.pt").write_text("mine")
    with pytest.raises(HybridReconError, match="would be overwritten"):
        train(mri_images, tmp_path)
    assert (tmp_path / "model.pt").read_text() == "mine"


@pytest.mark.slow
def test_two_processes_train_the_same_weights_on_their_own_samples(mri_images, tmp_path):
    program = f"""
import os, pathlib, monai.bundle, torch
workflow = monai.bundle.create_workflow(
    config_file={str(ACS / "configs" / "train.yaml")!r}, workflow_type="train", max_epochs=1, epoch_length=2,
    dataset_dir=pathlib.Path({str(mri_images)!r}), output_dir=pathlib.Path("run"),
)
workflow.run()
trainer = workflow.parser.ref_resolver.resolved_content["train::trainer"]
torch.save((trainer.network.state_dict(), trainer.state.output["loss"]), os.environ["RANK"] + ".pt")
"""
    (tmp_path / "train.py").write_text(program)
    done = subprocess.run([sys.executable, *TWO_PROCESSES, "train.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(logged(tmp_path / "run", "Loss")) == 2
    (first, first_loss), (second, second_loss) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert first_loss != second_loss
    assert first["module.network.up_to_full.1.weight"].any()
    assert all(torch.equal(tensor, second[name]) for name, tensor in first.items())


@pytest.mark.slow
def test_fully_sampled_scans_train_and_evaluate_and_undersampled_ones_do_not(tmp_path):
    describe(tmp_path, full_kspace())
    shipped = ACS / "models" / "model.pt"
    assert train(tmp_path, tmp_path / "run", weights=shipped)["best"] > 25
    run("evaluate.yaml", dataset_dir=tmp_path, output_dir=tmp_path / "eval", accelerations=1, methods="zero_filled")
    assert float(scores(tmp_path / "eval")[0]["nrmse"]) < 1e-3
    describe(tmp_path, full_kspace() * line_mask())
    with pytest.raises(HybridReconError, match=r"scan\.yaml: is undersampled"):
        train(tmp_path, tmp_path / "other")


def test_a_dataset_is_required(tmp_path):
    for config in ("train.yaml", "evaluate.yaml"):
        with pytest.raises(HybridReconError, match="--dataset_dir is needed"):
            run(config, output_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_learned_baselines_train_and_are_compared(mri_images, tmp_path):
    for model in ("modl", "varnet"):
        train(mri_images, tmp_path / model, model=model)
    weights = {f"{model}_weights": tmp_path / model / "model.pt" for model in ("modl", "varnet")}
    run("evaluate.yaml", dataset_dir=mri_images, output_dir=tmp_path, accelerations=[2, 3], **weights)
    rows = scores(tmp_path)
    assert len(rows) == 2 * 2 * 8
    psnr = {
        name: np.mean([float(r["psnr"]) for r in rows if r["method"] == name]) for name in {r["method"] for r in rows}
    }
    assert psnr["acs"] > max(psnr["modl"], psnr["varnet"], psnr["zero_filled"] + 3)
    assert psnr["modl"] != psnr["varnet"]
    assert "| random_1d 3× | varnet |" in (tmp_path / "summary.md").read_text("utf-8")
    assert (tmp_path / "boxplots.png").read_bytes().startswith(b"\x89PNG")


def test_a_patchs_target_explains_its_data(mri_images):
    stream = TrainingPatches(
        mri_images,
        Calibration(),
        snr=[300],
        masks=["random_1d", "uniform_2d"],
        patch_pixels=1024,
        pool_size=1,
        patches_per_slice=1,
    )
    errors = [error(problem.operator(target), problem.kspace) for problem, target in itertools.islice(stream, 20)]
    assert np.median(errors) < 0.12  # The maps' own error; a misplaced target gives about 1.


def test_the_optimiser_fits_a_convolution():
    torch.manual_seed(0)
    teacher, student = (torch.nn.Conv2d(3, 4, 3) for _ in range(2))
    x = torch.randn(2, 3, 12, 12)
    optimizer = Muon(student.parameters(), lr=0.05, weight_decay=0)
    for step in range(200):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 200)
        optimizer.zero_grad()
        (student(x) - teacher(x).detach()).square().mean().backward()
        optimizer.step()
    assert error(student(x).detach(), teacher(x).detach()) < 0.02
