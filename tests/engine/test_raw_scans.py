"""Fine-tuning on raw scans, which have no truth."""

import itertools
import logging

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool2d

from helpers import DEEP_IR, PD_UNET, describe, error, full_kspace, run_config
from hybrid_recon import InputError, reconstruct
from hybrid_recon.ct.low_dose.raw_data import RawSlabs
from hybrid_recon.engine.slicewise.raw_data import RawSlices
from hybrid_recon.nn.weights import load_weights
from pd_unet_bundle.network import PdUnet
from scripts.results.fine_tuning import foam, write_scan


@pytest.fixture(scope="module")
def foams(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("foams"), np.random.default_rng(0)
    objects = [foam(128, rng) for _ in range(3)]
    for number, fine in enumerate(objects):
        write_scan(folder / f"{number}.yaml", fine, 20, 100_000, rng)
    return folder, objects


@pytest.mark.parametrize(
    ("stream", "angles"), [(RawSlices, lambda it: it.views.angles_deg), (RawSlabs, lambda it: it.geometry.angles_deg)]
)
@pytest.mark.slow
def test_no_step_sees_its_target_or_the_views_that_validate(foams, stream, angles):
    scans = stream(foams[0])
    seen, withheld = scans.validation[0]
    aside = set(angles(withheld.views))
    assert (len(aside), len(angles(seen))) == (2, 18)
    for seen, withheld in itertools.islice(scans, 6):
        shown, predicted = set(angles(seen)), set(angles(withheld.views))
        assert predicted
        assert len(shown | predicted | aside) == len(shown) + len(predicted) + len(aside) == 20


def test_only_so_many_parts_are_held(foams):
    assert RawSlices(foams[0], most_parts=2).part_count() == 2


@pytest.mark.slow
def test_fine_tuning_brings_the_image_nearer_a_truth_that_it_never_saw(foams, tmp_path):
    folder, objects = foams
    options = {"learn_from": "scans", "max_epochs": 1, "epoch_length": 40, "learning_rate": 0.002}
    run_config(PD_UNET, "train.yaml", dataset_dir=folder, output_dir=tmp_path, **options)
    truth = 1000 * avg_pool2d(objects[0][None], 2)
    before, after = (
        error(reconstruct(folder / "0.yaml", "pd_unet", weights=weights).image + 1000, truth)
        for weights in (None, tmp_path / "model.pt")
    )
    assert after < 0.95 * before


@pytest.mark.slow
def test_weights_that_predict_worse_are_not_kept(foams, tmp_path, caplog):
    options = {"learn_from": "scans", "max_epochs": 1, "epoch_length": 3, "learning_rate": 5}
    with caplog.at_level(logging.INFO):
        run_config(PD_UNET, "train.yaml", dataset_dir=foams[0], output_dir=tmp_path, **options)
    shipped, kept, last = (
        torch.nn.utils.parameters_to_vector(load_weights(PdUnet(), path).parameters())
        for path in (PD_UNET / "models" / "model.pt", tmp_path / "model.pt", tmp_path / "checkpoint.pt")
    )
    assert torch.equal(kept, shipped)
    assert not torch.equal(last, shipped)
    assert "model.pt is unchanged" in caplog.text


@pytest.mark.slow
def test_deep_ir_learns_from_scans_too(foams, tmp_path):
    options = {"learn_from": "scans", "max_epochs": 1, "epoch_length": 12, "learning_rate": 0.004}
    run_config(DEEP_IR, "train.yaml", dataset_dir=foams[0], output_dir=tmp_path, **options)
    shipped, tuned = (torch.load(path / "model.pt") for path in (DEEP_IR / "models", tmp_path))
    assert not torch.equal(shipped["offsets"], tuned["offsets"])


def test_what_it_cannot_learn_from_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no raw scan"):
        RawSlabs(tmp_path).part_count()
    write_scan(tmp_path / "few.yaml", foam(64, rng := np.random.default_rng(0)), 6, 1000, rng)
    with pytest.raises(InputError, match=r"few\.yaml: has 6 views"):
        RawSlices(tmp_path).part_count()
    describe(tmp_path, full_kspace(), name="brain")
    with pytest.raises(InputError, match=r"brain\.yaml.*acs"):
        RawSlices(tmp_path).part_count()
