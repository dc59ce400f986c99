"""The PD-UNet bundle: its networks, its shipped weights, and its three configs."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import DATA, PD_UNET, error, needs_data, read_nifti, read_scores, run_config
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.core.slices import Slice
from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
from hybrid_recon.ct.sparse_view.eval_data import CtCases
from hybrid_recon.ct.sparse_view.problem import XrayViews
from hybrid_recon.ct.sparse_view.train_data import CtStream
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.optimizer import Muon
from hybrid_recon.engine.slicewise.eval_data import ValidationSlices
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri.radial.eval_data import RadialCases
from hybrid_recon.mri.radial.train_data import RadialStream
from hybrid_recon.nn.weights import load_weights, save_weights
from pd_unet_bundle.blocks import ConvBlock
from pd_unet_bundle.loss import log_error
from pd_unet_bundle.network import PdUnet
from pd_unet_bundle.paper import PaperPdUnet, PrimalDualNetwork, ReconstructionUnet, SinogramUnet
from subjects import SUBJECTS
from xray_helpers import CONE, FAN, PARALLEL, describe_ct, exact_sinogram, voxelised

STREAMS = {"ct": CtStream, "mri_radial": RadialStream}


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """A folder for each modality."""
    folders = {name: tmp_path_factory.mktemp(name) for name in STREAMS}
    for seed in range(2):
        rng = np.random.default_rng(seed)
        write_nifti(folders["ct"] / f"{seed}.nii.gz", 1000 * ct_head_phantom(192, rng)[None] - 1000, np.eye(4))
        write_nifti(folders["mri_radial"] / f"{seed}.nii.gz", head_phantom((128, 112), rng)[None], np.eye(4))
    return folders


@pytest.mark.parametrize(("network", "count"), [(PaperPdUnet, 3_625_764), (PrimalDualNetwork, 253_320)])
def test_the_papers_sizes(network, count):
    assert sum(parameter.numel() for parameter in network().parameters()) == count


@pytest.mark.parametrize("fold", [1, 4])
def test_a_dual_block_is_circular_in_angle(fold):
    block, x = ConvBlock(3, 2, 8, gain=1.0, wrap=True, fold=fold), torch.randn(2, 3, 5, 18)
    assert torch.allclose(block(x.roll(2, 2)), block(x).roll(2, 2), atol=1e-6)


def test_the_papers_network_starts_as_fbp():
    problem = Slice(XrayViews(FAN), torch.from_numpy(exact_sinogram(FAN)), None).normalised()
    image = PaperPdUnet(widths=(4, 8)).reconstruct(problem).detach()
    assert error(image, problem.views.fbp(problem.sinogram)) < 1e-6


@pytest.mark.parametrize("modality", STREAMS)
@pytest.mark.parametrize(
    ("network", "sizes"),
    [
        (PdUnet, {"iterations": 2, "widths": (16, 16)}),
        (PaperPdUnet, {"widths": (8, 16)}),
        (PrimalDualNetwork, {"iterations": 2}),
        (ReconstructionUnet, {"widths": (8, 16)}),
        (SinogramUnet, {"widths": (8, 16)}),
    ],
)
@pytest.mark.slow
def test_each_network_learns(images, modality, network, sizes):
    torch.manual_seed(0)
    options = {"coils": [2]} if modality == "mri_radial" else {}
    problem, target = next(iter(STREAMS[modality](images[modality], sides=[40], views=[30], **options)))
    model, losses = network(1 + target.is_complex(), **sizes), []
    optimizer = Muon(model.parameters(), lr=0.01)
    for _ in range(25):
        optimizer.zero_grad()
        loss = log_error(model.reconstruct(problem), target)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.01


@pytest.mark.parametrize("modality", STREAMS)
@pytest.mark.slow
def test_a_samples_target_explains_its_data(images, modality):
    samples = itertools.islice(STREAMS[modality](images[modality], sides=[64]), 8)
    assert np.median([error(problem.views.operator(target), problem.sinogram) for problem, target in samples]) < 0.05


@pytest.mark.parametrize(("modality", "make"), [("ct", CtCases), ("mri_radial", RadialCases)])
@pytest.mark.slow
def test_validation_targets_are_on_their_problems_scale(images, modality, make):
    problem, target = ValidationSlices(make(images[modality], side=96, sparsities=1))[0]
    inside = target > 0.3
    assert float((problem.start.abs()[inside] / target[inside] - 1).median().abs()) < 0.01


@pytest.mark.parametrize("geometry", [replace(PARALLEL, column_offset_mm=2.3), FAN], ids=["parallel", "fan"])
def test_interpolated_views_lie_between_their_neighbours(geometry):
    sparse = geometry.subset(slice(0, None, 12))
    dense = Slice(XrayViews(sparse), torch.from_numpy(exact_sinogram(sparse)), None).upsampled()
    assert dense.views.angles_deg == pytest.approx(geometry.angles_deg[::4])
    assert error(dense.sinogram[-2:], exact_sinogram(geometry)[::4][-2:]) < 0.04


@pytest.mark.slow
def test_the_example_runs_and_is_right_in_hounsfield_units(tmp_path, capsys):
    run_config(PD_UNET, "inference.json", output_dir=tmp_path / "out")
    main(["simulate", "pd_unet", str(tmp_path / "scan")])
    image, truth = (read_nifti(tmp_path / name) for name in ("out/example/image.nii.gz", "scan/truth.nii.gz"))
    plain = reconstruct(capsys.readouterr().out.splitlines()[-1], "pd_unet", method="bilinear_fbp").image.numpy()
    assert np.std(image - truth) < 0.3 * np.std(plain - truth)
    assert abs((image - truth)[np.abs(truth - 35) < 1].mean()) < 3
    record = json.loads((tmp_path / "out" / "example" / "report.json").read_text())
    assert (record["scan"]["sparsity"], record["settings"]["weights"], record["warnings"]) == (8, "model.pt", [])


@pytest.mark.parametrize(
    ("modality", "make", "options"),
    [
        ("ct", CtCases, {"beam": "fan", "sparsities": 12}),
        ("ct", CtCases, {"beam": "parallel", "sparsities": 6, "photons": 1e5}),
        ("mri_radial", RadialCases, {"angles": "golden", "coils": 4, "sparsities": 10}),
        ("mri_radial", RadialCases, {"angles": "uniform", "coils": 1, "sparsities": 8}),
    ],
)
@pytest.mark.slow
def test_the_shipped_weights_beat_tv_and_consistency_fits_the_data(images, modality, make, options):
    case = make(images[modality], side=96, **options)[0]
    methods = ("bilinear_fbp", "tv", "pd_unet", "pd_unet_consistent")
    results = [reconstruct(case.scan, "pd_unet", method=method, tv_iterations=100) for method in methods]
    bilinear, tv, network, _ = (case.metrics(result.image[0])["psnr"] for result in results)
    assert bilinear < tv < network
    assert results[3].diagnostics["relative_residual"] < results[2].diagnostics["relative_residual"]


@pytest.mark.parametrize("method", ["tv", "pd_unet"])
@pytest.mark.slow
def test_a_sparse_cone_beam(tmp_path, method):
    geometry = CONE.subset(slice(0, None, 24))
    result = reconstruct(describe_ct(tmp_path, geometry), "pd_unet", method=method, tv_iterations=40)
    assert error(result.image, voxelised(geometry)) < 0.5 * error(result.plain, voxelised(geometry))
    assert any("cone beam" in warning for warning in result.warnings) == (method == "pd_unet")


@pytest.mark.slow
def test_keep_every_and_the_warning_beyond_training(tmp_path):
    kept = reconstruct(describe_ct(tmp_path, FAN), "pd_unet", keep_every=75)
    sparse = reconstruct(describe_ct(tmp_path, FAN.subset(slice(0, None, 75))), "pd_unet")
    assert error(kept.image, sparse.image) < 1e-5
    assert "sparsity of 18 is beyond the 16" in kept.warnings[-1]
    assert not reconstruct(describe_ct(tmp_path, FAN), "pd_unet", keep_every=75, method="fbp").warnings


def test_weights_of_the_other_modality_are_refused(tmp_path):
    with pytest.raises(InputError, match="do not fit"):
        reconstruct(describe_ct(tmp_path, FAN), "pd_unet", weights=PD_UNET / "models" / "model_radial.pt")


@needs_data
@pytest.mark.slow
def test_the_measured_tooth_from_every_eighth_view():
    scan = load_scan(DATA / "measured" / "tooth.h5")
    reference, result = reconstruct(scan, "pd_unet", method="fbp").image, reconstruct(scan, "pd_unet", keep_every=8)
    tooth = np.s_[:, 160:480, 160:480]
    assert error(result.image[tooth], reference[tooth]) < 0.3 * error(result.plain[tooth], reference[tooth])


@pytest.mark.parametrize(("modality", "model"), [("ct", "primal_dual"), ("mri_radial", "reconstruction_unet")])
@pytest.mark.slow
def test_a_baseline_trains_and_is_compared(images, tmp_path, modality, model):
    small = {f"modalities::{modality}::stream::sides": [48], f"modalities::{modality}::cases::side": 48}
    common = {"dataset_dir": images[modality], "modality": modality, "output_dir": tmp_path}
    run_config(PD_UNET, "train.yaml", model=model, max_epochs=1, epoch_length=2, **common, **small)
    weights = {f"{model}_weights": tmp_path / "model.pt"}
    run_config(
        PD_UNET, "evaluate.yaml", side=64, sparsities=8, methods=["fbp", "pd_unet"], needle=False, **common, **weights
    )
    psnr = {row["method"]: float(row["psnr"]) for row in read_scores(tmp_path)}
    assert list(psnr) == [model, "fbp", "pd_unet"]
    assert psnr["pd_unet"] > max(psnr[model], psnr["fbp"]) + 3


@pytest.mark.slow
def test_the_tables_with_regions_and_the_needle(images, tmp_path):
    labels = np.zeros((1, 192, 192))
    labels[0, 60:100, 110:140], labels[0, :20, :20] = 1, 2
    write_nifti(tmp_path / "1.nii.gz", labels, np.eye(4))
    options = {"side": 96, "sparsities": [4, 8], "methods": ["fbp", "pd_unet"], "label_names": {1: "bleed"}}
    run_config(
        PD_UNET, "evaluate.yaml", dataset_dir=images["ct"], labels_dir=tmp_path, output_dir=tmp_path / "eval", **options
    )
    rows = [row for row in read_scores(tmp_path / "eval") if row["sparsity"] == "8.0" and row["case"] == "1.nii.gz:0"]
    rmse = {(row["region"], row["method"]): float(row["rmse_hu"]) for row in rows}
    case = CtCases(images["ct"], side=96, sparsities=8)[1]
    difference = reconstruct(case.scan, "pd_unet", method="fbp", window="hann").image[0] - case.truth
    assert rmse["bleed", "fbp"] == pytest.approx(float(difference[30:50, 55:70].square().mean().sqrt()), rel=1e-3)
    assert rmse["label 2", "pd_unet"] < rmse["whole", "pd_unet"] < rmse["needle", "pd_unet"] < rmse["needle", "fbp"]
    table = (tmp_path / "eval" / "summary.md").read_text("utf-8")
    assert all(text in table for text in ("| needle 8× | fbp |", "p, RMSE (HU)", "of 1 to 2 slices", "Mann-Whitney"))


def test_mri_images_are_not_taken_for_ct(images, tmp_path):
    with pytest.raises(InputError, match="not a CT image in HU"):
        run_config(PD_UNET, "evaluate.yaml", dataset_dir=images["mri_radial"], output_dir=tmp_path)


def test_a_lower_strength_fits_the_data_more_closely(tmp_path):
    path, _ = SUBJECTS["pd_unet"].write(tmp_path)
    misfits = [reconstruct(path, "pd_unet", strength=each).diagnostics["relative_residual"] for each in (1, 0.5, 0)]
    assert all(stronger > 1.05 * weaker for stronger, weaker in itertools.pairwise(misfits))


def test_the_noise_margin_travels_with_the_weights_and_quietens_the_image(ct_volumes, tmp_path):
    shipped = bundle_root("pd_unet") / "models" / "model.pt"
    save_weights(load_weights(PdUnet(noise_margin=0), shipped), plain := tmp_path / "plain.pt")
    (state := torch.load(shipped, weights_only=True)).pop("noise_margin")
    torch.save(state, earlier := tmp_path / "earlier.pt")
    case = CtCases(ct_volumes, "test", side=96, sparsities=4, needle=False, photons=3000)[0]
    images = [reconstruct(case.scan, "pd_unet", weights=weights).image[0] for weights in (shipped, plain, earlier)]
    assert torch.equal(images[1], images[2])
    assert error(images[0], case.truth) < 0.98 * error(images[1], case.truth)
