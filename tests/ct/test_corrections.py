"""Each correction mends its fault, can be set or switched off, and leaves a sound scan alone."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from ct_helpers import (
    BODY,
    FULL_FAN,
    HALF_TURN,
    PHOTONS,
    corrections_of,
    counts_of,
    distances,
    plain_image,
    rod,
    scan_of,
)
from helpers import DATA, error, needs_data, read_nifti
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app.cli import main
from scripts.peers.compare_rings import compare
from xray_helpers import CONE, describe_ct, exact_sinogram, voxelised

beams = pytest.mark.parametrize("geometry", [HALF_TURN, FULL_FAN], ids=["parallel", "fan"])
SOUND = {
    "a body": BODY,
    "a centred rod": [*BODY, rod(0, 0, 5, 0.2)],
    "a wire on the axis": [*BODY, rod(0, 0, 1.2, 0.5)],
    "a tube": [rod(0, 0, 30, 0.1), rod(0, 0, 28, -0.1)],
    "a thin tube": [rod(0, 0, 30.3, 0.2), rod(0, 0, 29.7, -0.2)],
    "a faint tube in a body": [*BODY, rod(0, 0, 20.8, 0.015), rod(0, 0, 20, -0.015)],
    "a plate": [rod(0, 0, 40, 0.1, 1.5)],
    "a faint body": [(centre, axes, value / 20) for centre, axes, value in BODY],
}


@beams
@pytest.mark.parametrize("parts", SOUND.values(), ids=SOUND)
@pytest.mark.slow
def test_a_sound_scan_is_left_as_it_is(tmp_path, geometry, parts):
    counts = counts_of(geometry, parts, 100_000)
    scan = scan_of(tmp_path, geometry, counts, {"column_offset_mm": None}, photons=100_000)
    assert (corrections_of(scan), scan.warnings) == ({}, [])
    assert error(scan.data, np.log(100_000 / counts)) < 1e-5


def beam_off(counts):
    counts[40:42] = np.random.default_rng(0).normal(0, 3, counts[40:42].shape)


def flat_and_saturated(counts):
    counts[30], counts[77] = PHOTONS, 65535


def decaying(counts):
    counts *= np.linspace(1, 0.7, len(counts))[:, None, None]


def leaning(counts):
    counts *= 1 + np.linspace(0, 1, len(counts))[:, None, None] * np.linspace(-0.08, 0.08, 96)


def hit(counts):
    counts[[5, 50, 90, 91, 91], 0, [3, 48, 60, 30, 31]] += 30_000


def miscalibrated(counts):
    counts[..., [9, 22, 35, 55, 66, 80]] *= [1.04, 0.96, 1.04, 1.06, 0.9, 0.96]


def all_miscalibrated(counts):
    counts *= np.random.default_rng(0).normal(1, 0.02, 96)


def erratic(counts):
    counts[..., 40] *= np.random.default_rng(0).uniform(0.8, 1.2, counts.shape[:2])


# The correction, its count, and the share of the fault's error that may be left.
FAULTS = {
    beam_off: ("frames", 2, 0.1),
    flat_and_saturated: ("frames", 2, 0.4),
    decaying: ("flux", 120, 0.05),
    leaning: ("flux", 120, 0.15),
    hit: ("zingers", 5, 0.1),
    miscalibrated: ("rings", 6, 0.35),  # Column 22 lies on the outline of the body, and may stay.
    all_miscalibrated: ("rings", 96, 0.5),
    erratic: ("rings", 1, 0.5),
}


@beams
@pytest.mark.parametrize("spoil", FAULTS, ids=lambda spoil: spoil.__name__)
@pytest.mark.slow
def test_a_fault_is_mended_and_counted(tmp_path, geometry, spoil):
    (name, count, share), counts = FAULTS[spoil], counts_of(geometry)
    clean = plain_image(scan_of(tmp_path, geometry, counts))
    spoil(counts)
    mended, left = (scan_of(tmp_path, geometry, counts, corrections=keys) for keys in ("auto", {name: "off"}))
    assert corrections_of(mended)[name] == pytest.approx(count, abs=1 if name == "rings" else 0)
    assert name not in corrections_of(left)
    assert error(plain_image(mended), clean) < share * error(plain_image(left), clean)


def test_views_in_any_order_are_mended_in_their_places(tmp_path):
    order, counts = np.random.default_rng(0).permutation(120), counts_of(FULL_FAN)
    beam_off(counts), hit(counts)
    ordered, shuffled = scan_of(tmp_path, FULL_FAN, counts), scan_of(tmp_path, FULL_FAN.subset(order), counts[order])
    assert torch.equal(shuffled.measured, ordered.measured[:, order])
    assert error(shuffled.data, ordered.data[order]) < 1e-6


def test_rings_go_and_a_centred_tube_stays(tmp_path):
    counts = counts_of(HALF_TURN, SOUND["a thin tube"])
    clean = scan_of(tmp_path, HALF_TURN, counts).data
    counts[..., [8, 30, 40, 58]] *= 1.05
    assert (scan_of(tmp_path, HALF_TURN, counts).data - clean).abs().max() < 0.01


def test_each_correction_can_be_set(tmp_path):
    counts = counts_of(HALF_TURN)
    counts[..., 5] *= 1.012
    counts[60, 0, 90] *= 1.12
    counts[100] *= 1.03
    assert not corrections_of(scan_of(tmp_path, HALF_TURN, counts))
    keys = {"frames": [3, 4, 9], "zingers": 6, "rings": 0.005}
    assert corrections_of(scan_of(tmp_path, HALF_TURN, counts, corrections=keys)) == {
        "frames": 3,
        "zingers": 1,
        "rings": 1,
    }
    dim = counts_of(HALF_TURN) / 30  # Air that is so far from the flat could as well be an object.
    assert "flux" not in corrections_of(scan_of(tmp_path, HALF_TURN, dim))
    assert (
        error(scan_of(tmp_path, HALF_TURN, dim, corrections={"flux": 6}).data, exact_sinogram(HALF_TURN, BODY)) < 0.02
    )
    for keys, cause in (
        ({"ring": 1}, "did you mean 'rings'"),
        ({"frames": [120]}, "0 to 119"),
        ({"flux": "x"}, "flux"),
    ):
        with pytest.raises(InputError, match=cause):
            scan_of(tmp_path, HALF_TURN, counts, corrections=keys)


@pytest.mark.slow
def test_algotom_takes_a_stripe_that_comes_and_goes(tmp_path):
    counts = counts_of(HALF_TURN)
    clean = scan_of(tmp_path, HALF_TURN, counts).data
    counts[:40, :, 6] *= 1.2
    left, mended = (scan_of(tmp_path, HALF_TURN, counts, corrections={"rings": key}).data for key in ("auto", "strong"))
    assert (mended - clean)[:40, :, 6].abs().mean() < 0.02 < 0.15 < (left - clean)[:40, :, 6].abs().mean()


@needs_data
@pytest.mark.slow
def test_rings_on_the_measured_tooth():
    (change, (left,)), (by_sorting, (sorting,)), _ = compare(DATA / "measured" / "tooth.h5", draws=1).values()
    assert change < by_sorting
    assert left < min(sorting, 0.35)


def test_a_beam_that_moves_up_and_down(tmp_path):
    geometry = replace(HALF_TURN, image_shape=(96, 96, 6))
    counts = counts_of(geometry) * (
        1 + np.sin(np.arange(120) / 9)[:, None, None] * np.linspace(-0.04, 0.04, 6)[:, None]
    )
    assert abs(scan_of(tmp_path, geometry, counts).data.numpy() - exact_sinogram(geometry, BODY)).mean(2).max() < 0.02
    assert (scan_of(tmp_path, geometry, counts).data.numpy() - exact_sinogram(geometry, BODY)).mean(2).std() < 0.004


def test_flicker_with_no_air_in_view(tmp_path):
    counts, gains = counts_of(HALF_TURN, [rod(0, 0, 70, 0.02)]), np.random.default_rng(1).normal(1, 0.04, (120, 1, 1))
    scan = scan_of(tmp_path, HALF_TURN, counts * gains, corrections={"truncation": False})
    assert scan.data.mean((1, 2)).diff().std() < 0.01
    assert error(scan.data, np.log(PHOTONS / counts)) < 0.01


def test_an_empty_and_an_outlying_flat_are_left_out(tmp_path):
    flats = np.random.default_rng(1).poisson(PHOTONS, (9, 1, 96)).astype(np.uint16)
    flats[0], flats[4, :, 20:70], flats[6, 0, 50] = 2, 9000, 65535
    counts, exact = counts_of(HALF_TURN), exact_sinogram(HALF_TURN, BODY)
    scan = scan_of(tmp_path, HALF_TURN, counts, photons=flats)
    assert (corrections_of(scan), scan.warnings[0][:16]) == ({"flats": 2}, "2 of the 9 flats")
    assert abs((scan.data.numpy() - exact).mean(0)).max() < 0.012
    assert error(scan_of(tmp_path, HALF_TURN, counts, photons=flats, corrections="off").data, exact) > 0.05


def test_an_integer_flat_below_its_dark_is_a_dead_pixel(tmp_path):
    flat, dark = np.full(96, PHOTONS + 100, np.uint16), np.full(96, 100, np.uint16)
    counts, flat[60] = (counts_of(HALF_TURN) + 100).astype(np.uint16), 99
    scan = scan_of(tmp_path, HALF_TURN, counts, photons=flat, dark=dark)
    assert scan.warnings == ["Some values were given no weight: 120 in dead pixels."]
    assert error(scan.data, exact_sinogram(HALF_TURN, BODY)) < 0.02


METAL = {
    "steel": ([rod(14, 6, 6, 1.2)], 0),
    "steel, with read noise": ([rod(14, 6, 6, 1.2)], 3),
    "two rods": ([rod(14, 6, 6, 1.2), rod(-14, 10, 5, 1.2)], 0),
    "on the axis": ([rod(0, 0, 8, 1.2)], 0),
}


@pytest.mark.parametrize(("rods", "read_noise"), METAL.values(), ids=METAL)
@pytest.mark.slow
def test_metal_is_dense_and_solid(tmp_path, rods, read_noise):
    counts = counts_of(FULL_FAN, [BODY[0], *rods]) + np.random.default_rng(1).normal(0, 1, (120, 1, 96)) * read_noise
    (x, y, _), (radius, *_), _ = rods[0]
    core, rim = distances(x, y) < 2.5, abs(distances(x, y) - radius + 1.25) < 0.75
    solid, hollow, known = (
        plain_image(scan_of(tmp_path, FULL_FAN, counts, corrections={"metal": key}))[0] for key in (True, False, 1.23)
    )
    assert hollow[core].mean() < 0.65 * hollow[rim].mean()
    assert solid[core].mean() > max(0.85 * solid[rim].mean(), 0.75)
    assert known[core].mean() == pytest.approx(1.23, rel=0.1)


def test_a_dead_patch_and_a_low_dose_are_no_metal(tmp_path):
    counts = counts_of(FULL_FAN)
    counts[..., 47:50], counts[..., 20:28], counts[7:12, :, 60:70] = 0, 0, 0
    assert "metal" not in corrections_of(scan_of(tmp_path, FULL_FAN, counts))
    assert not corrections_of(scan_of(tmp_path, FULL_FAN, counts_of(FULL_FAN, photons=12), photons=12)).get("metal")


WIDE = {"a disc": [rod(0, 0, 62, 0.02)], "shoulders": [rod(5, 0, 70, 0.02, 42), rod(10, 0, 8, 0.02)]}


@beams
@pytest.mark.parametrize("parts", WIDE.values(), ids=WIDE)
def test_an_object_wider_than_the_detector_keeps_its_value(tmp_path, geometry, parts):
    counts, inner = counts_of(geometry, parts), distances() < 38
    truth = voxelised(geometry, parts)[0][inner].mean()
    extended, cut = (scan_of(tmp_path, geometry, counts, corrections={"truncation": key}) for key in (True, False))
    assert plain_image(extended)[0][inner].mean() == pytest.approx(truth, rel=0.015)
    assert plain_image(cut)[0][inner].mean() > 1.06 * truth
    assert "wider than the detector" in extended.warnings[0]
    assert extended.summary() | {"corrections": None} == cut.summary() | {"corrections": None}
    assert extended.covered[0].numpy()[inner].all()
    assert not extended.covered[0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("bundle", ["deep_ir", "pd_unet"])
def test_a_network_keeps_a_wide_object_right_and_metal_solid(tmp_path, bundle):
    geometry = HALF_TURN.subset(slice(0, None, 2))
    wide = reconstruct(scan_of(tmp_path, geometry, counts_of(geometry, WIDE["a disc"])), bundle).image[0].numpy()
    assert wide[distances() < 38].mean() == pytest.approx(0.02, rel=0.03)
    metal = reconstruct(scan_of(tmp_path, geometry, counts_of(geometry, [BODY[0], rod(14, 6, 6, 1.2)])), bundle)
    core, rim = (metal.image[0].numpy()[abs(distances(14, 6) - radius) < 1].mean() for radius in (1, 4.5))
    assert core > max(0.8 * rim, 0.75)


def test_a_known_diameter_sets_the_extension(tmp_path):
    counts = counts_of(HALF_TURN, [rod(0, 0, 130, 0.01)])
    guessed, told = (scan_of(tmp_path, HALF_TURN, counts, corrections={"truncation": key}) for key in (True, 260))
    assert plain_image(told)[0, 48, 48 - 8 : 48 + 8].mean() == pytest.approx(0.01, rel=0.04)
    assert told.geometry.columns > 250 > guessed.geometry.columns


@pytest.mark.parametrize("views", [60, 120], ids=["half a turn", "a full turn"])
def test_a_shifted_detector_needs_a_full_turn(tmp_path, views):
    geometry = replace(HALF_TURN, angles_deg=np.arange(views) * 3.0, columns=56, column_offset_mm=19)
    scan = scan_of(tmp_path, geometry, counts_of(geometry))
    if views == 120:
        assert (scan.warnings, scan.covered) == ([], None)
    else:
        assert "needs a full turn, so voxels over 8.5 mm" in scan.warnings[-1]
        assert np.array_equal(scan.covered[0], distances() <= 8.5)


def test_the_axis_is_found_through_sloping_air(tmp_path):
    geometry = replace(HALF_TURN, column_offset_mm=3)
    counts = counts_of(geometry, [rod(0, 0, 22, 0.04), rod(9, 4, 6, 0.03)]) * np.linspace(0.93, 1.07, 96)
    for offset in ("auto", None):
        scan = scan_of(tmp_path, geometry, counts, {"column_offset_mm": offset})
        assert scan.summary()["column_offset_mm"] == pytest.approx(3, abs=0.1)
    assert (
        scan_of(tmp_path, geometry, counts, {"column_offset_mm": None}, corrections="off").geometry.column_offset_mm
        == 0
    )


@beams
def test_a_stated_axis_is_kept_with_a_warning(tmp_path, geometry):
    scan = scan_of(tmp_path, geometry, counts_of(replace(geometry, column_offset_mm=5)))
    assert scan.geometry.column_offset_mm == 0
    assert float(scan.warnings[0].split("offset of ")[1].split()[0]) == pytest.approx(5, abs=0.2)


def test_the_axis_is_found_for_each_row(tmp_path):
    rows = [counts_of(replace(HALF_TURN, column_offset_mm=shift)) for shift in np.linspace(-1, 3, 8)]
    geometry = replace(HALF_TURN, image_shape=(96, 96, 8), column_offset_mm=1)
    upright = exact_sinogram(geometry, BODY)
    for scanner, largest in (({"column_offset_mm": "auto"}, 0.02), ({"tilt_deg": -29.74}, 0.02)):
        assert error(scan_of(tmp_path, geometry, np.concatenate(rows, 1), scanner).data, upright) < largest
    assert error(scan_of(tmp_path, geometry, np.concatenate(rows, 1), {"tilt_deg": 0}).data, upright) > 0.05


def test_a_rolled_camera_is_turned_back(tmp_path):
    geometry = replace(HALF_TURN, angles_deg=np.arange(60) * 3.0, image_shape=(96, 96, 40))
    upright = exact_sinogram(geometry, [*BODY, ((20, 0, 4), (8, 8, 6), 0.08)])
    rolled = ndimage.rotate(upright, 3, (1, 2), reshape=False, order=3, mode="nearest")
    scan = load_scan(describe_ct(tmp_path, geometry, rolled))
    assert error(scan.data[:, 3:-3], upright[:, 3:-3]) < 0.4 * error(rolled[:, 3:-3], upright[:, 3:-3])
    assert abs(scan.data.numpy() - upright)[:, 16:32, 62:74].mean() < 0.01


@pytest.mark.parametrize("views", [120, 77], ids=["a full turn", "a short scan"])
def test_angles_that_run_the_other_way_name_the_key(tmp_path, views):
    geometry = FULL_FAN.subset(slice(views))
    backward, counts = replace(geometry, angles_deg=-geometry.angles_deg), counts_of(geometry)
    assert "geometry.reverse_angles" in scan_of(tmp_path, backward, counts).warnings[0]
    scan = scan_of(tmp_path, backward, counts, {"reverse_angles": True})
    assert (scan.warnings, scan.geometry.angles_deg[1]) == ([], 3)


@pytest.mark.slow
def test_the_report_counts_and_pictures_them_and_the_output_marks_what_is_unseen(tmp_path):
    counts = counts_of(replace(FULL_FAN, column_offset_mm=4), WIDE["shoulders"])
    beam_off(counts), hit(counts)
    path = describe_ct(tmp_path, FULL_FAN, counts, values="counts", photons=PHOTONS)
    main(["run", "deep_ir", str(path), "--method", "fbp", "--output_dir", str(tmp_path)])
    counted = json.loads((tmp_path / "scan" / "report.json").read_text())["scan"]["corrections"]
    page = (tmp_path / "scan" / "report.html").read_text("utf-8")
    assert (counted["frames"], counted["zingers"], counted["truncation"] > 20) == (2, 5, True)
    for name in counted:
        assert "<img" in page.split(f"<h2>Correction: {name}</h2>")[1].split("<h2>")[0]
    geometry = page.split("Is the geometry right?")[1].split("<h2>")[0]
    assert (geometry.count("<img"), "With the angles negated" in geometry) == (7, True)
    assert read_nifti(tmp_path / "scan" / "covered.nii.gz")[0, [0, 48], [0, 48]].tolist() == [0, 1]


@pytest.mark.slow
def test_the_right_geometry_is_among_those_in_the_figure(tmp_path):
    scan = scan_of(tmp_path, FULL_FAN, counts_of(replace(FULL_FAN, column_offset_mm=4 * FULL_FAN.column_mm)))
    result = reconstruct(scan, "deep_ir", method="fbp")
    errors = {each.name: error(each.image, voxelised(FULL_FAN, BODY)[0]) for each in result.figures[-1].panels}
    assert min(errors, key=errors.get) == "column_offset_mm: 6.6667"
    assert not reconstruct(scan_of(tmp_path, FULL_FAN, counts_of(FULL_FAN)), "deep_ir", method="fbp").figures


@pytest.mark.parametrize("bundle", ["deep_ir", "pd_unet"])
@pytest.mark.parametrize("beam", ["fan", "cone"])
@pytest.mark.slow
def test_fbp_of_a_coarse_scan_passes_unless_its_axis_is_wrong(tmp_path, bundle, beam):
    lengths = {"column_mm": 4, "row_mm": 4, "source_to_center_mm": 300, "source_to_detector_mm": 500}
    geometry = replace(CONE, beam=beam, angles_deg=np.arange(60) * 6.0, columns=32, rows=16, **lengths)
    shell = [((0, 0, 0), (28, 24, 40), 0.04), ((0, 0, 0), (25, 21, 37), -0.02)]
    sinogram = exact_sinogram(replace(geometry, image_shape=(1, 1, 1)), shell)
    verdicts = [
        reconstruct(
            describe_ct(tmp_path, geometry, sinogram, {"column_offset_mm": offset}, image=None), bundle, method="fbp"
        ).fidelity["verdict"]
        for offset in (0, 14)
    ]
    assert verdicts == ["pass", "fail"]
