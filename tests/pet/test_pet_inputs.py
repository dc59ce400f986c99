"""PET descriptions, STIR sinograms and list mode."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import DATA, describe, error, needs_data
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.formats.readers import find_scans
from hybrid_recon.operators import PetGeometry, PetProjector
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet.simulate.scans import direct_scanner
from pet_helpers import LIST_MODE, STIR

GEOMETRY = direct_scanner((32, 32, 4), (8.0, 8.0, 5.0), 60)
Y, X = np.indices((32, 32)) - 15.5
BODY = np.broadcast_to(np.hypot(X / 13, (Y - 2) / 9) < 1, (4, 32, 32))
TRUTH = (BODY * (1000 + 3000 * (np.hypot(X - 5, Y - 4) < 3))).astype(np.float32)
MU = (BODY * np.where(X < -4, 0.003, 0.0096)).astype(np.float32)
FACTORS = np.exp(-PetProjector(GEOMETRY)(torch.from_numpy(MU)).numpy())
COUNTS = 0.002 * FACTORS * PetProjector(GEOMETRY)(torch.from_numpy(TRUTH)).numpy() + 9
PARALLEL = {"beam": "parallel", "angles_deg": {"step": 3}, "column_mm": 8, "row_mm": 5}


def pet(folder, counts=COUNTS, axes=("view", "row", "column"), **keys):
    physics = {"geometry": PARALLEL, "attenuation_factors": FACTORS, "background": 9, "calibration": 0.002}
    return describe(folder, counts, axes, kind="pet", **{k: v for k, v in (physics | keys).items() if v is not None})


def image(source, **options):
    return reconstruct(source, "hyper_dpr", method="osem", filter_mm=0, iterations=5, **options).image.numpy()


def test_the_image_is_in_bq_per_ml_and_suv(tmp_path):
    path = pet(tmp_path, injected_mbq=140, weight_kg=70, uptake_min=109.77)
    result = reconstruct(path, "hyper_dpr", method="osem", filter_mm=0, iterations=5)
    assert (result.units, result.warnings) == ("Bq/mL", [])
    assert error(result.image, TRUTH) < 0.06
    assert error(result.maps["suv"], TRUTH / 1000) < 0.06
    scan = load_scan(path)
    assert error(scan.operator(torch.from_numpy(TRUTH)) + scan.background, scan.data) < 1e-5


def test_companions_follow_the_datas_axis_order(tmp_path):
    gains = np.random.default_rng(0).uniform(0.5, 1.5, (60, 1, 32)).astype(np.float32)
    arrays = {"normalization": gains.T[:, 0], "attenuation_factors": 1 / FACTORS.T, "background": 9 * gains.T}
    scan = load_scan(pet(tmp_path, (COUNTS * gains).T, ("column", "row", "view"), **arrays))
    assert "inverted" in scan.warnings[0]
    assert error(image(scan), TRUTH) < 0.06


@pytest.mark.parametrize("form", ["bare", "1/cm", "flipped and finer", "CT"])
def test_attenuation_images(tmp_path, form):
    attenuation = {"bare": MU, "1/cm": 10 * MU}.get(form, "mu.nii.gz")
    fine = np.kron(MU / 0.0096 * 1000 - 1000 if form == "CT" else MU, np.ones((1, 2, 2)))[:, ::-1, ::-1]
    write_nifti(tmp_path / "mu.nii.gz", fine, ImageGrid.centred((64, 64, 4), (-4, -4, 5)).moved((30, 0, -700)).affine)
    path = pet(tmp_path, attenuation_factors=None, attenuation=attenuation, centre_mm=[30, 0, -700])
    assert error(load_scan(path).efficiency, 0.002 * FACTORS) < 0.03
    if isinstance(attenuation, str):
        with pytest.raises(InputError, match=r"centred at \[30.0, 0.0, -700.0\].*centre_mm"):
            load_scan(pet(tmp_path, attenuation_factors=None, attenuation=attenuation))


@pytest.mark.parametrize("method", ["osem", "hyper_dpr"])
def test_gaps_nan_and_unseen_voxels_leave_no_hole_or_hot_rim(tmp_path, method):
    normalization = np.ones_like(COUNTS)
    normalization[(np.arange(60)[:, None, None] + np.arange(32)) % 9 == np.zeros((4, 1))] = normalization[:, 3] = 0
    counts = np.where(normalization > 0, COUNTS, 77)
    counts[5, 0, 16] = np.nan
    path = pet(tmp_path, counts, normalization=normalization, image={"shape": [48, 48], "voxel_mm": [8, 8]})
    result = reconstruct(path, "hyper_dpr", method=method, filter_mm=0)
    assert error(result.image[:3], np.pad(TRUTH[:3], ((0, 0), (8, 8), (8, 8)))) < 0.2
    assert not result.image[3].any()
    assert result.image[:, :9].max() < 30
    assert "1 bins hold NaN" in result.warnings[0]


def test_no_counts_give_an_empty_image(tmp_path):
    result = reconstruct(pet(tmp_path, 0 * COUNTS), "hyper_dpr")
    assert not result.image.any()
    assert "no counts" in result.warnings[-1]


@pytest.mark.slow
def test_a_body_wider_than_the_image_is_not_piled_on_its_rim(tmp_path):
    assert error(image(pet(tmp_path, image={"shape": [14, 14], "voxel_mm": [8, 8]})), TRUTH[:, 9:23, 9:23]) < 0.06


def test_a_shorter_scan_has_the_same_activity(tmp_path):
    scan = load_scan(pet(tmp_path, np.rint(COUNTS), duration_s=120))
    assert scan.first(30).prompts == pytest.approx(scan.prompts / 4, rel=0.01)
    assert image(scan, seconds=60, fraction=0.5, subsets=4).sum() == pytest.approx(TRUTH.sum(), rel=0.02)
    with pytest.raises(InputError, match="lasts 120 s"):
        scan.first(121)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"geometry": PARALLEL | {"angles_deg": {"step": 0.052}}}, "radians"),
        ({"geometry": PARALLEL | {"beam": "cylinder"}}, "radius_mm' is missing"),
        ({"geometry": PARALLEL | {"beam": "cylinder", "radius_mm": 200, "rings": 3, "ring_mm": 4}}, "make 9"),
        ({"attenuation": MU}, "give one"),
        ({"normalization": 0}, "zero everywhere"),
        ({"normalisation": 1}, "did you mean 'normalization'"),
        ({"image": {"shape": [10**6, 10**6]}}, "over the limit"),
    ],
)
def test_bad_descriptions(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        load_scan(pet(tmp_path, **keys))


RING = PetGeometry(
    beam="cylinder",
    angles_deg=np.arange(32) * 180 / 32,
    image_shape=(12, 12, 11),
    voxel_mm=(np.pi * 200 / 64, np.pi * 200 / 64, 6),
    columns=24,
    column_mm=np.pi * 100 / 64,
    column_offset_mm=-np.pi * 50 / 64,
    arc_corrected=False,
    radius_mm=100,
    rings=6,
    ring_mm=12,
    segments=((-4, -2), (-1, 1), (2, 4)),
    tof_bins=3,
    tof_bin_ps=200,
    tof_fwhm_ps=300,
)
SPOT = torch.zeros(11, 12, 12)
SPOT[3, 4, 8] = 1e4


@pytest.mark.parametrize("variant", ["as written", "shouting, big-endian", "by sinogram"])
def test_stir_sinograms(tmp_path, variant):
    counts, text = PetProjector(RING)(SPOT).numpy(), STIR
    segments, dtype = np.split(counts[::-1], [7, 18], axis=2), "<f4"
    if variant == "shouting, big-endian":
        text = "; a comment\r\n" + STIR.replace("LITTLE", "BIG").upper().replace(" := ", ":=").replace(
            "\n", " ; note\r\n"
        )
        dtype = ">f4"
    elif variant == "by sinogram":
        text = re.sub(r"\[([23])\]", lambda match: f"[{5 - int(match[1])}]", STIR)
        segments = [segment.swapaxes(1, 2) for segment in segments]
    np.concatenate([segment.reshape(3, -1) for segment in segments], 1).astype(dtype).tofile(tmp_path / "scan.s")
    (tmp_path / "scan.hs").write_text(text)
    assert find_scans(tmp_path) == [tmp_path / "scan.hs"]
    scan = load_scan(tmp_path / "scan.hs")
    assert np.array_equal(scan.data, counts)
    assert error(scan.operator(SPOT), counts) < 1e-5
    assert scan.grid.affine[2, 2] == -6  # STIR's z runs toward the feet of a patient who lies head first.
    if variant == "as written":
        found = image(scan)
        assert found[3, 4, 8] == pytest.approx(1e4, rel=0.1)
        (tmp_path / "scan.yaml").write_text("kind: pet\ndata: scan.hs\nbackground: scan.hs\n")
        assert find_scans(tmp_path) == [tmp_path / "scan.yaml"]
        assert np.array_equal(load_scan(tmp_path / "scan.yaml").background, counts)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[3] := 32", "[3] := 33", "is truncated"),
        ("[3] := 32", "[3] := 99999999999", "over the limit"),
        ("[3] := 32", "[3] := -1", "impossible size"),
        ("scan.s", "gone.s", "gone.s, is missing"),
        ("rings := 6", "rings := 7", "make segments of"),
        ("(cm) := 19", "(cm) := wide", "must be a number"),
        (":= float", ":= ascii", "number format"),
    ],
)
def test_bad_stir_headers(tmp_path, old, new, cause):
    np.ones(RING.sinogram_shape, "<f4").tofile(tmp_path / "scan.s")
    (tmp_path / "scan.hs").write_text(STIR.replace(old, new))
    with pytest.raises(InputError, match=cause):
        load_scan(tmp_path / "scan.hs")


def test_list_mode_finds_a_point_and_is_cut_by_its_time_tags(tmp_path):
    rng, unspanned = np.random.default_rng(0), replace(RING, segments=span_segments(1, 4), tof_bins=1)
    rates = PetProjector(unspanned)(SPOT).numpy().swapaxes(0, 1).ravel().astype(float)
    words = []
    for millisecond in range(500, 510):
        trues, randoms = rng.choice(len(rates), 3000, p=rates / rates.sum()), rng.integers(len(rates), size=(2, 1000))
        words += [[0x80000000 + millisecond, 0xBF000001], trues + 2**30, randoms[0] + 2**30, randoms[1]]
    np.concatenate(words).astype("<u4").tofile(tmp_path / "scan.l")
    (tmp_path / "scan.l.hdr").write_text(LIST_MODE)
    scan = load_scan(tmp_path / "scan.l.hdr")
    assert [scan.summary()[fact] for fact in ("prompts", "delayeds", "duration_s", "rows")] == [40000, 10000, 0.01, 25]
    assert float(scan.background.sum()) == pytest.approx(10000, rel=1e-3)
    assert [scan.first(0.003).summary()[fact] for fact in ("prompts", "delayeds")] == [12000, 3000]
    whole, start = image(scan), image(scan, seconds=0.003)
    assert whole.argmax() == SPOT.argmax()
    assert start.sum() == pytest.approx(whole.sum(), rel=0.05)
    assert np.sign(np.diag(scan.grid.affine)).tolist() == [-1, 1, 1, 1]


@needs_data
@pytest.mark.slow
def test_the_measured_list_mode_file():
    scan = load_scan(DATA / "measured" / "mmr.l.hdr")
    assert [scan.summary()[fact] for fact in ("prompts", "delayeds")] == [218_881, 35_320]
    assert np.multiply(scan.grid.shape, scan.grid.voxel_mm) == pytest.approx([596, 596, 260], rel=0.01)
    assert float((scan.efficiency == 0).float().mean()) == pytest.approx(1 - (8 / 9) ** 2, abs=0.005)
