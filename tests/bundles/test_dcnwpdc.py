"""The DCNwPDC bundle and its guides."""

import itertools

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from dcnwpdc_bundle.example import write_example
from dcnwpdc_bundle.network import Dcn
from dcnwpdc_bundle.training import start_refiner
from dcnwpdc_bundle.unet import GuidedUNet
from helpers import ACS, DCNWPDC, describe, error, fft, full_kspace, line_mask, read_nifti, read_scores, rss, run_config
from hybrid_recon import InputError, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.loss import log_mse
from hybrid_recon.mri.guided.alignment import align_guide
from hybrid_recon.mri.guided.registration import register
from hybrid_recon.mri.guided.train_data import GuidedStrips
from hybrid_recon.mri.simulate.abdomen import Abdomen
from hybrid_recon.nn.weights import save_weights

FULL = full_kspace((96, 80), 1)
TRUTH = rss(FULL)[None].astype(np.float32)
GUIDE = np.sqrt(TRUTH)
GRID = ImageGrid.centred((80, 96, 1))


def scan(folder, **keys):
    return describe(folder, FULL * line_mask((96, 80), 4, 12, "random_1d"), **keys)


def guided(source, **options):
    return reconstruct(source, "dcnwpdc", register=False, **options)


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pairs")
    for seed, split in enumerate(("train", "val", "test")):
        (folder / split).mkdir()
        t2 = head_phantom((128, 128), np.random.default_rng(seed))[None].numpy()
        for name, image in {"sub-01_T2w": t2, "sub-01_T1w": (1.1 - t2) * np.minimum(t2 * 4, 1)}.items():
            write_nifti(folder / split / f"{name}.nii.gz", image, np.eye(4))
    return folder


@pytest.mark.slow
def test_the_example_is_registered_and_beats_tv(tmp_path):
    path = write_example(tmp_path)
    truth, result = read_nifti(tmp_path / "truth.nii.gz"), reconstruct(path, "dcnwpdc")
    assert result.diagnostics["guide_shift_mm"] == pytest.approx(5**0.5, abs=0.3)
    assert not result.warnings
    assert error(result.image, truth) < 0.8 * error(reconstruct(path, "dcnwpdc", method="tv").image, truth)


def test_a_missing_guide_points_to_acs(tmp_path):
    with pytest.raises(InputError, match=r"--guide.*use the bundle acs"):
        reconstruct(scan(tmp_path), "dcnwpdc")
    assert reconstruct(scan(tmp_path), "dcnwpdc", method="zero_filled").image.shape == TRUTH.shape


@pytest.mark.parametrize("form", ["turned NIfTI", "far NIfTI", "scan", "DICOM"])
@pytest.mark.slow
def test_every_form_of_guide_gives_the_same_image(tmp_path, form):
    expected, guide = guided(scan(tmp_path, guide=GUIDE)).image, tmp_path / "guide.nii.gz"
    if form == "turned NIfTI":
        steps = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
        affine = ImageGrid.placed((96, 80, 1), steps, np.array([47.5, 39.5, 0]), np.zeros(3)).affine
        write_nifti(guide, 1e6 * GUIDE[:, :, ::-1].swapaxes(1, 2), affine)
    elif form == "far NIfTI":
        write_nifti(guide, GUIDE, GRID.moved((5, 200, -900)).affine)
    else:
        guide = describe(tmp_path, fft(GUIDE).astype(np.complex64), name="t1")
    if form == "DICOM":
        main(["run", "acs", str(guide), "--output_dir", str(tmp_path), "--output_format", "dicom"])
        guide = tmp_path / "t1" / "dicom"
    assert error(guided(scan(tmp_path), guide=guide).image, expected) < 2e-3
    assert error(expected, TRUTH) < 0.6 * error(guided(scan(tmp_path), method="zero_filled").image, TRUTH)


@pytest.mark.parametrize(("guide", "cause"), [(0 * GUIDE, "empty or uniform"), (GUIDE[:, :50], "a bare image must be")])
def test_bad_guides(tmp_path, guide, cause):
    with pytest.raises(InputError, match=f"scan-guide.npy: .*{cause}"):
        guided(scan(tmp_path, guide=guide))


def test_several_coils_and_an_odd_matrix(tmp_path):
    full = full_kspace((75, 67), 4)
    path = describe(tmp_path, full * line_mask((75, 67), 4, 10, "random_1d"), guide=np.sqrt(rss(full)))
    result = guided(path)
    assert error(result.image[0], rss(full)) < 0.4 * error(result.plain[0], rss(full))


@pytest.mark.slow
def test_a_guide_of_two_slices_is_not_slid_off_the_scan():
    image = rss(full_kspace((32, 32), 4)).astype(np.float32)
    grid, guide = ImageGrid.centred((32, 32, 2)), np.roll(np.sqrt(image), 2, 1) * np.float32([[[1]], [[2]]])
    aligned = align_guide(guide, grid.affine, np.stack([image] * 2), grid, True)
    assert aligned.diagnostics["guide_shift_mm"] == pytest.approx(2, abs=0.3)
    assert not aligned.warnings


@pytest.mark.slow
def test_registration_in_3d_and_a_guide_of_someone_else():
    grid, times = ImageGrid.centred((76, 56, 42), (5, 5, 5)).moved((20, -40, 300)), np.array([0.0, 90])
    own, other = (Abdomen.random((42, 56, 76), times, np.random.default_rng(seed), 0) for seed in range(2))
    image, guide, motion = own.frame(1).numpy(), own.frame(0).numpy(), np.eye(4)
    motion[:3, :3] = Rotation.from_rotvec([2, -1, 3], degrees=True).as_matrix()
    motion[:3, 3] = np.array([20, -40, 300]) - motion[:3, :3] @ [20, -40, 300] + [6, -4, 5]
    found = register(image, grid, guide, motion @ grid.affine)
    assert (found.shift_mm, found.turn_deg) == pytest.approx((77**0.5, 14**0.5), abs=0.7)
    assert abs((found.matrix - motion) @ [90, 10, 350, 1]).max() < 1.5
    matches = [
        align_guide(v, grid.affine, image, grid, False).diagnostics["guide_match"]
        for v in (guide, other.frame(0).numpy())
    ]
    assert matches[0] > 2 * matches[1]


@pytest.mark.parametrize(
    "options",
    [
        {"kspace_cnn": True},
        {"memory": 1, "weighted_sum": False, "kspace_cnn": False},
        {"connection": "cat", "memory": 2, "kspace_cnn": True, "kspace_guide": False},
        {"connection": "res", "weighted_sum": False, "kspace_cnn": True},
        {"connection": "relu_conv_cat", "memory": 5, "kspace_cnn": False},
        {"connection": "sequential", "memory": 4, "kspace_cnn": True},
        None,
    ],
)
@pytest.mark.slow
def test_every_variant_of_table_1_learns_with_all_its_weights(pairs, options):
    torch.manual_seed(0)
    problem, target = next(iter(GuidedStrips(pairs, Calibration(map_sets=1), coils=[1], strip_pixels=3000)))
    paper = {"subnets": 3, "refinements": 0, "weighted_sum": True}
    network = GuidedUNet(8) if options is None else Dcn(8, **paper | options)
    optimizer, losses = torch.optim.Adam(network.parameters(), 3e-3), []
    for _ in range(6):
        optimizer.zero_grad()
        (loss := log_mse(network.reconstruct(problem), target)).backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]
    assert all(parameter.grad.any() for parameter in network.parameters())


@pytest.mark.slow
def test_a_baseline_trains_and_lesions_come_from_the_query_alone(pairs, tmp_path):
    run_config(
        DCNWPDC, "train.yaml", dataset_dir=pairs, output_dir=tmp_path, model="d5c5", max_epochs=1, epoch_length=2
    )
    options = {"methods": ["dcnwpdc"], "accelerations": 4, "d5c5_weights": tmp_path / "model.pt", "lesion_mm": [5, 6]}
    run_config(DCNWPDC, "evaluate.yaml", dataset_dir=pairs, output_dir=tmp_path, **options)
    psnr = {row["method"]: float(row["psnr"]) for row in read_scores(tmp_path)}
    assert psnr["dcnwpdc"] > psnr["d5c5"] + 3
    rows = [row for row in read_scores(tmp_path, "lesions.csv") if row["method"] == "dcnwpdc"]
    kept, invented = (
        np.mean([float(row["recovered_percent"]) for row in rows if row["lesion_in"] == where])
        for where in ("the truth", "the guide alone")
    )
    assert kept > 70
    assert abs(invented) < 15


def test_errors_within_lesions_count_for_more(pairs):
    samples = itertools.islice(GuidedStrips(pairs, Calibration(map_sets=1), coils=[1], lesion_weight=4), 20)
    target = max((target for _, target in samples), key=lambda each: float(each.weights.max()))
    assert (float(target.weights.min()), float(target.weights.max())) == pytest.approx((1, 5), abs=0.1)
    places = [target.weights.flatten().argmin(), target.weights.flatten().argmax()]
    spoiled = [target.images.flatten().index_add(0, at[None], torch.tensor([500 + 0j])) for at in places]
    outside, inside = (log_mse(image.view_as(target.images), target) for image in spoiled)
    assert float((inside - outside).exp()) == pytest.approx(5, rel=0.05)


def test_the_stream_has_coarse_scans_and_useless_guides(pairs):
    def drawn(**shares):
        stream = GuidedStrips(pairs, Calibration(map_sets=1), coils=[1], seed=1, **shares)
        samples = [
            (problem.guide.flatten(), target.abs().flatten()) for problem, target in itertools.islice(stream, 24)
        ]
        edges = [torch.stack(pair).diff().abs() for pair in samples]
        likeness = [float(torch.corrcoef(pair)[0, 1].nan_to_num()) for pair in edges]
        return np.median([len(guide) for guide, _ in samples]), np.median(likeness)

    (pixels, likeness), coarse, useless = drawn(), drawn(coarse_share=1), drawn(useless_share=1)
    assert coarse[0] < 0.7 * pixels
    assert coarse[1] > 0.6 * likeness
    assert useless[1] < 0.6 * likeness
    assert drawn(lone_share=1)[1] < 0.1


@pytest.mark.slow
def test_the_refiner_gains_on_the_cascade_with_a_good_guide_and_a_useless_one(tmp_path):
    state = torch.load(DCNWPDC / "models" / "model.pt", weights_only=True)
    torch.save({key: state[key] for key in state.keys() - Dcn().added_weights()}, cascade := tmp_path / "cascade.pt")
    full = full_kspace((96, 80), 8)
    truth, kspace = rss(full), full * line_mask((96, 80), 6, 10, "random_1d")
    errors = {}
    for name, guide in {"own": np.sqrt(truth), "useless": np.roll(truth[::-1], 9, 1)}.items():
        path = describe(tmp_path, kspace, name=name, guide=guide)
        errors[name], errors[name, "cascade"] = (
            error(guided(path, weights=w).image[0], truth) for w in (None, cascade)
        )
    unguided = error(reconstruct(path, "acs").image[0], truth)
    assert errors["own"] < min(errors["own", "cascade"], 0.95 * unguided)
    assert errors["useless"] < 0.85 * errors["useless", "cascade"]


def learners(pairs, network):
    """The parts of the network that a step of training reaches."""
    problem, target = next(iter(GuidedStrips(pairs, Calibration(map_sets=1), coils=[1], strip_pixels=2000)))
    log_mse(network.reconstruct(problem), target).backward()
    return {name.split(".")[0] for name, each in network.named_parameters() if each.grad is not None}


@pytest.mark.parametrize(
    ("option", "weight"), [("kspace_cnn", "kspace_cnns.1.layers.4.weight"), ("weighted_sum", "shares")]
)
def test_an_outer_part_runs_only_if_it_is_asked_for_or_was_trained(pairs, option, weight):
    torch.nn.init.normal_((trained := Dcn(8, subnets=2)).get_parameter(weight), std=0.01)
    networks, part = (Dcn(8, subnets=2), Dcn(8, subnets=2, **{option: True}), trained), {weight.split(".")[0]}
    assert [learners(pairs, each) & {"kspace_cnns", "shares"} for each in networks] == [set(), part, part]


def test_from_acs_weights_the_refiner_starts_useful_and_learns_alone(pairs, tmp_path):
    network, errors = Dcn(), []
    for start in (None, ACS / "models" / "model.pt"):
        start_refiner(network, start)
        save_weights(network, weights := tmp_path / "start.pt")
        errors.append(error(guided(scan(tmp_path, guide=GUIDE), weights=weights).image, TRUTH))
    assert errors[1] < 0.8 * errors[0]
    assert learners(pairs, network) == {"refiner"}
    acs = torch.load(ACS / "models" / "model.pt", weights_only=True)
    torch.save({"format": 1, "network": acs}, tmp_path / "checkpoint.pt")
    start_refiner(other := Dcn(8), tmp_path / "checkpoint.pt")
    torch.testing.assert_close(other.refiner.state_dict(), network.refiner.state_dict())
    with pytest.raises(InputError, match=r"start.pt: cannot be read as the weights of ACS"):
        start_refiner(network, weights)
    with pytest.raises(InputError, match="no refiner"):
        start_refiner(Dcn(8, refinements=0), weights)


@pytest.mark.slow
def test_a_run_of_the_cascade_alone_resumes_as_such(pairs, tmp_path):
    small = {"network_def#width": 8, "network_def#subnets": 2, "epoch_length": 1, "train#dataset#strip_pixels": 2000}
    small |= {"dataset_dir": pairs, "output_dir": tmp_path, "validate#dataset#cases#phases": 0}
    run_config(DCNWPDC, "train.yaml", max_epochs=1, **small, **{"network_def#refinements": 0})
    run_config(DCNWPDC, "train.yaml", max_epochs=2, **small)
    checkpoint = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    assert {state["steps"] for state in checkpoint["optimizer"]["state"].values()} == {2}
    assert not any(each.any() for name, each in checkpoint["network"].items() if "refiner" in name)


def test_a_narrow_cascade_has_the_same_gradients_in_bfloat16():
    torch.manual_seed(0)
    layer, maps = Dcn(32, refinements=0).image_cnns[1].layers[1], torch.randn(2, 1, 32, 12, 80)
    own, peer = (each.contiguous(memory_format=torch.channels_last) for each in maps)
    gradients = []
    for rounded in (False, *[True] * 5):
        with torch.autocast("cpu", torch.bfloat16, enabled=rounded):
            output = layer(own, [peer]).float()
        gradients.append(torch.autograd.grad(output.square().sum(), layer.conv.weight)[0])
    with torch.no_grad():
        assert error(output, layer(own, [peer])) < 0.02
    assert all(error(each, gradients[0]) < 0.02 for each in gradients[1:])
