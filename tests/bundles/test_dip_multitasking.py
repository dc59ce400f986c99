"""Dynamic MRI, and the DIP multitasking bundle."""

import json

import ismrmrd
import nibabel
import numpy as np
import pytest
import torch

from dip_multitasking_bundle.fit import _batches, kspace_loss
from helpers import (
    DIP,
    describe,
    error,
    fft,
    full_kspace,
    ifft,
    mrd_header,
    read_nifti,
    read_scores,
    run_config,
    write_mrd,
)
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.core.lesions import Lesions
from hybrid_recon.mri.dynamic.eval_data import DynamicCases
from hybrid_recon.mri.dynamic.problem import FactorProblem
from hybrid_recon.mri.simulate.dynamic import dynamic_lines

FRAMES = 16
Y, X = np.indices((40, 32))
GAINS = 1 + (np.hypot(Y - 15, X - 19) < 5) * np.sin(np.linspace(0, 2.4, FRAMES))[:, None, None] ** 2
SERIES = ifft(full_kspace((40, 32), 4, snr=1e4)) * GAINS[:, None]
TRUTH = np.linalg.norm(SERIES, axis=1)[:, None]
LINES = dynamic_lines((40, 1), FRAMES, 3, np.random.default_rng(0)).numpy()
NOISE = np.random.default_rng(0).normal(0, 0.01, (len(LINES), 4, 32, 2)) @ [1, 1j]
READOUTS = (fft(SERIES)[LINES[:, 0], :, LINES[:, 1]] + NOISE).astype(np.complex64)


def dynamic(folder, readouts=READOUTS, axes=("readout", "coil", "kx"), **keys):
    return describe(folder, readouts, axes, kind="mri_dynamic", **{"lines": LINES, "frame_seconds": 2.5, **keys})


def tv(source, **options):
    return reconstruct(source, "dip_multitasking", method="admm_tv", **options)


def test_the_navigators_give_the_rank_and_the_basis(tmp_path):
    scan = load_scan(dynamic(tmp_path))
    assert (scan.summary()["rank"], scan.summary()["matrix"]) == (2, [32, 40, 1])
    curve = torch.from_numpy(GAINS[:, 15, 19]).to(torch.complex64)
    assert error(scan.basis.T @ (scan.basis.conj() @ curve), curve) < 0.02
    assert scan.operator.H(scan.data).shape == (2, 1, 40, 32)


def test_the_expanded_loss_is_the_kspace_loss(tmp_path):
    problem = FactorProblem.of(load_scan(dynamic(tmp_path)))
    u = (0.7 * problem.zero_filled).requires_grad_()
    direct = (problem.operator(u) - problem.data).abs().square().sum()
    gram, _ = problem.data_step(1.0)(u.detach(), torch.arange(32))
    expanded = kspace_loss(u, gram, problem.adjoint_data) + problem.data.abs().square().sum()
    assert expanded.item() == pytest.approx(direct.item(), rel=1e-3)
    assert error(*(torch.autograd.grad(loss, u)[0].resolve_conj() for loss in (expanded, direct))) < 1e-3


@pytest.mark.parametrize(("shape", "count"), [((12, 40, 48), 1), ((32, 64, 96), 10), ((51, 89, 256), 16)])
def test_an_epoch_of_batches_holds_each_plane_once(shape, count):
    batches = _batches(torch.empty(1, *shape), torch.Generator().manual_seed(0))
    assert sorted(torch.cat([next(batches) for _ in range(count)]).tolist()) == list(range(shape[2]))


@pytest.mark.slow
def test_the_fit_and_its_outputs(tmp_path):
    run_config(DIP, "inference.json", input=dynamic(tmp_path), output_dir=tmp_path, iterations=100)
    folder = tmp_path / "scan"
    image, factors = read_nifti(folder / "image.nii.gz"), np.load(folder / "factors.npz")
    zero_filled = reconstruct(tmp_path / "scan.yaml", "dip_multitasking", method="zero_filled").image
    assert error(image, TRUTH) < min(0.7 * error(zero_filled, TRUTH), 0.05)
    assert abs(image[:, 0, 13:18, 17:22].mean((1, 2)) / TRUTH[:, 0, 13:18, 17:22].mean((1, 2)) - 1).max() < 0.03
    assert error(abs(np.einsum("lt,lzyx->tzyx", factors["temporal"], factors["spatial"])), image) < 1e-5
    assert nibabel.load(folder / "image.nii.gz").header.get_zooms()[3] == factors["frame_times_s"][1] == 2.5
    assert json.loads((folder / "report.json").read_text())["frame_times_s"][-1] == 37.5
    assert all(text in (folder / "report.html").read_text("utf-8") for text in ("Enhancement curves", "Early peak"))


@pytest.mark.slow
def test_a_fit_that_gets_worse_stops_early(tmp_path):
    found = reconstruct(dynamic(tmp_path), "dip_multitasking", jitter=60, learning_rate=0.05, patience=20).diagnostics
    assert found["best_iteration"] + 20 == found["iterations"] < 400


@pytest.mark.parametrize("change", ["scaled", "transposed", "broken", "given basis", "given maps", "dense"])
def test_other_forms_of_the_scan_give_the_same_series(tmp_path, change):
    broken = np.concatenate([READOUTS, 0 * READOUTS[:, :1]], 1)
    broken[7, 1, 3] = np.nan
    dense = np.zeros(SERIES.shape, np.complex64)
    dense[LINES[:, 0], :, LINES[:, 1]] = READOUTS
    path = {
        "scaled": lambda: dynamic(tmp_path, READOUTS * 1e-6),
        "transposed": lambda: dynamic(tmp_path, READOUTS.T, ("kx", "coil", "readout"), lines=LINES.T.astype(float)),
        "broken": lambda: dynamic(tmp_path, broken),
        "given basis": lambda: dynamic(tmp_path, basis=np.stack([np.ones(FRAMES), GAINS[:, 15, 19]], 1)),
        "given maps": lambda: dynamic(tmp_path, sensitivities=SERIES[0]),
        "dense": lambda: describe(tmp_path, dense, ("frame", "coil", "ky", "kx")),
    }[change]()
    assert error(tv(path).image * (1e6 if change == "scaled" else 1), TRUTH) < 0.05


def test_a_slab_of_few_partitions(tmp_path):
    profile, lines = np.array([0.4, 1, 0.8]), dynamic_lines((40, 3), FRAMES, 3, np.random.default_rng(0)).numpy()
    readouts = fft(SERIES)[lines[:, 0], :, lines[:, 1]] * fft(profile, (0,))[lines[:, 2], None, None]
    result = reconstruct(dynamic(tmp_path, readouts, lines=lines), "dip_multitasking", iterations=5)
    assert error(result.image, TRUTH * profile[:, None, None]) < 0.1


@pytest.mark.slow
def test_ismrmrd_with_flagged_navigators_and_time_stamps(tmp_path):
    acquisitions = []
    for (frame, ky, _), samples in zip(LINES, READOUTS, strict=True):
        acquisition = ismrmrd.Acquisition.from_array(samples, acquisition_time_stamp=1200 * frame)
        acquisition.idx.repetition, acquisition.idx.kspace_encode_step_1 = frame, ky * (ky != 20)
        if ky == 20:
            acquisition.set_flag(ismrmrd.ACQ_IS_NAVIGATION_DATA)
        acquisitions.append(acquisition)
    result = tv(write_mrd(tmp_path, mrd_header((32, 40, 1)), acquisitions))
    assert result.frame_seconds == 3
    assert error(result.image, tv(dynamic(tmp_path)).image) < 1e-3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"lines": LINES[1:]}, "for each of 208 readouts"),
        ({"lines": LINES - 1}, "counted from 0"),
        ({"lines": LINES * [10**6, 1, 1]}, "frames allowed"),
        ({"lines": LINES * [1, 10**7, 1]}, "over the limit"),
        ({"image": {"shape": [32, 30]}}, "beyond the image.shape"),
        ({"rank": 17}, "only 16 temporal components"),
        ({"basis": np.ones((2, FRAMES))}, "independent"),
    ],
)
def test_bad_descriptions(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        load_scan(dynamic(tmp_path, **keys))


@pytest.mark.slow
def test_a_wrong_centre_fails_and_is_named(tmp_path):
    result = tv(dynamic(tmp_path, image={"shape": [32, 78]}))
    assert result.fidelity["verdict"] == "fail"
    assert any("from the declared centre" in warning for warning in result.warnings)


@pytest.mark.slow
def test_the_supervised_network_trains_and_is_evaluated(tmp_path):
    fewer = {"validate::dataset::count": 1}
    run_config(DIP, "train.yaml", output_dir=tmp_path, max_epochs=1, epoch_length=2, **fewer)
    assert torch.load(tmp_path / "model.pt", weights_only=True)["head.weight"].any()
    options = {
        "shape": [32, 40, 20],
        "frames": 24,
        "acceleration": 12,
        "methods": ["zero_filled", "supervised", "admm_tv"],
    }
    run_config(DIP, "evaluate.yaml", output_dir=tmp_path, **options)
    rows = read_scores(tmp_path)
    psnr = {name: np.mean([float(row["psnr"]) for row in rows if row["method"] == name]) for name in options["methods"]}
    assert psnr["supervised"] > psnr["zero_filled"] + 0.2
    assert psnr["admm_tv"] > psnr["zero_filled"] + 2


@pytest.mark.slow
def test_virtual_lesions_teach_the_fit_to_keep_real_ones():
    case = (cases := DynamicCases(None, shape=[20, 28, 12], frames=12, acceleration=6, coils=4, snr=10))[0]
    lesions = Lesions.scattered(case.truth.mean(0), case.voxel_mm, [20] * 4, 0.8, np.random.default_rng(0))
    twin, kept = cases.case(0, lesions), []
    fit_alone = {"iterations": 60, "jitter": 2, "methods::dip::final_stiffness": 100}
    for share in (0, 0.3):
        healthy, lesioned = (
            reconstruct(each.scan, "dip_multitasking", lesion_share=share, **fit_alone).image for each in (case, twin)
        )
        kept.append(np.mean(lesions.recovered(lesioned - healthy, twin.truth - case.truth)))
    assert kept[1] > kept[0] + 0.01


@pytest.mark.slow
def test_total_variation_in_the_fit_calms_a_small_scan():
    case = DynamicCases(None, shape=[20, 28, 12], frames=12, acceleration=6, coils=4, snr=10)[0]
    fit_alone = {"iterations": 60, "methods::dip::final_stiffness": 100}
    off, on = (
        reconstruct(case.scan, "dip_multitasking", **fit_alone, **weight).image - case.truth
        for weight in ({"methods::dip::fit_tv_weight": 0}, {})
    )
    assert on.diff(dim=1).norm() < 0.94 * off.diff(dim=1).norm()
