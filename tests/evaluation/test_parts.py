"""A verdict for each slice, frame and energy."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import full_kspace
from hybrid_recon import ImageGrid, Reconstruction, load_scan, reconstruct
from hybrid_recon.core.residual import Fit, Place, Residual
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.dose import scan_at_dose
from hybrid_recon.evaluation.fidelity import judge
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.operators import fftc, ifftc
from subjects import SCANNER, SUBJECTS
from xray_helpers import exact_sinogram

RNG = np.random.default_rng(0)


def moved(kspace):
    """Two lines in five are of the object in another place. `kspace` is (coil, ky, kx)."""
    lines = torch.from_numpy(np.random.default_rng(1).random(kspace.shape[1]) < 0.4)[:, None]
    return torch.where(lines, fftc(ifftc(kspace).roll((4, 3), (1, 2))), kspace)


def slices(count, ruined=None):
    """They fade toward both ends, where only noise is left."""
    clean = torch.from_numpy(full_kspace((32, 32), 4)).cfloat()
    kspace = torch.stack([moved(clean) if z == ruined else clean for z in range(count)])
    kspace *= torch.from_numpy(np.hanning(count + 2)[1:-1]).float()[:, None, None, None]
    return CartesianScan((kspace + 1e-4 * clean.abs().max() * torch.randn_like(kspace))[None])


def rows(count, ruined=None, photons=2e3):
    geometry = replace(SCANNER, image_shape=(*SCANNER.image_shape[:2], count))
    sinogram = torch.from_numpy(exact_sinogram(SCANNER)).repeat(1, count, 1)
    if ruined is not None:
        sinogram[::2, ruined] = sinogram[::2, ruined].roll(1, -1)
        sinogram[:40, ruined] *= 1.3
    return scan_at_dose(sinogram, geometry, photons, 0, RNG)


def failing(result):
    return [part["name"] for part in result.fidelity["parts"] if part["verdict"] == "fail"]


def assert_only(result, name, count):
    fidelity = result.fidelity
    assert (failing(result), fidelity["worst_part"], len(fidelity["parts"])) == ([name], name, count)
    assert fidelity["verdict"] == "fail"
    assert all(finding.startswith(f"In {name}: ") for finding in fidelity["findings"].values())
    assert fidelity["unexplained_share"] < fidelity["tolerance"], "the scan as a whole would have failed too"


@pytest.mark.slow
def test_one_moved_slice_fails_among_good_ones():
    torch.manual_seed(0)
    result = reconstruct(slices(40, ruined=9), method="parallel_imaging")
    assert_only(result, "slice 9", 40)
    assert result.fidelity["parts"][9] | {"unexplained_share": 0} == {
        "name": "slice 9",
        "frame": None,
        "slices": [9, 9],
        "verdict": "fail",
        "unexplained_share": 0,
    }


@pytest.mark.slow
def test_one_bad_row_fails_within_its_slab():
    assert_only(reconstruct(rows(40, ruined=13, photons=1e5), "deep_ir", method="ir", slab_slices=24), "slice 13", 40)


@pytest.mark.slow
def test_one_bad_energy_fails():
    good, bad = (rows(1, ruined, photons=1e5) for ruined in (None, 0))
    scan = CtScan(torch.cat([bad.line_integrals if each == 5 else good.line_integrals for each in range(24)]), SCANNER)
    assert_only(reconstruct(scan, "dir_pcct", method="tv", tv_iterations=5), "energy 5, slice 0", 24)


@pytest.mark.slow
def test_one_bad_plane_of_pet_fails(tmp_path):
    one = load_scan(SUBJECTS["hyper_dpr"].write(tmp_path)[0])
    geometry = replace(one.geometry, image_shape=(*one.geometry.image_shape[:2], 30))
    (counts := one.counts.repeat(1, 30, 1))[:20, 7] *= 1.6
    grid = ImageGrid.centred(geometry.image_shape, geometry.voxel_mm)
    scan = replace(one, counts=counts, geometry=geometry, grid=grid, efficiency=one.efficiency.expand(60, 30, 31))
    assert_only(reconstruct(scan, "hyper_dpr", method="osem", filter_mm=0), "slice 7", 30)


@pytest.mark.slow
def test_one_bad_frame_of_a_series_fails(tmp_path):
    one = load_scan(SUBJECTS["dip_multitasking"].write(tmp_path)[0])
    lines = torch.cat([one.lines + torch.tensor([4 * each, 0, 0]) for each in range(12)])
    readouts = one.readouts.repeat(12, 1, 1)
    readouts[(lines[:, 0] == 6) & (lines[:, 1] != 24)] *= 1j**0.5
    result = reconstruct(replace(one, readouts=readouts, lines=lines), "dip_multitasking", method="admm_tv")
    assert_only(result, "frame 6, slice 0", 48)


@pytest.mark.parametrize(("scan", "bundle", "method"), [(slices, "acs", "parallel_imaging"), (rows, "deep_ir", "fbp")])
@pytest.mark.slow
def test_300_good_slices_pass(scan, bundle, method):
    torch.manual_seed(0)
    result = reconstruct(
        scan(300), bundle, method=method, **{"methods#parallel_imaging#iterations": 8} if bundle == "acs" else {}
    )
    assert (result.fidelity["verdict"], len(result.fidelity["parts"]), failing(result)) == ("pass", 300, [])


def test_chance_alone_fails_none_of_many_noisy_parts():
    misfit = torch.randn(30, 4000, 20, generator=torch.Generator().manual_seed(0))
    found = Residual.by_row(misfit, torch.full_like(misfit, 2), torch.ones_like(misfit), by_level=False)
    image = torch.ones(4000, 2, 2)
    result = Reconstruction(image, ImageGrid.centred((2, 2, 4000)), image, image)
    result.fits = [Fit(Place.of(z, z), each) for z, each in enumerate(found)]
    assert judge(result, 0.035, {}, None)["verdict"] == "pass"
    assert sum(each.unexplained() > 0.035 for each in found) > 1, "the margin of a lone part would have done"
