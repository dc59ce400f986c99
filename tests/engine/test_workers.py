"""Several problems of one scan at once."""

import threading
import time
from functools import partial

import numpy as np
import pytest
import torch

from helpers import describe, error, full_kspace, line_mask
from hybrid_recon import load_scan, reconstruct
from hybrid_recon.bundle import ScanInferer, stateless
from hybrid_recon.core import threads as workers
from hybrid_recon.core.threads import side_by_side
from hybrid_recon.mri import Planes
from mri_helpers import UNIFORM, radial, spokes
from subjects import SUBJECTS


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    if not workers._kernels_allow_threads():
        pytest.skip("Numba has neither OpenMP nor TBB")
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


def test_items_overlap_and_come_back_in_order():
    both = threading.Barrier(2, timeout=60)

    def work(item):
        both.wait()
        time.sleep(0.02 * (item % 2 == 0))
        return item, torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad():
        assert list(side_by_side(work, range(6), 6, 1)) == [(item, 1, False) for item in range(6)]


def test_workers_may_change_what_a_caller_made_in_inference_mode():
    with torch.inference_mode():
        assert sum(side_by_side(lambda item: item.add_(1), torch.zeros(4), 4, 1)) == 4


def test_an_error_reaches_the_caller_and_ends_the_rest():
    started = []
    with pytest.raises(ZeroDivisionError):
        list(side_by_side(lambda item: started.append(item) or 1 / (item - 2), range(100), 100, 1))
    assert len(started) < 8


@pytest.mark.parametrize(
    ("mark", "room", "shared"), [(stateless, 2**23, True), (partial, 2**23, False), (stateless, 1, False)]
)
def test_only_small_problems_of_a_stateless_method_leave_the_callers_thread(tmp_path, monkeypatch, mark, room, shared):
    monkeypatch.setattr(workers, "_VOXELS_AT_ONCE", room)
    told, solvers, own = [], set(), threading.get_ident()
    method = partial(mark(lambda problem, _: solvers.add(threading.get_ident()) or problem.start))
    ScanInferer(Planes(), method)(
        load_scan(planes(tmp_path)), None, lambda *of: told.append((*of, threading.get_ident()))
    )
    assert (own not in solvers) == shared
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
