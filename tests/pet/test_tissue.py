"""Too few counts in ordinary tissue, beside a hot organ; the prior that holds their noise down; and STIR's images."""

import numpy as np
import pytest

from hybrid_recon import check, load_scan
from hybrid_recon.bundle import ScanInferer
from hybrid_recon.pet import Frames
from pet_helpers import chords, header_text, osem, write_description, write_stir

COLUMNS = (np.arange(33) - 16) * 6.0


def scan_of(folder, level, bladder=0, **keys):
    rates = level * np.tile(chords(COLUMNS, 80) + bladder * chords(COLUMNS, 8), (48, 2, 1))
    write_stir(folder / "y.hs", {(0, 0): np.random.default_rng(0).poisson(rates)})
    return load_scan(write_description(folder, "y.hs", attenuation_factors=1, **keys))


def test_a_hot_bladder_does_not_hide_poor_counts(tmp_path):
    """It has nine tenths of them."""
    plain, hot = (osem(scan_of(tmp_path, 0.006, bladder), 2, 16) for bladder in (0, 900))
    assert hot.diagnostics["count_noise"] == pytest.approx(plain.diagnostics["count_noise"], rel=0.25)
    assert all(any("too few for 16 subsets" in text for text in each.warnings) for each in (plain, hot))


def test_rdp_smooths_alike_in_any_units(tmp_path):
    inferer = ScanInferer(Frames(), lambda emission, _: emission.rdp(0.1, 2, 4))
    results = [inferer(scan_of(tmp_path, 0.1, calibration=units), None) for units in (0.1, 1e-7)]
    image, plain = (x[:, 9:24, 9:24] for x in (results[0].image, results[0].plain))
    assert float(image.mean()) == pytest.approx(1, abs=0.03)
    assert image.std() < 0.3 * plain.std()
    assert (results[1].image / 1e6).allclose(results[0].image, atol=0.01)


def test_rdp_is_stable_with_stray_counts_and_no_background(tmp_path):
    scan = scan_of(tmp_path, 1)
    scan.counts[::7, :, 1] = 1
    image = ScanInferer(Frames(), lambda emission, _: emission.rdp(0.0015, 2, 3))(scan, None).image
    assert float(image[:, 9:24, 9:24].mean()) == pytest.approx(1, abs=0.03)
    assert image.max() < 2


def test_the_check_reads_an_interfile_image(tmp_path):
    image = osem(scan := scan_of(tmp_path, 1), 2).image.numpy()
    keys = {"name of data file": "x.v", "number format": "float", "number of bytes per pixel": 4}
    for axis, size, voxel_mm in zip((1, 2, 3), scan.grid.shape, scan.grid.voxel_mm, strict=True):
        keys |= {f"matrix size [{axis}]": size, f"scaling factor (mm/pixel) [{axis}]": voxel_mm}
    image.astype(">f4").tofile(tmp_path / "x.v")
    (tmp_path / "x.hv").write_text(header_text(keys))
    assert check(scan, tmp_path / "x.hv")["unexplained_share"] == check(scan, image)["unexplained_share"] < 0.06
