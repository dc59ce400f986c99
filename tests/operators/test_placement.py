"""Kernels whose argument is on another device: checked on first use, and left for the CPU if they fail."""

import sys
from types import SimpleNamespace

import finufft
import numpy as np
import pytest
import torch

from helpers import error
from hybrid_recon import SettingError
from hybrid_recon.operators import Nufft, XrayProjector, _placement
from hybrid_recon.operators.toeplitz import Toeplitz
from hybrid_recon.solvers import conjugate_gradient
from other_device import on_its_values, other_device, stand_in_kernels
from xray_helpers import SMALL


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    monkeypatch.setattr(_placement, "_faults", {})


def test_the_stand_in_for_a_gpu_refuses_what_one_would_and_counts_waits():
    with other_device() as (device, counts):
        there = torch.ones(3).to(device)
        assert (there * torch.tensor(2.0)).cpu().tolist() == [2, 2, 2]
        assert float(there.sum()) == 3
        assert counts == {"copies": 2, "waits": 1}
        with pytest.raises(AssertionError, match="two devices"):
            there + torch.ones(3)
        with pytest.raises((TypeError, RuntimeError)):
            there.numpy()


def raising(fault):
    def spoil(result):
        raise fault

    return spoil


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda result: result, None),
        (lambda result: 1.01 * result, "0.01 off the CPU's in a test"),
        (lambda result: result * torch.nan, "nan off"),
        (raising(ModuleNotFoundError(name="triton")), "Triton is not installed"),
        (raising(RuntimeError("no compiler")), "RuntimeError: no compiler"),
        (raising(torch.OutOfMemoryError()), "ran out of memory"),
    ],
    ids=["sound", "wrong", "NaN", "missing", "broken", "full"],
)
def test_a_kernel_that_fails_leaves_its_work_to_the_cpu_and_says_so(monkeypatch, spoil, reason):
    stand_in_kernels(monkeypatch, spoil)
    projector = XrayProjector(SMALL["cone"])
    expected = projector.gram(x := torch.rand(2, *projector.domain_shape))
    with other_device() as (device, _), _placement.recording() as places:
        result = projector.gram(x.to(device))
        assert result.device == device
        result = result.cpu()
    assert error(result, expected) < 1e-5
    assert places.ran == {"X-ray projection": ["cpu" if reason else "meta (Triton)"]}
    assert [reason in warning for warning in places.warnings] == [True] * bool(reason)


def test_an_unknown_choice_of_kernels_is_refused(monkeypatch):
    monkeypatch.setenv("HYBRID_RECON_KERNELS", "trition")
    with pytest.raises(SettingError, match="auto, triton or cpu"):
        XrayProjector(SMALL["fan"]).norm(1)


class CudaPlan:
    """FINUFFT, behind the interface that it shares with cufinufft."""

    def __init__(self, *arguments, gpu_device_id, **options):
        self.plan = finufft.Plan(*arguments, **options)

    def setpts(self, *axes):
        self.plan.setpts(*(axis.cpu().numpy() for axis in axes))

    def execute(self, values):
        return on_its_values(lambda held: torch.from_numpy(self.plan.execute(held.numpy())), values)


@pytest.mark.parametrize("installed", [True, False])
def test_a_nufft_stays_on_the_device_with_cufinufft(monkeypatch, installed):
    monkeypatch.setitem(sys.modules, "cufinufft", SimpleNamespace(Plan=CudaPlan) if installed else None)
    nufft, x = Nufft((3, 8, 10), np.random.default_rng(0).uniform(-4, 4, (40, 2))), torch.rand(3, 8, 10) + 0j
    with other_device() as (device, _), _placement.recording() as places:
        result = nufft.gram(x.to(device)).cpu()
    assert error(result, nufft.gram(x)) < 1e-5
    assert places.ran == {"NUFFT": ["meta (cufinufft)" if installed else "cpu"]}


@pytest.mark.parametrize("shape", [(9, 12), (3, 8, 7)])
@pytest.mark.parametrize("on_grid", [(), (1,), (0, 1)])
def test_toeplitz_is_the_nuffts_gram_and_crosses_over_once(shape, on_grid):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (60, len(shape))) * shape[::-1]
    points[:, list(on_grid)] = points[:, list(on_grid)].round()
    weights, x = torch.rand(60), torch.randn(2, *shape, dtype=torch.complex64)
    nufft, gram = Nufft(x.shape, points), Toeplitz(shape, points, weights)
    assert error(gram(x), nufft.H(weights * nufft(x))) < 1e-3
    with other_device() as (device, counts):
        gram(gram(gram(x.to(device))))
    assert counts == {"copies": 2, "waits": 0}


def test_conjugate_gradients_stop_without_a_wait():
    factors, target = torch.tensor([1.0, 2, 2, 0]), torch.tensor([1.0, 1, 3, 0])
    with other_device() as (device, counts):
        there = factors.to(device)
        solution = conjugate_gradient(lambda x: there * x, target.to(device), iterations=30).cpu()
    assert solution.tolist() == pytest.approx([1, 0.5, 1.5, 0])
    assert not counts["waits"]
