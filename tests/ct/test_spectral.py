"""The physics of photon counting: tables, spectra, beam hardening and material maps."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from ct_helpers import HALF_TURN, counts_of, distances, rod
from hybrid_recon import InputError, SettingError, load_scan, reconstruct
from hybrid_recon.ct.calibration.hardening import hardened, hardening_loss, polychromatic
from hybrid_recon.ct.calibration.materials import MATERIALS, attenuation, basis_of, composition, decompose, separable
from hybrid_recon.ct.simulate.spectral import bin_spectra, materials_of, tube_spectrum
from scripts.corrections.flaws import agents_found
from xray_helpers import FAN, describe_ct


@pytest.mark.parametrize(
    ("material", "kev", "nist_cm2_per_g"),
    [("water", 60, 0.2059), ("bone", 60, 0.3148), ("iodine", 40, 22.10), ("gadolinium", 60, 11.75)],
)
def test_attenuation_is_that_of_nist(material, kev, nist_cm2_per_g):
    assert attenuation(material, [kev])[0] * 1e4 == pytest.approx(nist_cm2_per_g, rel=0.005)


def test_an_image_becomes_materials_that_look_the_same_at_70_kev():
    image = torch.tensor([0, 0.2, 1, 1.1, 1.6, 2.5])
    table = torch.tensor([attenuation(name, [70])[0] for name in MATERIALS]).float()
    assert (table @ materials_of(image) / (1000 * table[0])).tolist() == pytest.approx(image.tolist(), rel=0.015)


@pytest.mark.slow
def test_bins_hold_their_own_photons_and_some_from_above():
    spectra, kev = bin_spectra(120, [30, 50, 70]), np.arange(1, 121)
    assert 50 < tube_spectrum(120) @ kev < 58
    assert spectra.sum() == pytest.approx(1)
    own, above, below = (spectra[0, part].sum() / spectra[0].sum() for part in np.s_[29:49, 55:, :24])
    assert own > 0.7
    assert 0.03 < above < 0.25
    assert below < 0.001
    with pytest.raises(SettingError, match="must rise"):
        bin_spectra(120, [50, 30])


def test_a_single_energy_does_not_harden():
    spectra, paths = np.eye(100)[[39, 59]], torch.tensor([[1e5], [2e4], [100.0], [50.0]])
    wanted = basis_of(list(MATERIALS), spectra) @ paths.numpy()
    assert polychromatic(paths, spectra).numpy() == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    "paths", [[1e5, 0, 0, 0], [9e4, 2e4, 0, 0], [9e4, 1e4, 130, 130], [5e4, 0, 130, 0], [8e4, 3e4, 130, 0]]
)
@pytest.mark.slow
def test_hardening_is_undone(paths):
    spectra = bin_spectra()
    linear = basis_of(list(MATERIALS), spectra) @ paths
    recorded = polychromatic(torch.tensor(paths).float().view(4, 1, 1, 1), spectra)
    assert recorded[0] < 0.95 * linear[0]
    assert (recorded + hardening_loss(recorded, recorded.exp(), spectra)).flatten().numpy() == pytest.approx(
        linear, rel=0.005
    )


@pytest.mark.parametrize("thresholds", [[25], [25, 60], [24, 34, 42, 51, 68]])
def test_noisy_and_starved_rays_get_a_sound_correction(thresholds):
    spectra, paths = bin_spectra(120, thresholds), torch.tensor([1.2e5, 0, 0, 0]).view(4, 1, 1, 1)
    recorded = polychromatic(paths, spectra).expand(-1, 60, 1, 60)
    noisy = recorded + 0.1 * torch.randn(recorded.shape, generator=torch.Generator().manual_seed(0))
    noisy[0, :2], noisy[-1, 1:3] = 14, -1
    corrected = noisy + hardening_loss(noisy, torch.ones_like(noisy), spectra)
    assert corrected.isfinite().all()
    assert corrected[:, 10:].mean((1, 2, 3)).numpy() == pytest.approx(
        1.2e5 * basis_of(["water"], spectra)[:, 0], rel=0.015
    )


@pytest.mark.parametrize("non_negative", [True, False])
def test_decomposition_is_weighted_least_squares(non_negative):
    rng, basis = np.random.default_rng(0), basis_of(list(MATERIALS), bin_spectra())
    deviations = np.array([4, 2, 1, 1, 3]) * 1e-3
    images = basis @ (rng.random((4, 50)) * [[1000], [100], [2], [2]]) + deviations[:, None] * rng.normal(size=(5, 50))
    solve = nnls if non_negative else np.linalg.lstsq
    wanted = np.array([solve(basis / deviations[:, None], voxel / deviations)[0] for voxel in images.T]).T
    found = decompose(torch.from_numpy(images), basis, deviations.tolist(), non_negative)
    assert found.numpy() == pytest.approx(wanted, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("kev", "kept"),
    [([40, 70], [0, 1]), ([30, 40, 48, 60, 80], [0, 1, 2, 3]), ([40, 48, 60, 80, 100], [0, 1, 3]), ([60, 60], [0])],
)
def test_an_agent_is_separable_where_the_bins_straddle_its_edge(kev, kept):
    assert separable(np.stack([attenuation(name, kev) for name in MATERIALS], 1)) == kept


@pytest.mark.parametrize(
    ("spectra", "cause"),
    [
        (np.ones((2, 100)), "a row for each of the 1 energies"),
        (np.ones((1, 900)), "at most 800"),
        (np.zeros((1, 100)), "some counts"),
        (np.full((1, 100), np.nan), "finite"),
    ],
)
def test_bad_spectra_are_refused(tmp_path, spectra, cause):
    np.save(tmp_path / "spectra.npy", spectra)
    with pytest.raises(InputError, match=cause):
        load_scan(describe_ct(tmp_path, FAN, spectra="spectra.npy"))


@pytest.mark.parametrize("photons", [1e9, 3e3])
def test_iodine_is_never_called_bone_with_bins_above_its_edge(tmp_path, photons):
    kev = [40, 50, 60, 70, 80]
    water, iodine = (attenuation(name, kev) for name in ("water", "iodine"))
    parts = [[rod(0, 0, 34, 1000 * water[index]), rod(12, 5, 9, 10 * iodine[index])] for index in range(5)]
    counts = np.stack([counts_of(HALF_TURN, each, photons) for each in parts])
    keys = {"axes": ["energy", "view", "row", "column"], "values": "counts", "photons": photons, "energies_kev": kev}
    result = reconstruct(describe_ct(tmp_path, HALF_TURN, counts, **keys), "dir_pcct", method="fdk")
    vial = {name: float(amounts[0][distances(12, 5) < 5].mean()) for name, amounts in result.maps.items()}
    if photons > 1e6:
        assert (vial["iodine"], vial["bone"]) == (pytest.approx(10, abs=0.7), pytest.approx(0, abs=20))
    else:
        assert list(vial) == ["water", "bone_or_iodine", "gadolinium"]
        assert "cannot tell iodine" in result.warnings[-1]


def test_a_virtual_lesion_hardens_the_beam_as_a_real_one_does():
    spectra, body, lesion = bin_spectra(), torch.tensor([1.2e5, 5e3, 0, 0]), torch.tensor([1e3, 0, 0, 0])
    without, with_it = (polychromatic(paths.view(4, 1, 1, 1), spectra) for paths in (body, body + lesion))
    linear = torch.from_numpy(basis_of(list(MATERIALS), spectra) @ lesion.numpy()).float().view_as(without)
    assert (linear / (with_it - without)).max() > 1.1
    assert hardened(linear, without, spectra).numpy() == pytest.approx((with_it - without).numpy(), rel=0.05)


def test_any_material_that_xraydb_knows():
    assert attenuation("Gold", [100])[0] * 1e4 == pytest.approx(5.158, rel=0.01)  # NIST, in cm²/g
    assert composition("BaSO4")["Ba"] == pytest.approx(0.588, abs=0.001)
    assert composition("kapton").keys() == {"C", "H", "N", "O"}
    for name in ("golld", "../Au", "Au0", "(", "Xx9", "", 7):
        with pytest.raises(SettingError, match="is not known"):
            composition(name)


@pytest.mark.slow
def test_gold_and_barium_are_mapped():
    found = agents_found({"Au": 8, "Ba": 12}, [24, 38, 50, 65, 82], "fdk")
    assert found == pytest.approx({"Au": 8, "Ba": 12}, rel=0.05)
