"""Attenuation as users have it: STIR's images, CT series and noisy factors; and where it does not fit the emission."""

import numpy as np
import pytest
import torch

from hybrid_recon import InputError, load_scan
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.evaluation.fidelity import judge
from hybrid_recon.formats.dicom import dicom_files
from hybrid_recon.formats.images import write_nifti
from pet_helpers import chords, header_text, osem, positions, write_description, write_stir

# A cone of water off the axis, whose radius grows along the scanner's z.
RADII, CENTRE = 40 + 8.0 * np.arange(6), (20, -12)
ANGLE = np.radians(7.5 * np.arange(24))[:, None, None]
LINES = chords((np.arange(40) - 20) * 6 - CENTRE[0] * np.cos(ANGLE) - CENTRE[1] * np.sin(ANGLE), RADII[:, None])
FACTORS = np.exp(-0.0096 * LINES)
Y, X = (np.indices((80, 80)) - 40) * 3.0
WATER = (np.hypot(X - CENTRE[0], Y - CENTRE[1]) < RADII[:, None, None]).astype(np.float32)
HEAD_FIRST = np.array([[3.0, 0, 0, -120], [0, 3, 0, -120], [0, 0, -8, 20], [0, 0, 0, 1]])


def cone(folder, header=None, counts=LINES * FACTORS, **keys):
    write_stir(folder / "y.hs", {(0, 0): counts}, header)
    return load_scan(write_description(folder, "y.hs", scatter=False, **keys))


def nifti(folder, volume=0.0096 * WATER, shift=(0, 0, 0)):
    write_nifti(folder / "mu.nii", volume, ImageGrid((80, 80, 6), HEAD_FIRST).moved(shift).affine)
    return "mu.nii"


def fits(scan):
    return float(abs(scan.efficiency.numpy() / FACTORS - 1).mean()) < 0.02


@pytest.mark.parametrize("entering", ["head_in", "feet_in"])
@pytest.mark.parametrize("cropped", [False, True])
def test_an_image_as_stir_writes_it(tmp_path, entering, cropped):
    volume = 0.096 * (WATER[:, 4:, 10:] if cropped else WATER)
    volume.astype("<f4").tofile(tmp_path / "mu.v")
    keys = {"name of data file": "mu.v", "imagedata byte order": "LITTLEENDIAN", "number format": "float"}
    keys |= {f"matrix size [{axis}]": size for axis, size in enumerate(volume.shape[::-1], 1)}
    keys |= {f"scaling factor (mm/pixel) [{axis}]": size for axis, size in enumerate((3, 3, 8), 1)}
    keys |= {f"first pixel offset (mm) [{axis}]": at for axis, at in enumerate((-90, -108, 0), 1) if cropped}
    (tmp_path / "mu.hv").write_text(header_text(keys | {"number of bytes per pixel": 4}))
    scan = cone(tmp_path, {"patient orientation": entering}, attenuation="mu.hv", centre_mm=[5, 6, 700])
    assert fits(scan)
    assert scan.warnings == []


def test_a_nifti_image_from_stir_starts_at_zero_and_lies_head_first(tmp_path):
    scan = cone(tmp_path, {"patient orientation": None}, attenuation=nifti(tmp_path, shift=(0, 0, -20)))
    assert fits(scan)
    assert positions(scan.grid)[2, :, 0, 0].tolist() == [0, -8, -16, -24, -32, -40]
    assert "centre_mm: [0, 0, -20]" in scan.warnings[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("kvp", "bone"), [(80, 0.01354), (140, 0.01536)])
def test_a_ct_series_in_hu(tmp_path, kvp, bone, monkeypatch):
    monkeypatch.setattr(
        "hybrid_recon.formats.dicom._ct",
        lambda *_: {"SOPClassUID": "1.2.840.10008.5.1.4.1.1.2", "Modality": "CT", "KVP": kvp},
    )
    image, grid = torch.from_numpy(2000 * WATER - 1000), ImageGrid((80, 80, 6), HEAD_FIRST).moved((0, 0, -600))
    record = {"scan": {"kind": "ct"}, "settings": {"method": "m"}, "bundle": "b"}
    (tmp_path / "ct").mkdir()
    for name, content in dicom_files(Reconstruction(image, grid, image, image, units="HU"), record, {}):
        (tmp_path / "ct" / name).write_bytes(content)
    scan = cone(tmp_path, attenuation="ct", centre_mm=[0, 0, -600])
    assert (-np.log(scan.efficiency.numpy()).sum((0, 2)) / LINES.sum((0, 2))).tolist() == pytest.approx(
        [bone] * 6, rel=0.015
    )


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("fault", [None, "shifted", "flipped", "truncated"])
def test_an_image_that_does_not_fit_the_outline_fails_the_verdict(tmp_path, fault, counted):
    volume = 0.0096 * {"flipped": WATER[::-1], "truncated": WATER * (X < 50)}.get(fault, WATER)
    # With scatter and randoms that are not given.
    counts = np.random.default_rng(0).poisson(0.5 * LINES * FACTORS + 5) if counted else LINES * FACTORS
    result = osem(
        cone(tmp_path, counts=counts, attenuation=nifti(tmp_path, volume, (20 * (fault == "shifted"), 0, 0))), 1
    )
    assert ("attenuation" in judge(result, 1, {}, None)["findings"]) == bool(fault)
    assert any("centre_mm" in warning for warning in result.warnings) == bool(fault)


def test_units_are_checked_against_water(tmp_path):
    assert "1/cm" in cone(tmp_path, attenuation=nifti(tmp_path, 0.096 * WATER)).warnings[0]
    assert "water is 0.0096" in cone(tmp_path, attenuation=nifti(tmp_path, 0.003 * WATER)).warnings[0]
    for tissue, units, cause in [
        (0.03, None, "set `attenuation_units`"),
        (0.096, "1/mm", "not in the 1/mm"),
        (0.0096, "1/cm", "not in the 1/cm"),
        (0.096, "HU", "not HU"),
    ]:
        with pytest.raises(InputError, match=cause):
            cone(tmp_path, attenuation=nifti(tmp_path, tissue * WATER), attenuation_units=units)
    for power in (0.1, 10):
        write_stir(tmp_path / "af.hs", {(0, 0): FACTORS**power})
        assert "mm of water" in cone(tmp_path, attenuation_factors="af.hs").warnings[0]


@pytest.mark.parametrize("power", [1, -1])
def test_noisy_factors_are_told_from_noisy_corrections(tmp_path, power):
    write_stir(tmp_path / "af.hs", {(0, 0): FACTORS**power * np.random.default_rng(0).lognormal(0, 0.08, LINES.shape)})
    scan = cone(tmp_path, attenuation_factors="af.hs")
    assert float((scan.efficiency.numpy() / FACTORS).mean()) == pytest.approx(1, abs=0.01)
    assert len(scan.warnings) == (power < 0)
