"""Several bed positions as one image."""

import numpy as np
import pytest
import torch
import yaml

from hybrid_recon import InputError, check, load_scan
from hybrid_recon.formats.identity import read_identity
from hybrid_recon.formats.readers import find_scans
from pet_helpers import chords, osem, positions, ring_pairs, write_stir

RINGS, SEGMENTS = 6, [(gap, gap) for gap in range(-3, 4)]
DISC = np.tile(chords((np.arange(32) - 16) * 6.0), (24, 1, 1))
# The position in mm, which is no whole number of slices, and the start and the duration in seconds.
BEDS = [(-500, 0, 60), (-530, 70, 200), (-561, 300, 100)]


def uniform(_):
    return 1.0


def described(folder, activity=uniform, beds=None, **keys):
    """A cylinder of oxygen-15, with `activity(z in LPS)`. The first bed's centre is at z = 100."""
    for number, (position, start, seconds) in enumerate(BEDS):
        decays = seconds * np.mean(0.5 ** (np.linspace(start, start + seconds, 999) / 122.24))
        segments = {}
        for segment in SEGMENTS:
            z = 100 + position + 500 - 8 * (np.mean(ring_pairs(RINGS, *segment), (1, 2)) - 2.5)
            segments[segment] = (
                decays * DISC * np.hypot(1, 8 * segment[0] / 400) * np.reshape(activity(z) + 0 * z, (-1, 1))
            )
        header = {"number of rings": RINGS, "start horizontal bed position (mm)": position, "patient ID": "P7"}
        header |= {"study date": "2024:01:02", "study time": f"10:{start // 60}:{start % 60}"}
        write_stir(
            folder / f"{number}.hs", segments, header | {"image duration (sec)": seconds, "isotope name": "O-15"}
        )
    content = {"kind": "pet", "beds": beds or ["0.hs", "1.hs", "2.hs"], "centre_mm": [0, 0, 100], "calibration": 60}
    (folder / "scan.yaml").write_text(yaml.safe_dump(content | {"attenuation_factors": 1} | keys))
    return folder / "scan.yaml"


def profile(result):
    return positions(result.grid)[2, :, 0, 0], result.image[:, 11:21, 11:21].mean((1, 2)).numpy()


@pytest.mark.parametrize(("calibration", "level"), [(60, 1), (None, 60)])
def test_a_long_cylinder_is_even_across_the_overlaps(tmp_path, calibration, level):
    result = osem(described(tmp_path, calibration=calibration), 2)
    z, levels = profile(result)
    assert (z[0], z[-1]) == (120, 20)
    assert levels.tolist() == pytest.approx([level] * 26, rel=0.01)
    assert not any("overlap" in warning for warning in result.warnings)
    assert [fit.place.name for fit in result.fits] == ["bed 1", "bed 2", "bed 3"]
    assert result.acquisition["SeriesType"][0] == "WHOLE BODY"


def test_each_bed_lies_at_its_own_place(tmp_path):
    scan = load_scan(path := described(tmp_path, lambda z: z / 100))
    z, levels = profile(result := osem(scan, 2))
    assert levels[1:-1].tolist() == pytest.approx((z[1:-1] / 100).tolist(), abs=0.015)
    assert float((scan.operator(result.image) - scan.data).norm() / scan.data.norm()) < 0.05
    y = torch.rand(scan.data.shape)
    assert float((scan.operator(result.image) * y).sum()) == pytest.approx(
        float((result.image * scan.operator.H(y)).sum()), rel=1e-4
    )
    assert (find_scans(tmp_path), read_identity(path)["PatientID"]) == ([path], "P7")


@pytest.mark.slow
def test_the_check_names_a_bed_that_an_image_does_not_fit(tmp_path):
    image = osem(scan := load_scan(described(tmp_path)), 2).image
    image[-6:] *= 2
    assert [part["verdict"] for part in check(scan, image)["parts"]] == ["pass", "pass", "fail"]


def test_the_bed_with_more_counts_weighs_more_and_a_disagreement_is_named(tmp_path):
    beds = ["0.hs", {"data": "1.hs", "centre_mm": [0, 0, 100], "calibration": 400}]
    result = osem(described(tmp_path, beds=beds), 2)
    first, second = (
        seconds * 0.5 ** ((start + np.linspace(0, seconds, 99)) / 122.24) for _, start, seconds in BEDS[:2]
    )
    assert profile(result)[1].mean() == pytest.approx((first + second).mean() / (first + 2 * second).mean(), rel=0.01)
    assert any("bed 2 has 0.50 times" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"beds": "0.hs"}, "list of 2"),
        ({"beds": ["0.hs", "0.hs"]}, "bed 2.*give it `centre_mm`"),
        ({"beds": ["0.hs", {"data": "1.hs", "centre_mm": [9, 0, 0]}]}, "only along the axis"),
        ({"beds": ["0.hs", {"data": "1.hs", "nuclide": "F-18"}]}, "must share"),
        ({"start_s": 0}, "give each its `start_s`"),
        ({"randoms": "0.hs"}, "its own `randoms`"),
        ({"attenuation": "0.hs", "attenuation_factors": None}, "its own `attenuation`"),
    ],
)
def test_what_is_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        load_scan(described(tmp_path, **keys))
