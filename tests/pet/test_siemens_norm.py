"""The components of an mMR's normalisation, its calibration, and dead time from the singles."""

import numpy as np
import pytest

from hybrid_recon import InputError, load_scan
from pet_helpers import crystal_ends, header_text, ring_pairs, write_description

RINGS, COLUMNS, SEGMENTS = 3, 10, [(-1, 1), (-2, -2), (2, 2)]
RNG = np.random.default_rng(0)
COMPONENTS = {
    "geometric effects": RNG.uniform(1, 2, (5, COLUMNS + 2)),
    "crystal interference": RNG.uniform(0.9, 1.1, (COLUMNS + 2, 9)),
    "crystal efficiencies": RNG.uniform(0.8, 1.2, (RINGS, 504)),
    "axial effects": RNG.uniform(0.8, 1.2, 7),
    "paralyzing ring DT parameters": np.full(RINGS, -1e-6),
    "non-paralyzing ring DT parameters": np.full(RINGS, 2e-7),
}
SHARED = {"originating system": 2008, "%axial compression": 3, "%maximum ring difference": 2, "number of rings": RINGS}
NORM = SHARED | {"%SMS-MI header name space": "normalization header", "name of data file": "norm.n"}
NORM |= {"%scanner quantification factor (Bq*s/ECAT counts)": 2e7, "%cross calibration factor": 0.9}
NORM |= {"%scale factor [1]": [2.5, 2]}
for number, (name, values) in enumerate(COMPONENTS.items(), 1):
    NORM |= {f"%normalization component [{number}]": name, f"%matrix size [{number}]": list(values.shape[::-1])}
    NORM[f"data offset in bytes [{number}]"] = 4 * sum(each.size for each in list(COMPONENTS.values())[: number - 1])
EVENTS = SHARED | {"name of data file": "y.l", "data format": "CoincidenceList", "isotope name": "Zr-89"}
EVENTS |= {"%number of projections": COLUMNS, "%number of views": 126}
EVENTS |= {"%singles scale factor": 8, "%total number of singles blocks": 28}


def scan_of(folder, singles=(), norm=None):
    """Eight seconds. `singles` has the rate of each bucket in each second."""
    np.concatenate([each.ravel() for each in COMPONENTS.values()]).astype("<f4").tofile(folder / "norm.n")
    words = [2**31, 2**30]
    for second, rates in enumerate(singles):
        words += [2**31 + 1000 * second + 500, *(5 << 29 | at << 19 | int(rate) // 8 for at, rate in enumerate(rates))]
    np.array([*words, 0xBC000001, 2**31 + 7999], "<u4").tofile(folder / "y.l")
    (folder / "norm.n.hdr").write_text(header_text(NORM | (norm or {})))
    (folder / "y.l.hdr").write_text(header_text(EVENTS))
    return load_scan(write_description(folder, "y.l.hdr", normalization="norm.n.hdr"))


def by_pairs(live=1.0):
    """The efficiency of each bin, one pair of rings at a time."""
    geometric, interference, crystals, axial = list(COMPONENTS.values())[:4]
    (near, far), rows = crystal_ends(504, COLUMNS), []
    crystals = (crystals * live)[:, np.arange(504) - 1] * (np.arange(504) % 9 > 0)
    for row, pairs in enumerate(plane for segment in SEGMENTS for plane in ring_pairs(RINGS, *segment)):
        lines = sum(crystals[a, near] * crystals[b, far] * geometric[a + b, 1:-1] for a, b in pairs) / axial[row]
        rows.append((lines * interference[1:-1, np.arange(252) % 9].T).reshape(126, 2, -1).sum(1))
    return np.stack(rows, 1) * 8 * 0.2274 / (2e7 * 0.9 * 2.5)


def live_at(rate):
    return np.exp(-1e-6 * rate / 2 / (1 + 1e-7 * rate)) / (1 + 1e-7 * rate)


def test_components_and_calibration(tmp_path):
    scan = scan_of(tmp_path)
    np.testing.assert_allclose(scan.efficiency, by_pairs(), rtol=1e-4)
    assert {"NORM", "DCAL", "DECY"} == set(scan.corrections)
    assert any("dead time is not corrected" in warning for warning in scan.warnings)


def test_dead_time_follows_the_bucket_and_the_frame(tmp_path):
    rates = 16_000 * np.arange(1, 29)
    scan = scan_of(tmp_path, [rates] * 8)
    np.testing.assert_allclose(scan.efficiency, by_pairs(live_at(rates).repeat(18)), rtol=1e-4)
    assert "DTIM" in scan.corrections
    scan = scan_of(tmp_path, np.repeat([[400_000], [40_000]], 4, 0).repeat(28, 1))
    for start, rate in ((0, 400_000), (6, 40_000)):
        np.testing.assert_allclose(scan.frame(start, 2).efficiency, by_pairs(live_at(rate)) / 4, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"originating system": 1208}, "only the mMR's"),
        ({"%matrix size [3]": [504, 2]}, "2 rings of 504 crystals"),
        ({"%axial compression": 1}, "do not fit"),
        ({"data offset in bytes [4]": 10**6}, "truncated"),
    ],
)
def test_a_file_that_does_not_fit(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        scan_of(tmp_path, norm=change)


@pytest.mark.slow
def test_odd_values_give_a_scan_or_one_line(tmp_path):
    rng, messages = np.random.default_rng(0), []
    for key in NORM:
        for odd in rng.choice(["", "0", "-1", "3", "1e-30", "1e9", "nan", "{1,2}", "x"], 1):
            try:
                assert scan_of(tmp_path, [[9000] * 28], {key: odd}).efficiency.isfinite().all()
            except InputError as error:
                messages.append(str(error))
    assert messages
    assert [text for text in messages if "\n" in text or "is damaged" in text] == []
