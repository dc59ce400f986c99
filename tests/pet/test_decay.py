"""Decay, and SUV from DICOM's tags alone."""

import subprocess
from datetime import datetime

import numpy as np
import pydicom
import pytest

from helpers import needs
from hybrid_recon import InputError, load_scan
from hybrid_recon.formats.dicom import dicom_files
from pet_helpers import chords, osem, write_description, write_stir

DISC = np.tile(chords((np.arange(32) - 16) * 6.0), (24, 2, 1))
TIMES = {"image relative start time (sec)[1]": 300, "image duration (sec)[1]": 900}


def decayed(folder, half_life, header, **keys):
    """400 MBq in 70 kg, 40 minutes before time zero: an SUV of 1."""
    level = 400e6 / 70e3 * np.mean(0.5 ** ((2400 + np.linspace(300, 1200, 9001)) / half_life))
    write_stir(folder / "y.hs", {(0, 0): 0.01 * level * DISC}, TIMES | header)
    physics = {"calibration": 0.01, "attenuation_factors": 1, "injected_mbq": 400, "uptake_min": 40, "weight_kg": 70}
    return load_scan(write_description(folder, "y.hs", **physics | keys))


@pytest.mark.parametrize(
    ("half_life", "header", "keys"),
    [
        (1221.8, {"radionuclide name[1]": "^11^Carbon"}, {}),
        (1000, {"radionuclide halflife (sec)[1]": 1000}, {}),
        (4062.6, {"isotope name": "Ga-68"}, {"calibration_nuclide": "Ga-68"}),
        (597.9, {}, {"nuclide": "13N"}),
        (597.9, dict.fromkeys(TIMES), {"half_life_s": 597.9, "start_s": 300, "duration_s": 900}),
        (6586.2, {}, {}),
    ],
)
def test_the_image_is_the_activity_at_time_zero(tmp_path, half_life, header, keys):
    result = osem(decayed(tmp_path, half_life, header, **keys))
    assert float(result.maps["suv"][:, 11:21, 11:21].mean()) == pytest.approx(1, abs=0.01)
    assert float(result.image[:, 11:21, 11:21].mean()) == pytest.approx(
        400e6 / 70e3 * 0.5 ** (2400 / half_life), rel=0.01
    )
    assert result.warnings == []


def test_a_nuclide_that_is_unknown_or_disputed(tmp_path):
    with pytest.raises(InputError, match=r"'Xx-9' is not known.*half_life_s"):
        decayed(tmp_path, 1000, {"isotope name": "Xx-9"})
    assert "the file's is 1221.8 s" in decayed(tmp_path, 1000, {"isotope name": "C-11"}, nuclide="F-18").warnings[0]
    endless = decayed(tmp_path, 1000, {"image duration (sec)[1]": 1e9, "image relative start time (sec)[1]": 0})
    assert (endless.duration_s, endless.summary()["decay_correction"]) == (None, 1)


@pytest.mark.parametrize(
    ("half_life", "positrons", "header", "keys"),
    [
        (282_280, 0.2274, {"isotope name": "Zr-89"}, {}),
        (4062.6, 0.8891, {"isotope name": "F-18", "isotope branching factor": 0.97}, {"nuclide": "Ga-68"}),
        (5000, 0.5, {"isotope gamma halflife (sec)": 5000, "isotope branching factor": 0.5}, {}),
        (5000, 0.5, {}, {"half_life_s": 5000, "positron_fraction": 0.5}),
    ],
)
def test_a_calibration_with_fluorine_serves_any_nuclide(tmp_path, half_life, positrons, header, keys):
    """The counts are 0.01 for each Bq/mL of this nuclide."""
    own = decayed(tmp_path, half_life, header, **keys)
    assert any("calibration_nuclide" in warning for warning in own.warnings)
    scan = decayed(
        tmp_path, half_life, header, calibration=0.01 * 0.9686 / positrons, calibration_nuclide="F-18", **keys
    )
    assert float(scan.efficiency.mean()) == pytest.approx(float(own.efficiency.mean()), rel=1e-5)


def test_times_in_other_zones_and_an_injection_after_the_start(tmp_path):
    header = {f"%{what} date (yyyy:mm:dd)": "2025:03:04" for what in ("study", "tracer injection")}
    header |= {
        "%study time (hh:mm:ss GMT-05:00)": "06:00:00",
        "%tracer injection time (hh:mm:ss GMT+05:30)": "15:30:00",
    }
    assert decayed(tmp_path, 6586.2, header, uptake_min=None).tracer.uptake_s == 3600
    assert decayed(tmp_path, 6586.2, {}, uptake_min=-1).bq_per_g == pytest.approx(400e6 / 70e3 * 2 ** (60 / 6586.2))


def series(scan, **options):
    result, record = osem(scan, 1, **options), {"scan": scan.summary(), "settings": {"method": "osem"}, "bundle": "b"}
    return result, dict(dicom_files(result, record, {"PatientWeight": "99"}))


@pytest.mark.parametrize("clock", [{}, {"study date": "2024:03:01", "study time": "00:10:00"}])
def test_suv_from_the_tags_alone(tmp_path, clock):
    """As the vendor-neutral recipe of QIBA has it."""
    result, files = series(decayed(tmp_path, 1221.8, {"isotope name": "C-11"} | clock, uptake_min=40.01))
    for content, ours in zip(files.values(), result.maps["suv"].numpy(), strict=True):
        (tmp_path / "a.dcm").write_bytes(content)
        image = pydicom.dcmread(tmp_path / "a.dcm")
        tracer = image.RadiopharmaceuticalInformationSequence[0]
        assert (image.Units, image.DecayCorrection, image.ActualFrameDuration) == ("BQML", "START", 900_000)
        start, acquired = (
            datetime.strptime(image[f"{what}Date"].value + image[f"{what}Time"].value, "%Y%m%d%H%M%S")
            for what in ("Series", "Acquisition")
        )
        assert (acquired - start).total_seconds() == 300
        waited = start - datetime.strptime(tracer.RadiopharmaceuticalStartDateTime, "%Y%m%d%H%M%S.%f")
        dose = tracer.RadionuclideTotalDose * 2 ** (-waited.total_seconds() / tracer.RadionuclideHalfLife)
        suv = (image.pixel_array * image.RescaleSlope + image.RescaleIntercept) * 1000 * image.PatientWeight / dose
        assert abs(suv / ours.clip(1e-9) - 1)[ours > 0.05].max() < 1e-3
        assert image.DecayFactor == pytest.approx(2 ** (image.FrameReferenceTime / 1000 / 1221.8))
        assert tracer.RadionuclideCodeSequence[0].CodeMeaning == "^11^Carbon"
        assert not clock or tracer.RadiopharmaceuticalStartDateTime.startswith("20240229232959.4")


@needs("dciodvfy")
@pytest.mark.parametrize(
    "keys", [{}, {"nuclide": "Zr-89", "tracer": "DFO", "height_cm": 170}, {"injected_mbq": None, "calibration": None}]
)
def test_dciodvfy_finds_no_error(tmp_path, keys):
    (tmp_path / "a.dcm").write_bytes(series(decayed(tmp_path, 6586.2, {}, **keys))[1]["0000.dcm"])
    report = subprocess.run(["dciodvfy", tmp_path / "a.dcm"], capture_output=True, text=True).stderr
    assert "PETImage" in report
    assert [line for line in report.splitlines() if "Error" in line] == []
