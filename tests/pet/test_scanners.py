"""Real scanners: flat blocks, gaps, ring pairs, names, and what a header leaves out. Sinograms here are analytic."""

import numpy as np
import pytest
import torch

from helpers import describe, error
from hybrid_recon import InputError, load_scan
from hybrid_recon.formats.readers import find_scans
from pet_helpers import (
    STIRS_FILES,
    blob_integrals,
    centre_of,
    chords,
    crystal_ends,
    header_text,
    osem,
    positions,
    ring_pairs,
    write_description,
    write_stir,
)

U = (np.arange(32) - 16) * 6.0
DISC = np.tile(chords(U), (24, 1, 1))
RING = {"applied corrections": ["None"], "number of detectors per ring": 96, "inner ring diameter (cm)": 30}


def inside(result, radius=50):
    x, y, _ = positions(result.grid)
    return result.image.numpy()[np.hypot(x, y) < radius].reshape(len(x), -1)


@pytest.mark.parametrize("block_cm", [1.3, 2.0])
@pytest.mark.slow
def test_flat_blocks(tmp_path, block_cm, monkeypatch):
    """A hexagon of 3 blocks of 6 crystals a side, and 2 blocks of 3 rings with a narrow or a wide gap."""
    crystal = np.arange(108)
    turn = np.radians(20) + crystal // 18 * np.pi / 3 + np.pi / 6 * (1 - 2 * (2.5 + 4) / 34)
    place = ((crystal % 18 // 6 - 1) * 34 + (crystal % 6 - 2.5) * 5 - 95j) * np.exp(1j * turn)
    ring_z = np.arange(6) // 3 * 10 * block_cm + np.arange(6) % 3 * 4.0
    ends, source, segments = place[crystal_ends(108, 55)], (35, -22, 3), {}
    for gap in range(-5, 6):
        rings = np.array(ring_pairs(6, gap, gap))[:, 0].T
        points = (
            np.stack(np.broadcast_arrays(xy.real[:, None], xy.imag[:, None], (ring_z - ring_z.mean())[z, None]), -1)
            for xy, z in zip(ends, rings, strict=True)
        )
        segments[gap, gap] = blob_integrals(*points, source, 7)[0]
    keys = {
        "applied corrections": ["None"],
        "number of rings": 6,
        "inner ring diameter (cm)": 19,
        "view offset (degrees)": 20,
        "scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "BlocksOnCylindrical",
        "number of blocks per bucket in transaxial direction": 3,
        "number of crystals per block in transaxial direction": 6,
        "number of crystals per block in axial direction": 3,
        "distance between crystals in transaxial direction (cm)": 0.5,
        "distance between crystals in axial direction (cm)": 0.4,
        "distance between blocks in transaxial direction (cm)": 3.4,
        "distance between blocks in axial direction (cm)": block_cm,
    }
    write_stir(tmp_path / "y.hs", segments, keys)
    write_stir(tmp_path / "ones.hs", {key: np.ones_like(part) for key, part in reversed(segments.items())}, keys)
    scan = load_scan(write_description(tmp_path, "y.hs", normalization="ones.hs", image={"voxel_mm": [3, 3, 2]}))
    assert scan.geometry.rings == (6 if block_cm < 2 else 8)
    x, y, z = positions(scan.grid)
    blob = torch.from_numpy(np.exp(-((x - 35) ** 2 + (y + 22) ** 2 + (z + 3) ** 2) / 98)).float()
    assert error(scan.operator(blob), scan.data) < 0.05
    assert centre_of(osem(scan, 2, 6))[:2] == pytest.approx(source[:2], abs=0.3)


def ring_sinogram(live, segments, mash=1, level=1.0):
    """A uniform cylinder, summed over the `live` (ring, crystal) pairs of each bin."""
    ends, lines = crystal_ends(96, 40), level * chords(150 * np.sin((np.arange(40) - 20) * np.pi / 96))
    return {
        segment: np.stack(
            [
                sum(live[a, ends[0]] * live[b, ends[1]] * lines for a, b in pairs)
                for pairs in ring_pairs(len(live), *segment)
            ],
            1,
        )
        .reshape(48 // mash, mash, -1, 40)
        .mean(1)
        for segment in segments
    }


@pytest.mark.parametrize("fault", ["none", "gaps", "gaps in summed views", "dead block", "gap between rings"])
@pytest.mark.parametrize("span", [1, 7])
@pytest.mark.slow
def test_a_uniform_cylinder_comes_out_uniform_without_a_normalisation(tmp_path, fault, span):
    live = np.ones((11, 96))
    live[
        {"none": np.s_[:0], "dead block": np.s_[2:8, 8:16], "gap between rings": np.s_[5]}.get(fault, np.s_[:, 3::8])
    ] = 0
    segments = ring_sinogram(live, [(-3, 3)] if span > 1 else [(0, 0), (-1, -1), (1, 1)], 1 + ("summed" in fault), 4)
    noisy = {key: np.random.default_rng(0).poisson(part) for key, part in segments.items()}
    blocks = {
        "number of crystals per block in transaxial direction": 8,
        "number of crystals per block in axial direction": 6,
    }
    write_stir(tmp_path / "y.hs", noisy, RING | blocks | {"number of rings": 11})
    result = osem(
        write_description(tmp_path, "y.hs", calibration=4, attenuation_factors=1, image={"voxel_mm": [10, 10, 17.6]})
    )
    assert inside(result).mean(1) == pytest.approx(1, abs=0.02)
    assert inside(result).std() < 0.07
    assert any("gaps or dead" in warning for warning in result.warnings) == (fault != "none")
    assert any("ring pairs" in warning for warning in result.warnings) == (span > 1)


def test_planes_that_average_their_ring_pairs_are_left_alone(tmp_path):
    write_stir(tmp_path / "y.hs", {(-3, 3): np.tile(DISC, (1, 15, 1))}, {"number of rings": 8})
    assert inside(osem(tmp_path / "y.hs")).mean(1) == pytest.approx(1, abs=0.02)
    summed = load_scan(write_description(tmp_path, "y.hs", ring_pairs_summed=True))
    assert summed.efficiency.ravel().tolist() == [len(pairs) for pairs in ring_pairs(8, -3, 3)]


@pytest.mark.parametrize("noisy", [False, True])
def test_gaps_in_an_arc_corrected_sinogram_are_told_from_the_air_between_two_objects(tmp_path, noisy):
    def load(counts):
        counts = np.random.default_rng(0).poisson(counts) if noisy else counts
        geometry = {"beam": "parallel", "angles_deg": {"step": 3.75}, "column_mm": 4}
        return load_scan(describe(tmp_path, counts, ("view", "row", "column"), kind="pet", geometry=geometry))

    u, (view, _, column) = (np.arange(48) - 23.5) * 4, np.indices((48, 2, 48))
    counts = chords(u) * ((view + column) % 7 > 0)
    counts[10:20, 1, 20:26] = 0
    assert inside(osem(load(counts))).mean(1) == pytest.approx(1, abs=0.02)
    apart = load(sum(5 * chords(u - side * np.cos(np.radians(3.75 * view)), 14) for side in (-60, 60)))
    assert apart.summary()["missing_bins"] == 0


@pytest.mark.parametrize(("factor", "inverted"), [(1e-7, True), (1e-3, True), (1e20, True), (1e-9, False)])
def test_a_normalisation_factor_near_zero_is_a_gap(tmp_path, factor, inverted):
    factors = np.ones_like(DISC)
    factors[5, 0, [2, 16]] = factor
    write_stir(tmp_path / "y.hs", {(0, 0): DISC})
    write_stir(tmp_path / "n.hs", {(0, 0): factors})
    result = osem(write_description(tmp_path, "y.hs", normalization="n.hs", normalization_inverted=inverted))
    assert abs(inside(result) - 1).max() < 0.1
    assert "2 normalization factors" in result.warnings[0]


def test_one_normalisation_serves_every_bed_position(tmp_path):
    write_stir(tmp_path / "y.hs", {(0, 0): DISC}, {"start horizontal bed position (mm)": -400})
    write_stir(tmp_path / "n.hs", {(0, 0): 0 * DISC + 0.5}, {"start horizontal bed position (mm)": 0})
    assert float(load_scan(write_description(tmp_path, "y.hs", normalization="n.hs")).efficiency.max()) == 0.5
    with pytest.raises(InputError, match="bed position"):
        load_scan(write_description(tmp_path, "y.hs", randoms="n.hs"))


@pytest.mark.parametrize(("crystals", "first_deg"), [(96, 2 + 180 / 96), (100, 2)])
def test_views_lie_amid_those_they_sum_only_if_that_is_a_whole_number(tmp_path, crystals, first_deg):
    keys = {"number of detectors per ring": crystals, "view offset (degrees)": 2}
    scan = load_scan(write_stir(tmp_path / "y.hs", {(0, 0): DISC[:1].repeat(24, 0)}, keys))
    assert scan.geometry.angles_deg[0] == pytest.approx(first_deg)


def test_a_scanner_by_name_and_what_stir_assumes(tmp_path):
    left_out = ("applied corrections", "patient orientation", "inner ring diameter (cm)", "default bin size (cm)")
    keys = dict.fromkeys((*left_out, "distance between rings (cm)")) | {"originating system": "PRT-1"}
    scan = load_scan(write_stir(tmp_path / "y.hs", {(-1, 1): np.tile(DISC, (1, 31, 1))}, keys))
    found = scan.geometry
    assert (found.radius_mm, found.rings, found.ring_mm, found.column_mm) == pytest.approx((380, 16, 6.75, 3.1088))
    assert found.arc_corrected
    assert np.sign(np.diag(scan.grid.affine)).tolist() == [1, 1, -1, 1]
    assert all(any(words in warning for warning in scan.warnings) for words in ("the PRT-1", "arc-corrected", "HFS"))
    with pytest.raises(InputError, match=r"'inner ring diameter \(cm\)' is missing.*'Nova 9'"):
        load_scan(write_stir(tmp_path / "y.hs", {(-1, 1): DISC}, keys | {"originating system": "Nova 9"}))


@pytest.mark.parametrize(
    ("entering", "lying", "lps"),
    [
        ("head_in", "prone", (-42, -18)),
        ("feet_in", "supine", (-42, 18)),
        ("head_in", "right", (-18, 42)),
        ("feet_in", "left", (18, 42)),
    ],
)
def test_the_patients_position(tmp_path, entering, lying, lps):
    """The source is 42 mm to the right of the axis, seen from the bed's foot, and 18 mm below it."""
    angle = np.radians(7.5 * np.arange(24))[:, None, None]
    counts = np.exp(-((U - 42 * np.cos(angle) - 18 * np.sin(angle)) ** 2) / 128)
    write_stir(tmp_path / "y.hs", {(0, 0): counts}, {"patient orientation": entering, "patient rotation": lying})
    assert centre_of(osem(tmp_path / "y.hs"))[:2] == pytest.approx(lps, abs=0.5)


def test_one_plane_of_three_is_the_middle_one(tmp_path):
    result = osem(write_stir(tmp_path / "y.hs", {(-1, 1): DISC}, {"number of rings": 2}))
    assert (result.grid.shape[2], result.grid.voxel_mm[2], result.grid.affine[2, 3]) == (1, 4, 0)
    assert inside(result).mean() == pytest.approx(1, abs=0.02)


def test_companions_are_aligned_by_their_own_headers(tmp_path):
    rng, keys = (
        np.random.default_rng(0),
        {"number of rings": 4, "size of timing bin (ps)": 99, "timing resolution (ps)": 99},
    )
    parts = {(gap, gap): rng.uniform(1, 2, (3, 24, 4 - abs(gap), 20)) for gap in (0, -1, 1, -2, 2)}
    write_stir(tmp_path / "y.hs", {(gap, gap): parts[gap, gap][..., 2:18] for gap in (-1, 0, 1)}, keys)
    reordered = {key: part[[1, 2, 0]] / 2 for key, part in parts.items()}
    write_stir(tmp_path / "b.hs", reordered, keys | {"TOF bin order": [0, 1, -1]})
    scan = load_scan(path := write_description(tmp_path, "y.hs", background="b.hs"))
    assert error(2 * scan.background, scan.counts) < 1e-6
    write_stir(tmp_path / "y.hs", parts, keys | {"start horizontal bed position (mm)": 0})
    for segments, change, cause in [
        (parts, {"start horizontal bed position (mm)": 90}, "bed position"),
        (parts, {"applied corrections": ["None"]}, "arc correction"),
        ({(0, 0): parts[0, 0]}, {}, "lacks planes.*-1 to -1"),
    ]:
        write_stir(tmp_path / "b.hs", segments, keys | change)
        with pytest.raises(InputError, match=cause):
            load_scan(path)


@pytest.mark.parametrize("key", ["additive", "background"])
def test_stirs_additive_term(tmp_path, key):
    """STIR's model is (line integrals + additive) / (normalisation × attenuation correction)."""
    norm, additive = np.random.default_rng(0).uniform(0.8, 1.2, DISC.shape), 25 * np.exp(0.0096 * DISC)
    arrays = {
        "y": (DISC + additive) / norm * np.exp(-0.0096 * DISC),
        "n": norm,
        "acf": np.exp(0.0096 * DISC),
        "a": additive,
    }
    for name, array in arrays.items():
        write_stir(tmp_path / f"{name}.hs", {(0, 0): array})
    keys = {"normalization": "n.hs", "normalization_inverted": True, "attenuation_factors": "acf.hs", key: "a.hs"}
    result = osem(write_description(tmp_path, "y.hs", calibration=0.5, **keys))
    assert inside(result).mean() == pytest.approx(2, rel=0.02)
    assert any("additive term" in warning for warning in result.warnings) == (key == "background")


@pytest.mark.parametrize(
    ("name", "keys", "advice"),
    [
        (
            "a.s.hdr",
            {"%SMS-MI header name space": "sinogram subheader", "%compression": "on"},
            "sinogram.*intfcompr.*stir_math",
        ),
        ("a.n.hdr", {"%SMS-MI header name space": "normalization header"}, "normalisation.*correct_projdata"),
        ("a.ptd", {}, "nm_extract"),
    ],
)
def test_siemens_own_files_are_refused_with_their_converter(tmp_path, name, keys, advice):
    data = tmp_path / name.removesuffix(".hdr")
    data.write_bytes(b"1234")
    (tmp_path / name).write_text(header_text(keys | {"name of data file": data.name}))
    assert find_scans(tmp_path) == [tmp_path / name]
    write_stir(tmp_path / "y.hs", {(0, 0): DISC})
    for path in (tmp_path / name, data):
        for source in (lambda: path, lambda: write_description(tmp_path, "y.hs", normalization=path.name)):  # noqa: B023
            with pytest.raises(InputError, match=f"Siemens.*{advice}"):
                load_scan(source())


@pytest.mark.skipif(not STIRS_FILES.is_dir(), reason="STIR's sample files are absent")
def test_stirs_own_sinogram_has_a_uniform_cylinder():
    levels = osem(STIRS_FILES / "smalllong.hs").image[:24, 34:46, 36:50].flatten(1).median(1).values
    assert float(levels.std() / levels.mean()) < 0.02
