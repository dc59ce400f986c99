"""Several problems of one scan at once."""

import threading
import time
from functools import partial

import numpy as np
import pytest
import torch

from helpers import describe, error, full_kspace, line_mask
from hybrid_recon import load_scan, reconstruct
from hybrid_recon.core import workers
from hybrid_recon.core.workers import mapper_for, side_by_side, stateless, wait_for_turn
from mri_helpers import UNIFORM, radial, spokes
from subjects import SUBJECTS

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    if not workers._kernels_allow_threads():
        pytest.skip("Numba has neither OpenMP nor TBB")
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


def test_items_overlap_and_take_their_turns_in_order():
    both, turns = threading.Barrier(2, timeout=60), []

    def work(item):
        both.wait()
        time.sleep(0.02 * (item % 2 == 0))
        wait_for_turn()
        turns.append(item)
        return item, torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad():
        assert list(side_by_side(work, range(6), 6, 1)) == [(item, 1, False) for item in range(6)]
    assert turns == list(range(6))


def test_workers_may_change_what_a_caller_made_in_inference_mode():
    with torch.inference_mode():
        assert sum(side_by_side(lambda item: item.add_(1), torch.zeros(4), 4, 1)) == 4


def test_an_error_reaches_the_caller_and_ends_the_rest():
    started = []
    with pytest.raises(ZeroDivisionError):
        list(side_by_side(lambda item: started.append(item) or 1 / (item - 2), range(100), 100, 1))
    assert len(started) < 8


@pytest.mark.parametrize(
    ("method", "voxels", "shared"),
    [(partial(stateless(lambda: 0)), 1, True), (lambda: 0, 1, False), (stateless(lambda: 0), 2**23, False)],
)
def test_only_small_problems_of_a_stateless_method_leave_the_callers_thread(method, voxels, shared):
    told, own = [], threading.get_ident()
    mapper = mapper_for(method, CPU, 4, voxels, lambda *counts: told.append((*counts, threading.get_ident())))
    assert (own not in mapper(lambda _: threading.get_ident(), range(4))) == shared
    told.clear()
    list(mapper(str, range(4)))
    assert told == [(done, 4, own) for done in (1, 2, 3, 4)]


def planes(folder):
    kspace = np.stack([full_kspace(seed=seed, snr=30) * line_mask() for seed in range(4)])
    return describe(folder, kspace, ("slice", "coil", "ky", "kx"))


def slices_of_spokes(folder):
    kspace = np.stack([gain * spokes(UNIFORM[::2]) for gain in (1, 0, 2, 3, 4)])
    return radial(folder, kspace, UNIFORM[::2], ("slice", "coil", "spoke", "sample"))


def bins(folder):
    return SUBJECTS["dir_pcct"].write(folder)[0]


@pytest.mark.parametrize(("bundle", "write"), [("acs", planes), ("pd_unet", slices_of_spokes), ("dir_pcct", bins)])
@pytest.mark.slow
def test_workers_give_the_image_and_the_scores_of_one(tmp_path, monkeypatch, bundle, write):
    scan, taken, take = load_scan(write(tmp_path)), [], workers._take
    monkeypatch.setattr(workers, "_take", lambda threads: taken.append(take(threads)))
    shared = reconstruct(scan, bundle)
    assert len(taken) >= 2
    torch.set_num_threads(1)
    alone = reconstruct(scan, bundle)
    torch.set_num_threads(2)
    assert error(shared.image, alone.image) < 1e-4
    assert error(shared.scores.float(), alone.scores.float()) < 0.1
