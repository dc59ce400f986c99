"""Every frame of a CT file is used, or left out for a named reason, and none shifts those after it."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from ct_helpers import (
    AXES,
    COUNTS,
    EXACT,
    FLAT,
    GEOMETRY,
    LAB,
    NIKON,
    PHOTONS,
    SKYSCAN,
    SLICES,
    compound_file,
    described,
    txrm_streams,
    write_nikon,
    write_nxtomo,
    write_pictures,
    write_series,
    write_skyscan,
)
from helpers import error
from hybrid_recon import InputError, load_scan
from hybrid_recon.core.accounts import Account
from hybrid_recon.ct.io.data_exchange import DataExchangeReader
from hybrid_recon.ct.io.nxtomo import NxTomoReader
from hybrid_recon.ct.io.recording import read_recording
from hybrid_recon.ct.io.values import line_integrals
from hybrid_recon.formats.numbering import places_of, stray_copies

FEW = LAB.subset(slice(0, None, 9))
NOISY = np.float32(EXACT + np.random.default_rng(0).normal(0, 0.01, EXACT.shape))


def read(folder, **keys):
    scan = load_scan(described(folder, **{"corrections": False} | keys))
    return scan, {account.what: account.counts() for account in scan.accounts}


def read_stack(folder, angles=GEOMETRY["angles_deg"]):
    geometry = GEOMETRY | {"angles_deg": angles}
    return read(folder, data="t_*.tif", axes=AXES, photons=PHOTONS + 100, dark=100, geometry=geometry)


def test_counts_that_do_not_add_up_are_refused(tmp_path):
    with pytest.raises(InputError, match="cannot account for 2 of its views"):
        Account("views", found=8, declared=10).closed(used=8)
    recording = NxTomoReader().open(nxtomo(tmp_path, [1, 3, *[0] * 60]))
    with pytest.raises(InputError, match="cannot account for 1 of its views"):
        read_recording(replace(recording, views=replace(recording.views, left_out=())))


@pytest.mark.parametrize("angles", [{"step": 3}, list(range(0, 180, 3)), [*range(0, 60, 3), *range(63, 180, 3)]])
def test_neither_a_stray_copy_nor_a_lost_file_shifts_the_angles(tmp_path, angles):
    write_pictures(tmp_path, "t_{:03}.tif", COUNTS)
    shutil.copy(tmp_path / "t_010.tif", tmp_path / "t_010 - Copy.tif")
    (tmp_path / "t_020.tif").unlink()
    scan, accounts = read_stack(tmp_path, angles)
    assert scan.geometry.angles_deg == pytest.approx(np.delete(SLICES.angles_deg, 20))
    assert error(scan.data, np.delete(EXACT, 20, 0)) < 1e-3
    assert accounts == {"views": {"found": 60, "missing": 1, "used": 59, "left_out": {"stray copies": 1}}}
    assert "Left out as stray copies: 1 of the 60 views (t_010 - Copy.tif)." in scan.warnings


def test_numbers_that_flats_took_are_no_lost_views(tmp_path):
    write_pictures(tmp_path, "t_{:03}.tif", COUNTS[:30])
    write_pictures(tmp_path, "t_{:03}.tif", COUNTS[30:], 35)
    assert read_stack(tmp_path)[0].geometry.angles_deg == pytest.approx(SLICES.angles_deg)


@pytest.mark.parametrize(
    ("names", "strays"),
    [
        ("a_1|a_1 (1)|a_2|Copy of a_2|a_3|a_3_old|a_10", ["a_1 (1)", "Copy of a_2", "a_3_old"]),
        ("a_1|a_1 - Kopie|a_2|a_2 - Kopie", ["a_1 - Kopie", "a_2 - Kopie"]),
        ("a_0|a_0.5|a_1|a_1.5|a_2", []),
        ("a_1|a_1b|a_2|a_2b", []),
        ("scan1|scan1 (2)|scan1 (3)", []),
    ],
)
def test_which_names_are_copies(names, strays):
    assert [file.stem for file in stray_copies([Path(f"{name}.tif") for name in names.split("|")])] == strays


def test_the_counter_is_found_among_a_names_numbers():
    assert places_of([Path(f"s7_{n}_{t}ms.tif") for n, t in ((2, 9), (4, 7), (8, 8), (10, 7))]).tolist() == [0, 1, 3, 4]


def test_lab_scanners(tmp_path):
    write_nikon(tmp_path, FEW, NIKON.replace("=90", "=10").replace("=4.0", "=36"))
    (tmp_path / "part 7_0004.tif").rename(tmp_path / "._part 7_0004.tif")
    shutil.copy(tmp_path / "part 7_0002.tif", tmp_path / "part 7_0002 (1).tif")
    scan, accounts = read(tmp_path, data="part 7.xtekct")
    left_out = {"stray copies": 1, "past the header's count": 1}
    assert accounts["views"] == {"declared": 10, "found": 11, "missing": 1, "used": 9, "left_out": left_out}
    assert scan.warnings[0] == "Missing: 1 of the 10 views (4)."

    write_skyscan(tmp_path, FEW, SKYSCAN.replace("91", "13").replace("=4.000", "=36"))
    assert read(tmp_path, data="seed_.log")[1]["views"] == {"declared": 12, "found": 10, "missing": 2, "used": 10}

    streams = txrm_streams(FEW, np.full((10, 16, 64), 900), np.full((16, 64), 1000))
    streams |= {"ImageInfo/NoOfImages": np.int32(12), "ImageInfo/ImagesTaken": np.int32(10)}
    (tmp_path / "a.txrm").write_bytes(compound_file(streams))
    assert read(tmp_path, data="a.txrm", photons=1000)[1] == {
        "views": {"declared": 12, "found": 10, "missing": 2, "used": 10},
        "flats in the file": {"found": 1, "used": 0, "left_out": {"replaced by the description": 1}},
    }


def test_a_dicom_series_with_a_copy_a_gap_and_half_copied_files(tmp_path):
    folder = write_series(tmp_path / "series", views=20)  # View n is in the file 7n modulo 20.
    shutil.copy(folder / "7.dcm", folder / "7 - Copy.dcm")
    (folder / "14.dcm").write_bytes(bytes(2000))
    (folder / "1.dcm").write_bytes((folder / "1.dcm").read_bytes()[:-200] + bytes(200))
    scan, accounts = read(tmp_path, data="series")
    left_out = {"stray copies": 1, "not DICOM": 1, "blank": 1}
    assert accounts["views"] == {"found": 21, "missing": 1, "used": 18, "left_out": left_out}
    assert np.diff(scan.geometry.angles_deg)[:3] == pytest.approx([-4.5, -9, -4.5], abs=1e-3)


def nxtomo(folder, keys, **options):
    keys = np.array(keys)
    frames, angles = np.tile(FLAT, (len(keys), 1, 1)), np.zeros(len(keys))
    frames[keys == 0], angles[keys == 0] = COUNTS, SLICES.angles_deg
    return write_nxtomo(folder / "a.nx", frames, keys, angles, **options)


def test_each_kind_of_nxtomo_frame(tmp_path):
    with h5py.File(nxtomo(tmp_path, [1, 1, 1, 1, *[0] * 60, -1, 3, 7]), "r+") as file:
        file["entry/instrument/detector/data"][0:10:9] = 0
    _, accounts = read(tmp_path, data="a.nx", corrections={"frames": [5, 8], "axis": False, "rings": False})
    left_out = dict.fromkeys(
        ["taken for alignment", "marked invalid", "of an unknown image_key", "blank", "bad frames"], 1
    )
    assert accounts == {
        "views": {"found": 63, "used": 58, "left_out": left_out},
        "flats": {"found": 4, "used": 3, "left_out": {"empty or unlike the rest": 1}},
    }


@pytest.mark.parametrize("data", [EXACT, NOISY], ids=["simulated", "measured"])
def test_zeros_at_the_end_of_line_integrals_are_not_air(data):
    half = data.copy()
    half.reshape(-1)[40 * 384 + 100 :] = 0
    assert line_integrals(half[None]).measured.any((0, 2, 3)).tolist() == [True] * 40 + [False] * 20


def test_zero_rows_and_repeated_frames_are_named_only_where_there_is_noise():
    for data, count in ((NOISY.copy(), 2), (EXACT.astype(np.float32), 0)):
        data[11], data[:, -1] = data[10], 0
        assert len(warnings := line_integrals(data[None]).warnings) == count
        assert not count or ("last 1 of the 4 rows" in warnings[0] and "1 of the 60 views (11)" in warnings[1])
    assert not line_integrals(EXACT[None, ..., 40:]).warnings  # a shifted detector
    assert line_integrals((EXACT * np.linspace(1.5, -0.5, 60).clip(0)[:, None, None])[None]).measured is None


@pytest.mark.parametrize(
    ("attributes", "turns", "flipped"),
    [
        ({"NeXus_Coordinate_System": "McStas"}, "y", (False, True)),
        ({}, "x", (True, False)),
        ({"version": 2.0}, "xz", (False, True)),
        ({"version": 1.3}, "y", (True, False)),
        ({"version": 1.4}, "z", (False, True)),
    ],
)
def test_a_flip_as_a_half_turn_in_either_system_of_axes(tmp_path, attributes, turns, flipped):
    with h5py.File(path := nxtomo(tmp_path, [1, *[0] * 60]), "r+") as file:
        file["entry"].attrs.update(attributes)
        for name, angle in {axis: np.pi * (axis in turns) for axis in "xyz"}.items() | {("z2", 0.1)}:
            turn = file.create_dataset(f"entry/instrument/detector/transformations/r{name}", data=angle)
            turn.attrs.update(transformation_type="rotation", units="rad", vector=np.eye(3)["xyz".index(name[0])])
    recording = NxTomoReader().open(path)
    assert recording.flipped == flipped
    assert recording.warnings == ["The detector is turned by 5.7296° in rz2; only flips are modelled."]


@pytest.mark.parametrize(
    ("setup", "last", "missing"),
    [
        ({"rotation_start_angle": 0, "rotation_end_angle": 354}, 354, 0),
        ({"rotation_start_angle": 177, "rotation_end_angle": 0, "angular_step": 3}, 0, 0),
        ({"rotation_start_angle": 0, "rotation_end_angle": 360, "number_of_projections": 121}, 177, 61),
    ],
)
def test_data_exchange_with_only_its_setup(tmp_path, setup, last, missing):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = COUNTS
        file.create_group("process/acquisition/setup").update(setup)
    recording = DataExchangeReader().open(tmp_path / "a.h5")
    assert (recording.angles_deg[-1], recording.views.missing) == (pytest.approx(last), missing)


@pytest.mark.parametrize("virtual", [False, True])
def test_a_linked_file_that_is_cut_off_is_not_called_missing(tmp_path, virtual):
    path, frames = nxtomo(tmp_path, [1, *[0] * 60], linked=True), tmp_path / "frames.h5"
    if virtual:
        layout = h5py.VirtualLayout((61, 4, 96), np.uint16)
        layout[:] = h5py.VirtualSource("frames.h5", "frames", layout.shape)
        with h5py.File(path, "r+") as file:
            del file["entry/instrument/detector/data"]
            file.create_virtual_dataset("entry/instrument/detector/data", layout)
    frames.write_bytes(frames.read_bytes()[:20_000])
    with pytest.raises(InputError, match=r"frames\.h5, which is truncated or damaged"):
        load_scan(path)
