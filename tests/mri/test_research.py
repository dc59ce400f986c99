"""A researcher's loop: masks for any raw file, fastMRI's folders and scores, and training in bounded memory."""

import h5py
import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity

from helpers import ACS, describe, fft, read_scores, run_config
from hybrid_recon import InputError, reconstruct
from hybrid_recon.formats.dataset import dataset_files
from hybrid_recon.mri import Calibration, TrainingPatches, sampling_mask
from hybrid_recon.mri.cartesian import shelf
from hybrid_recon.mri.cartesian.volume_scores import fastmri_scores
from hybrid_recon.training import one_at_a_time
from mri_helpers import GOLDEN, coil_images, radial, spokes

KSPACE, PLAIN = fft(coil_images()), {"method": "zero_filled"}


@pytest.fixture
def fastmri(tmp_path):
    for split in ("train", "val", "test"):
        (folder := tmp_path / "set" / f"multicoil_{split}").mkdir(parents=True)
        with h5py.File(folder / f"{split}.h5", "w") as file:
            file["kspace"] = np.stack([KSPACE, 0.8 * KSPACE]).astype(np.complex64)
    return tmp_path / "set"


def test_a_mask_by_name_or_by_array_gives_the_scan_that_was_made_so(tmp_path):
    mask = sampling_mask((48, 48), "uniform_1d", 3, np.random.default_rng(0), centre=10).numpy()
    np.save(tmp_path / "lines.npy", mask[:, 0])
    full, made = describe(tmp_path, KSPACE), reconstruct(describe(tmp_path, KSPACE * mask, name="made"), **PLAIN).image
    assert torch.allclose(reconstruct(full, mask="uniform_1d", acceleration=3, centre_lines=10, **PLAIN).image, made)
    assert torch.allclose(reconstruct(full, mask=tmp_path / "lines.npy", **PLAIN).image, made)
    np.save(tmp_path / "short.npy", mask[:40, 0])
    with pytest.raises(InputError, match=r"shape \(40,\), and the scan needs \(48,\)"):
        reconstruct(full, mask=tmp_path / "short.npy", **PLAIN)


def test_a_mask_leaves_out_spokes(tmp_path):
    np.save(tmp_path / "first.npy", np.arange(89) < 21)
    masked = reconstruct(radial(tmp_path, spokes(GOLDEN), GOLDEN), "acs", mask=tmp_path / "first.npy", **PLAIN)
    made = reconstruct(radial(tmp_path, spokes(GOLDEN[:21]), GOLDEN[:21], name="made"), "acs", **PLAIN)
    assert (masked.image - made.image).norm() < 0.01 * made.image.norm()


def test_the_challenges_mask_has_its_centre_and_its_rate():
    masks = torch.stack([sampling_mask((400, 2), "fastmri_random", 4, np.random.default_rng(n)) for n in range(50)])
    assert float(masks.float().mean()) == pytest.approx(0.25, abs=0.01)
    assert int(masks[:, :, 0].all(0).sum()) == 32


def test_the_challenges_scores_take_the_whole_volume():
    rng = np.random.default_rng(0)
    reference = rng.random((2, 24, 24)) * np.array([1, 0.2])[:, None, None]
    image, peak = reference + 0.01, reference.max()
    similarity = np.mean([structural_similarity(*pair, data_range=peak) for pair in zip(reference, image, strict=True)])
    expected = 1e-4 / np.mean(reference**2), 20 * np.log10(peak / 0.01), similarity
    assert fastmri_scores(image, reference) == pytest.approx(expected, rel=1e-3)


def test_evaluate_scores_fastmris_folders_under_the_users_mask(tmp_path, fastmri):
    assert [path.name for path in dataset_files(fastmri, "val", ["kspace"])] == ["val.h5"]
    np.save(tmp_path / "own.npy", (np.arange(48) % 2 == 0) | (np.abs(np.arange(48) - 24) < 7))
    options = {"masks": [str(tmp_path / "own.npy")], "accelerations": [2], "methods": ["zero_filled", "grappa"]}
    run_config(ACS, "evaluate.yaml", dataset_dir=fastmri, output_dir=tmp_path / "out", fastmri_metrics=True, **options)
    scores = {row["method"]: float(row["psnr"]) for row in read_scores(tmp_path / "out", "fastmri.csv")}
    assert scores["grappa"] > scores["zero_filled"] + 3


def test_a_shelf_goes_through_all_files_and_holds_few(monkeypatch):
    monkeypatch.setattr(shelf, "read_slices", lambda path, most: list(torch.zeros(2, 128, 128)))
    held = shelf.Shelf(list(range(20)), 3 * 2**17 / 2**30, np.random.default_rng(0))
    drawn, most = set(), 0
    for _ in range(200):
        drawn.add(held.draw()[0])
        most = max(most, len(held._held))
    assert (len(drawn), most) == (20, 3)


@pytest.mark.slow
def test_loader_workers_give_different_samples(fastmri):
    stream = iter(one_at_a_time(TrainingPatches(fastmri, Calibration(), kinds=["kspace"]), workers=2))
    first, second = (next(stream)[0].kspace for _ in range(2))
    assert first.shape != second.shape or not torch.equal(first, second)
