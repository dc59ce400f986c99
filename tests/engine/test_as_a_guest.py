"""In a program that has set torch up for its own work, or that forks."""

import multiprocessing
import sys

import numba
import numpy as np
import pytest
import torch

from helpers import full_kspace, line_mask
from hybrid_recon import SettingError, reconstruct


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "a.npy", full_kspace((32, 24), 2) * line_mask((32, 24), centre=8))
    return tmp_path / "a.npy"


@pytest.mark.slow
def test_a_default_dtype_and_autocast_change_nothing_and_are_kept(path):
    plain = reconstruct(path).image
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu", torch.bfloat16):
            image = reconstruct(path).image
            assert (torch.get_default_dtype(), torch.is_autocast_enabled("cpu")) == (torch.float64, True)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(image, plain)


@pytest.mark.skipif(sys.platform != "linux", reason="only there does a fork spoil the kernels")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.slow
def test_a_forked_pool_is_told_to_spawn(path):
    reconstruct(path)
    if numba.threading_layer() != "omp":
        pytest.skip("these threads survive a fork")
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(SettingError, match="spawn"):
        pool.apply_async(reconstruct, [path]).get(60)
