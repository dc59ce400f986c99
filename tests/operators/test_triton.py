"""The GPU's kernels: in Triton's interpreter, through its compiler, and on a GPU if there is one."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec

import pytest
import torch

from helpers import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.skipif(find_spec("triton") is None, reason="Triton is not installed")]
on_a_gpu = pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
devices = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=on_a_gpu)])


def python(*arguments, **variables):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=os.environ | variables)
    assert not done.returncode, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def checked(name, device):
    return python(ROOT / "tests/support/triton_checks.py", name, device, TRITON_INTERPRET=str(int(device == "cpu")))


@devices
def test_each_kernel_gives_what_the_cpus_does(device):
    gaps = checked("kernels", device)
    assert {name: gap for name, gap in gaps.items() if not gap < 1e-4} == {}
    assert sum(gap > 0 for gap in gaps.values()) > 0.9 * len(gaps)  # Other code has run, with other rounding.


@devices
def test_a_ct_and_a_pet_bundle_run_whole(device):
    for gap, places in checked("bundles", device).values():
        assert 0 < gap < 1e-3
        assert f"X-ray projection: {device}" in places
        assert "(Triton)" in places


def test_every_kernel_compiles_for_two_generations_of_gpu(tmp_path):
    sizes = python(ROOT / "tests/support/triton_checks.py", "binaries", TRITON_CACHE_DIR=str(tmp_path))
    kernels = "project_rays", "back_project_rays", "read_views", "tabulate_means", "add_directions"
    assert sizes.keys() == {f"{kernel}, sm_{generation}" for kernel in kernels for generation in (80, 90)}
    assert min(map(min, sizes.values())) > 1000


def test_the_kernels_need_only_torch_numpy_and_triton():
    code = (
        "import json, sys, numpy, torch, triton.language; before = set(sys.modules)\n"
        "from hybrid_recon.operators.gpu import helix, rays, voxels\n"
        "print(json.dumps(list({name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)))"
    )
    assert python("-c", code) == ["hybrid_recon"]
