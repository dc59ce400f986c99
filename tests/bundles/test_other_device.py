"""Each bundle on a stand-in for a GPU, which refuses any operation that mixes its tensors with the CPU's."""

import numpy as np
import pytest
import torch

from helpers import describe, error, full_kspace, line_mask
from hybrid_recon import load_scan, reconstruct
from hybrid_recon.engine import loop
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.operators import _placement
from other_device import other_device, stand_in_kernels
from small_scans import emission, sinogram

pytestmark = pytest.mark.slow


def cartesian(folder, slices=1):
    kspace = np.stack([full_kspace((32, 24), 4, seed) for seed in range(slices)]) * line_mask((32, 24), centre=8)
    return load_scan(describe(folder, kspace, ("slice", "coil", "ky", "kx")))


def counted_by(key):
    return lambda count: {key: count}


def stages(count):
    return {"blocks": [{"iterations": count, "subsets": 3, "network": name} for name in ("denoise", "enhance")]}


# Each with the options that give it so many iterations.
SCANS = {
    "acs": (cartesian, counted_by("methods#acs#iterations")),
    "pd_unet": (lambda _: sinogram("fan", slices=1), counted_by("network_def#iterations")),
    "deep_ir": (lambda _: sinogram("fan"), counted_by("network_def#data_steps")),
    "dir_pcct": (lambda _: sinogram("cone"), counted_by("network_def#data_steps")),
    "hyper_dpr": (lambda _: emission(), stages),
}


def on_the_device(scan, bundle, **options):
    reconstructor = build(bundle_root(bundle), "reconstructor", {"device": "cpu", **options}).for_kind(scan.kind)
    with other_device() as (device, counts):
        return reconstructor.inferer.to(device)(scan, reconstructor.network.to(device)), counts


@pytest.mark.parametrize("bundle", SCANS)
def test_it_gives_the_cpus_image_and_more_iterations_copy_and_wait_no_more(bundle, tmp_path, monkeypatch):
    stand_in_kernels(monkeypatch)
    monkeypatch.setattr(_placement, "_fault_of", lambda *_: None)
    scan, options = SCANS[bundle][0](tmp_path), SCANS[bundle][1]
    on_the_device(scan, bundle, **options(1))  # Tables that all runs share are copied now.
    (few, counts), (more, more_counts) = (on_the_device(scan, bundle, **options(count)) for count in (2, 3))
    assert error(more.image, reconstruct(scan, bundle, **options(3)).image) < 1e-3
    assert not torch.equal(few.image, more.image)
    assert counts == more_counts
    assert more.diagnostics["ran_on"].startswith("the method: meta")
    assert ("X-ray projection: meta (Triton)" in more.diagnostics["ran_on"]) == (bundle != "acs")


def test_a_part_that_does_not_fit_on_the_device_is_solved_on_the_cpu(tmp_path):
    def greedy(problem, network):
        if not problem.data.is_cpu:
            raise torch.OutOfMemoryError
        return network.reconstruct(problem)

    scan = cartesian(tmp_path)
    reconstructor = build(bundle_root("acs"), "reconstructor", {"method": greedy})
    with other_device() as (device, _):
        result = reconstructor.inferer.to(device)(scan, reconstructor.network)
    assert error(result.image, reconstruct(scan, method="network").image) < 1e-5
    assert any("ran out of memory" in warning for warning in result.warnings)


def test_planes_go_through_the_network_in_batches(tmp_path, monkeypatch):
    scan, sizes = cartesian(tmp_path, 5), []
    reconstructor = build(bundle_root("acs"), "reconstructor", {})
    reconstructor.network.down_to_quarter.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    expected, one_by_one = reconstructor(scan).image, len(sizes)
    sizes.clear()
    monkeypatch.setattr(loop, "_BATCHING_DEVICES", ("cpu",))
    assert error(reconstructor(scan).image, expected) < 1e-4
    assert sum(sizes) == one_by_one >= 5 * reconstructor.network.passes
    assert max(sizes) > 1
