"""Projectors whose argument is on another device."""

import pytest
import torch

from helpers import error
from hybrid_recon.operators import Fbp, PetProjector, XrayProjector, _placement
from other_device import other_device
from pet_helpers import SMALL_PET
from xray_helpers import EVEN, SMALL

OPERATORS = {
    "projector": XrayProjector(SMALL["cone"]),
    "fbp": Fbp(EVEN["fan"]),
    "pet": PetProjector(list(SMALL_PET.values())[-1]),
}


def test_the_stand_in_for_a_gpu_refuses_what_one_would():
    with other_device() as device:
        there = torch.ones(3).to(device)
        assert (there * torch.tensor(2.0)).cpu().tolist() == [2, 2, 2]
        with pytest.raises(AssertionError, match="two devices"):
            there + torch.ones(3)
        with pytest.raises((TypeError, RuntimeError)):
            there.numpy()


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
@pytest.mark.parametrize("device_seconds", [1e-3, 1e3])
@pytest.mark.slow
def test_a_projector_runs_where_a_timing_finds_it_faster(monkeypatch, caplog, operator, device_seconds):
    seconds = _placement._seconds
    monkeypatch.setattr(_placement, "_stays", {})
    # The timings are of the kernels, of the two copies, and of the device.
    monkeypatch.setattr(_placement, "_seconds", lambda *given: seconds(*given) * 0 + next(clock))
    clock, x = iter([1, 0, 0, device_seconds]), torch.rand(operator.domain_shape)
    expected = operator.gram(x)
    with other_device() as device, caplog.at_level("INFO", "hybrid_recon"):
        result = operator.gram(x.to(device))
        assert result.device == device
        result = result.cpu()
    assert error(result, expected) < 1e-5
    (message,) = caplog.messages
    assert f"runs on {'the CPU' if device_seconds > 1 else device}:" in message
