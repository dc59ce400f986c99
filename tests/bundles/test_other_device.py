"""Each bundle on a stand-in for a GPU, which refuses any operation that mixes its tensors with the CPU's."""

import numpy as np
import pytest
import torch

from helpers import describe, error, full_kspace, line_mask
from hybrid_recon import load_scan, reconstruct
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
from hybrid_recon.ct.simulate.dose import scan_at_dose
from hybrid_recon.ct.simulate.scanners import clinical_scanner
from hybrid_recon.ct.simulate.sinograms import simulate_sinogram
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.operators import PetGeometry, _placement
from hybrid_recon.pet.scan import PetScan
from other_device import other_device


def cartesian(folder):
    return load_scan(describe(folder, full_kspace((32, 24), 4) * line_mask((32, 24), centre=8)))


def sinogram(beam):
    def scan(folder):
        geometry, rng = clinical_scanner(beam, 24, 2, (2.0, 2.0), 24), np.random.default_rng(0)
        head = 0.02 * ct_head_phantom(24, rng).expand(2, -1, -1)
        return scan_at_dose(simulate_sinogram(head, geometry, 1), geometry, 1e4, 0, rng)

    return scan


def emission(folder):
    sizes = {"image_shape": (16, 16, 4), "voxel_mm": (4, 4, 4), "columns": 18, "column_mm": 4}
    geometry = PetGeometry(beam="parallel", angles_deg=np.arange(12) * 15, **sizes)
    counts = torch.from_numpy(np.random.default_rng(0).poisson(np.hanning(18) * 50, geometry.sinogram_shape)).float()
    grid = ImageGrid.centred(geometry.image_shape, geometry.voxel_mm)
    return PetScan(counts, geometry, grid, torch.ones_like(counts), torch.full_like(counts, 0.1))


SCANS = {
    "acs": cartesian,
    "pd_unet": sinogram("fan"),
    "deep_ir": sinogram("fan"),
    "dir_pcct": sinogram("cone"),
    "hyper_dpr": emission,
}


@pytest.mark.parametrize("bundle", SCANS)
@pytest.mark.slow
def test_the_network_on_a_device_and_the_projector_on_the_cpu_give_the_cpus_image(bundle, tmp_path, monkeypatch):
    monkeypatch.setattr(_placement, "_stays", {})
    monkeypatch.setattr(_placement, "_estimates", lambda *_: (2.0, 1.0))
    scan = SCANS[bundle](tmp_path)
    expected, devices = reconstruct(scan, bundle, device="cpu").image, []
    reconstructor = build(bundle_root(bundle), "reconstructor", {"device": "cpu"}).for_kind(scan.kind)
    method = reconstructor.inferer.method

    def watched(problem, network):
        devices.append(problem.data.device)
        return method(problem, network)

    with other_device() as device:
        image = reconstructor.inferer.with_method(watched).to(device)(scan, reconstructor.network.to(device)).image
    assert set(devices) == {device}
    assert error(image, expected) < 1e-3
