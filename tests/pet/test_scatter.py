"""Scatter, against STIR's simulation and against a Monte Carlo. `pytest -s` prints the figures."""

import numpy as np
import pytest

import pet_monte_carlo as mc
from helpers import describe, error
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app.report.page import make_record, render_report
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.pet.scatter.model import EnergyWindow
from hybrid_recon.pet.scatter.simulation import SingleScatter
from pet_helpers import STIRS_FILES, chords, osem, positions

STIRS = STIRS_FILES / "scatter_cylinder.hs"
MM_PER_PS = 0.149896
pytestmark = pytest.mark.slow


@pytest.mark.skipif(not STIRS.exists(), reason="STIR's sinogram is absent")
def test_it_agrees_with_stirs_simulation():
    scan = load_scan(STIRS)
    z, y, x = np.indices((47, 111, 111)) * np.reshape([3.27, 3, 3], (3, 1, 1, 1))
    cylinder = ((np.hypot(x - 165 - 20, y - 165 - 10) <= 100) & (abs(z - 70) <= 55)).astype(np.float32)
    own = SingleScatter(scan.geometry, 0.0096 * cylinder, (3, 3, 3.27), EnergyWindow(350, 650, 0.22))(cylinder)[0]
    own *= (own * scan.data).sum() / own.square().sum()
    print(f"from STIR's: {error(own, scan.data):.1%}")
    print(f"at most {(own - scan.data).abs().max() / scan.data.max():.1%} of its peak")
    assert error(own, scan.data) < 0.07


@pytest.fixture(scope="module")
def simulated():
    return mc.simulate(16_000_000)


def cylinder_scan(folder, simulated, tof, added=0, **keys):
    """Its activity is 1."""
    trues, scatter, gains = simulated
    grid = ImageGrid.centred((80, 80, 90), (3, 3, 3))
    x, y, z = positions(grid)
    water = (np.hypot(x - mc.CENTRE[0], y - mc.CENTRE[1]) < mc.RADIUS) & (abs(z) < mc.LENGTH / 2)
    write_nifti(folder / "ct.nii", 1000 * (water - 1), grid.affine)
    geometry = {"beam": "cylinder", "angles_deg": {"step": 180 / mc.VIEWS}, "column_mm": mc.COLUMN_MM}
    geometry |= {"radius_mm": mc.SCANNER, "rings": mc.RINGS, "ring_mm": mc.RING_MM}
    geometry |= {"tof_bin_ps": mc.TOF_BIN_MM / MM_PER_PS, "tof_fwhm_ps": mc.TOF_FWHM_MM / MM_PER_PS}
    physics = {"geometry": geometry, "attenuation": "ct.nii", "normalization": gains[None, None], "calibration": 1}
    physics |= {"energy_window_kev": list(mc.WINDOW_KEV), "energy_resolution": mc.RESOLUTION}
    counts = ((trues + scatter) if tof else (trues + scatter).sum(0, keepdims=True)) + added
    return describe(folder, counts, ("tof", "view", "row", "column"), kind="pet", **physics | keys)


def readings(result):
    """The mean of the water, and of the insert, a voxel and a half clear of their edges."""
    x, y, z = positions(result.grid)
    to_insert, inside = np.hypot(x - mc.INSERT[0], y - mc.INSERT[1]), abs(z) < (mc.RINGS / 2 - 1) * mc.RING_MM
    water = (np.hypot(x - mc.CENTRE[0], y - mc.CENTRE[1]) < mc.RADIUS - 12) & (to_insert > mc.INSERT_RADIUS + 12)
    return [
        float(result.image.numpy()[region & inside].mean()) for region in (water, to_insert < mc.INSERT_RADIUS - 12)
    ]


@pytest.fixture(scope="module")
def with_tof(tmp_path_factory, simulated):
    return load_scan(cylinder_scan(tmp_path_factory.mktemp("tof"), simulated, True)).with_scatter()


@pytest.mark.parametrize("tof", [False, True])
def test_a_cylinder_with_a_cold_insert_reads_true(tmp_path, simulated, with_tof, tof):
    result = osem(with_tof if tof else cylinder_scan(tmp_path, simulated, tof), iterations=8, subsets=9)
    uncorrected = readings(osem(cylinder_scan(tmp_path, simulated, tof, scatter=False), iterations=8, subsets=9))
    (water, insert), share = readings(result), simulated[1].sum() / (simulated[0] + simulated[1]).sum()
    print(f"TOF {tof}: water {water:.3f} and insert {insert:.3f}; uncorrected {np.round(uncorrected, 3)}")
    print(f"scatter fraction {result.diagnostics['scatter_fraction']:.3f}, and truly {share:.3f}")
    assert water == pytest.approx(1, abs=0.05)
    assert insert < 0.1
    assert uncorrected[0] > 1.15
    assert uncorrected[1] > 0.15
    assert result.diagnostics["scatter_fraction"] == pytest.approx(share, abs=0.03)
    assert result.warnings == []


def test_each_tof_bin_has_its_own_profile(simulated, with_tof):
    found, wanted = (
        part.sum(2).reshape(mc.TOF_BINS, 4, 9, 6, 8).sum((2, 4)) for part in (with_tof.background.numpy(), simulated[1])
    )
    assert error(found, wanted) < 0.08 < 0.15 < error(found[::-1], wanted)


def test_randoms_that_are_not_given_are_not_taken_for_scatter(tmp_path, simulated):
    randoms = np.random.default_rng(0).poisson(simulated[2] / simulated[2].mean() * np.ones((1, mc.VIEWS, 1, 1)))
    result = osem(cylinder_scan(tmp_path, simulated, False, randoms))
    assert readings(result)[0] == pytest.approx(1, abs=0.05)
    assert "No `randoms` are given" in result.warnings[0]


def test_the_report_has_the_fraction_and_profiles(with_tof):
    result, settings = (
        reconstruct(with_tof, "hyper_dpr", method="osem", iterations=1),
        {"method": "osem", "verify": False},
    )
    page = render_report(make_record(None, with_tof, result, {"name": "b", "version": "0"}, settings, {}), result)
    assert f"Scatter is {result.diagnostics['scatter_fraction']:.1%}" in page
    assert all(name in page for name in ("Across the view at", "Along the axis", "Over the TOF bins"))
    assert "SCAT" in result.acquisition["CorrectedImage"]


def test_scatter_is_estimated_only_where_none_is_given_and_it_can_be(tmp_path):
    lines = np.tile(chords((np.arange(32) - 15.5) * 8), (24, 1, 1))
    water = 0.0096 * (np.hypot(*np.indices((32, 32)) - 15.5) < 70 / 8)
    planes = {"beam": "parallel", "angles_deg": {"step": 7.5}, "column_mm": 8}

    def load(**keys):
        keys = {"geometry": planes | {"radius_mm": 200}, "attenuation": water} | keys
        keys = {key: value for key, value in keys.items() if value is not None}
        return load_scan(
            describe(tmp_path, lines * np.exp(-0.0096 * lines), ("view", "row", "column"), kind="pet", **keys)
        )

    assert load(randoms=0).with_scatter().scatter.fraction < 0.01  # Its tails are empty.
    for keys in ({"background": 1}, {"additive": 1}, {"scatter": 1}, {"scatter": False}):
        assert (load(**keys).scatter_model, load(**keys).warnings) == (None, [])
    assert float(load(randoms=2, scatter=1).background) == 3
    assert "needs the scanner's `radius_mm`" in load(geometry=planes).warnings[0]
    assert "activity is too high" in load(attenuation=None, attenuation_factors=np.exp(-0.0096 * lines)).warnings[0]
    with pytest.raises(InputError, match="both background and scatter"):
        load(background=1, scatter=1)
    with pytest.raises(InputError, match="energy_resolution"):
        load(energy_resolution=12)
