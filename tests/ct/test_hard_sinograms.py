"""What real sinograms do, through each bundle that takes them."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import error
from hybrid_recon import InputError
from subjects import RING, SCANNER, for_each

sinograms = for_each("ct", "pet")
ANGLES = {
    "descending": 200 - 3.0 * np.arange(120),
    "uneven": np.sort(np.random.default_rng(0).uniform(0, 360, 150)),
    "past 360": 100 + 4.1 * np.arange(130),
    "both 0 and 360": np.linspace(0, 360, 121),
    "a short scan": 20 + 2.0 * np.arange(115),
}


def scanner_of(subject, **changes):
    return replace(RING if subject.kind == "pet" else SCANNER, **changes)


@sinograms
@pytest.mark.parametrize("angles", ANGLES.values(), ids=ANGLES)
@pytest.mark.slow
def test_any_angles_about_an_axis_off_centre(tmp_path, subject, angles):
    path, truth = subject.write(tmp_path, geometry=scanner_of(subject, angles_deg=angles, column_offset_mm=5.3))
    result = subject.run(path)
    assert subject.error(result.image, truth) < subject.tolerance
    assert result.fidelity["verdict"] != "fail"


@for_each("ct")
@pytest.mark.slow
def test_the_axis_is_found(tmp_path, subject):
    geometry = scanner_of(subject, column_offset_mm=-7.4)
    path, truth = subject.write(tmp_path, geometry=geometry, scanner={"column_offset_mm": "auto"})
    assert subject.error(subject.run(path).image, truth) < subject.tolerance


@for_each("ct", "pet", "mri_radial")
def test_radians_are_named(tmp_path, subject):
    if subject.kind == "mri_radial":
        path, _ = subject.write(tmp_path, angles=np.arange(30) * 6, stated=np.radians(np.arange(30) * 6))
    else:
        path, _ = subject.write(tmp_path, scanner={"angles_deg": np.radians(scanner_of(subject).angles_deg).tolist()})
    with pytest.raises(InputError, match="looks like radians"):
        subject.run(path)


@sinograms
@pytest.mark.parametrize("pixel_mm", [0.005, 5])
@pytest.mark.slow
def test_the_pixel_size_does_not_change_the_values(tmp_path, subject, pixel_mm):
    path, truth = subject.write(tmp_path, scale=pixel_mm / scanner_of(subject).voxel_mm[0])
    result = subject.run(path)
    assert subject.error(result.image, truth) < subject.tolerance
    # CT networks see only pixels. PET's has learned a scanner's resolution in mm.
    strange = subject.kind == "pet" and pixel_mm < 1
    assert result.fidelity["verdict"] == ("caution" if strange else "pass")
    assert any("trained" in warning for warning in result.warnings) == strange


@sinograms
@pytest.mark.slow
def test_unusable_values_get_no_weight_and_are_counted(tmp_path, subject):
    def spoil(counts):
        counts[3:9, 0, 15], counts[20, 0, 12:17] = np.nan, -4
        counts[..., 18] = np.nan if subject.kind == "pet" else 0
        return counts

    clean = subject.run(subject.write(tmp_path)[0])
    result = subject.run(subject.write(tmp_path, spoil=spoil)[0])
    assert error(result.image, clean.image) < 0.6 * subject.tolerance
    bins = 2 if subject.bundle == "dir_pcct" else 1
    counted = (
        ["66 bins hold NaN", "5 bins hold negative"]
        if subject.kind == "pet"
        else [f"{6 * bins} NaN", f"{125 * bins} zero"]
    )
    assert all(phrase in " ".join(result.warnings) for phrase in counted)
