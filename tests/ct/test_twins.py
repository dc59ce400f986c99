"""Twin scans with and without lesions: what they hold, the loss on them, and the study of detectable lesions."""

import itertools

import numpy as np
import pytest
import torch
from torch.nn.functional import mse_loss

from helpers import DEEP_IR, error, read_scores, run_config
from hybrid_recon.core.twins import TwinTruth, random_lesions
from hybrid_recon.ct.low_dose.train_data import SlabStream
from hybrid_recon.ct.sparse_view.train_data import CtStream
from hybrid_recon.engine.lesion_loss import LesionLoss


def test_lesions_keep_apart_and_thick_slices_hold_less_of_them():
    allowed = torch.ones(5, 60, 60, dtype=torch.bool)
    allowed[[0, 1, 3, 4]] = False
    thin, thick = (random_lesions(allowed, 6, (8, 8), pixels, np.random.default_rng(0)) for pixels in (2, 8))
    assert len(thin) == 6
    assert (thin.sum(0) == thin.amax(0)).all()
    assert thin.sum() / thick.sum() == pytest.approx(4, rel=0.3)
    assert not len(random_lesions(allowed & False, 6, (8, 8), 1, np.random.default_rng(0)))


def test_twins_share_their_noise_and_a_lesions_detectability_is_the_ideal_observers(ct_volumes):
    twins, truth = next(iter(SlabStream(ct_volumes, [[48, 2]], noise_hu=[80, 80], lesions=4, phantom_share=0)))
    slab = twins.healthy
    assert error(twins.lesioned.sinogram - slab.sinogram, slab.projector(truth.lesions.sum(0))) < 1e-3
    shadow = slab.projector(truth.lesions[0])
    template = shadow / slab.variance * (1 if slab.measured is None else slab.measured)
    noise = torch.randn(600, *shadow.shape, generator=torch.Generator().manual_seed(0)) * slab.variance.sqrt()
    observed = (template * shadow).sum() / (template * noise).sum((1, 2, 3)).std()
    assert observed == pytest.approx(float(truth.detectability[0]), rel=0.1)


def test_the_stream_has_helices_and_slices_of_many_thicknesses(ct_volumes):
    slabs = [each[0] for each in itertools.islice(SlabStream(ct_volumes, [[32, 4]], helical_share=1), 16)]
    assert any(slab.geometry.is_helical for slab in slabs)
    thicknesses = [slab.slice_pixels for slab in slabs]
    assert max(thicknesses) > 3 * min(thicknesses)


@pytest.mark.parametrize(("detectability", "cost"), [(2, 0), (6, 3 * 0.6**2)])
def test_losing_a_lesion_costs_only_if_the_data_shows_it(detectability, cost):
    lesion = torch.zeros(1, 1, 8, 8)
    lesion[..., 3:5, 3:5] = 0.01
    truth = TwinTruth(torch.ones(1, 1, 8, 8), lesion, torch.tensor([detectability]))
    loss = LesionLoss(mse_loss, 3)
    assert loss((truth.healthy, truth.healthy + 0.4 * lesion), truth) == pytest.approx(cost, abs=1e-3)
    assert loss((truth.healthy, truth.lesioned), truth) == pytest.approx(0, abs=1e-6)


def test_an_error_that_looks_like_a_lesion_costs_more_than_one_that_does_not():
    lesion, blob, grain = torch.zeros(3, 1, 1, 16, 16)
    lesion[..., 3:5, 3:5], blob[..., 10:12, 9:11], grain[..., 10:12, 9:11] = 0.01, 0.01, 0.02 * torch.eye(2) - 0.01
    truth = TwinTruth(torch.ones(1, 1, 16, 16), lesion, torch.tensor([6]))
    assert truth.mimicked(blob[0])[0, 7, 6] == pytest.approx(1)
    costs = [
        LesionLoss(mse_loss, 3, 10)((truth.healthy + each, truth.lesioned + each), truth) for each in (blob, grain)
    ]
    assert costs[0] > 3 * costs[1] > 0


def test_sparse_view_twins_differ_by_their_lesions_alone(ct_volumes):
    twins, truth = next(iter(CtStream(ct_volumes, sides=[64], views=[20, 20], phantom_share=0, lesions=4)))
    assert len(truth.lesions)
    added = twins.healthy.views.operator(truth.lesions.sum(0))
    assert error(twins.lesioned.sinogram - twins.healthy.sinogram, added) < 1e-3


@pytest.mark.slow
def test_the_study_tells_a_sharp_noisy_method_from_a_blurred_one(ct_volumes, tmp_path):
    presets = {"sharp": {"method": "fbp", "window": "ram-lak"}, "blurred": {"method": "fbp", "cutoff": 0.2}}
    options = {"side": 96, "views": 140, "photons": 3000, "presets": presets, "methods": list(presets)}
    only = {"detectable_lesions": 10, "run": ["$@detectability_study.run()"]}
    run_config(DEEP_IR, "evaluate.yaml", dataset_dir=ct_volumes, output_dir=tmp_path, **options, **only)
    rows = read_scores(tmp_path, "detectable.csv")
    assert all(5 <= float(row["detectability"]) <= 7 for row in rows)
    assert {float(row["contrast_hu"]) > 0 for row in rows} == {False, True}
    sharp, blurred = (np.mean([float(r["recovered_percent"]) for r in rows if r["method"] == name]) for name in presets)
    assert blurred + 30 < sharp < 101
    assert sharp > 85
