"""Attenuation as users have it: STIR's images, CT series and noisy factors; and where it does not fit the emission."""

import io
from contextlib import nullcontext

import numpy as np
import pydicom
import pytest

from hybrid_recon import InputError, load_scan
from hybrid_recon.core.grid import ImageGrid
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


def ct_series(folder, hounsfield, heights, **tags):
    """A file for each slice (y, x), in no order."""
    (folder / "ct").mkdir()
    for number, (plane, z) in enumerate(zip(hounsfield, heights, strict=True)):
        image = pydicom.Dataset()
        image.file_meta = pydicom.FileMetaDataset()
        image.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
        image.update({"SOPClassUID": pydicom.uid.CTImageStorage, "SeriesInstanceUID": "1.2", "PixelSpacing": [3, 3]})
        image.update({"ImagePositionPatient": [-120, -120, float(z)], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
        image.update({"RescaleSlope": 2, "RescaleIntercept": -1000, **tags})
        image.set_pixel_data(((plane + 1000) / 2).astype("u2"), "MONOCHROME2", 16)
        image.save_as(folder / "ct" / f"{number * 7 % 101}.dcm", enforce_file_format=True)
    return "ct"


@pytest.mark.parametrize(
    ("missing", "outcome"),
    [(np.s_[2:12], None), (np.s_[17], "interpolated"), (np.s_[16:19], "lacks slices.*-620 to -588")],
)
def test_each_slice_of_a_ct_lies_at_its_own_position(tmp_path, missing, outcome):
    slices, heights = 1000 * np.pad(WATER, [(14, 3), (0, 0), (0, 0)], "edge") - 1000, -468 - 8.0 * np.arange(23)
    ct = ct_series(tmp_path, np.delete(slices, missing, 0), np.delete(heights, missing))
    with pytest.raises(InputError, match=outcome) if "lacks" in str(outcome) else nullcontext():
        scan = cone(tmp_path, attenuation=ct, centre_mm=[0, 0, -600])
        assert fits(scan)
        assert [outcome in warning for warning in scan.warnings] == [True] * bool(outcome)


def test_a_long_ct_needs_the_scans_place(tmp_path):
    ct = ct_series(tmp_path, 1000 * WATER[[2] * 12] - 1000, np.arange(-100, 200, 25))
    assert "`centre_mm` places it" in cone(tmp_path, attenuation=ct).warnings[0]
    with pytest.raises(InputError, match=r"bed at -412 mm; set `centre_mm`"):
        cone(tmp_path, {"start horizontal bed position (mm)": -412}, attenuation=ct)


def test_the_dicom_lies_in_the_cts_frame_of_reference(tmp_path):
    ct = ct_series(tmp_path, 1000 * WATER - 1000, 20 - 8 * np.arange(6), FrameOfReferenceUID="1.5", PatientSize=1.6)
    for keys, height in (({}, 1.6), ({"height_cm": 181}, 1.81)):
        scan = cone(tmp_path, attenuation=ct, **keys)
        record = {"scan": scan.summary(), "settings": {"method": "m"}, "bundle": "b"}
        image = pydicom.dcmread(io.BytesIO(next(dicom_files(osem(scan, 1), record, {}))[1]))
        assert (image.FrameOfReferenceUID, image.PatientSize) == ("1.5", height)


def test_hardware_adds_to_the_patient_only_where_its_image_is(tmp_path):
    """A rod of 20 mm, five times as dense as water, beside the first three slices."""
    rod = 0.48 * (np.hypot(X, Y - 96) < 10)
    write_nifti(tmp_path / "coil.nii", np.stack([rod] * 3), HEAD_FIRST)
    keys = {"attenuation": nifti(tmp_path), "hardware_attenuation": "coil.nii"}
    added = cone(tmp_path, hardware_units="1/cm", **keys).efficiency / cone(tmp_path, attenuation="mu.nii").efficiency
    assert (-6 * added.log().sum(2).mean(0)).tolist() == pytest.approx([0.9 * rod.sum()] * 3 + [0] * 3, rel=0.02)
    for units in (None, "1/mm"):
        with pytest.raises(InputError, match="hardware_units"):
            cone(tmp_path, hardware_units=units, **keys)


def test_an_image_far_wider_than_the_activity(tmp_path):
    wide = 0.0096 * (np.hypot(X - CENTRE[0], Y - CENTRE[1]) < 1.5 * RADII[:, None, None])
    assert "far wider" in cone(tmp_path, attenuation=nifti(tmp_path, wide)).warnings[0]
    bladder = 50 * chords((np.arange(40) - 20) * 6 - CENTRE[0] * np.cos(ANGLE) - CENTRE[1] * np.sin(ANGLE), 20)
    counts = (LINES + bladder * (np.arange(6) < 3)[:, None]) * FACTORS
    assert cone(tmp_path, counts=counts, attenuation=nifti(tmp_path)).warnings == []


def test_air_that_attenuates_misleads_neither_the_units_nor_the_model(tmp_path):
    assert fits(cone(tmp_path, attenuation=nifti(tmp_path, 0.009 + 0.087 * WATER)))


@pytest.mark.parametrize(("kvp", "bone"), [(80, 0.01354), (140, 0.01536)])
def test_a_ct_series_in_hu(tmp_path, kvp, bone):
    ct_series(tmp_path, 2000 * WATER - 1000, -580 - 8 * np.arange(6), KVP=kvp)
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
