"""The files that scanners write: stacks of pictures, NXtomo, Zeiss, Nikon and SkyScan."""

import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import yaml
from PIL import Image

from ct_helpers import (
    AXES,
    COUNTS,
    DARK,
    EXACT,
    FLAT,
    GEOMETRY,
    LAB,
    NIKON,
    PHOTONS,
    REAL,
    SKYSCAN,
    SLICES,
    compound_file,
    corrections_of,
    described,
    plain_image,
    txrm_streams,
    write_nikon,
    write_nxtomo,
    write_pictures,
    write_skyscan,
)
from helpers import error
from hybrid_recon import InputError, load_scan
from hybrid_recon.app import fingerprint
from hybrid_recon.app.cli import main
from hybrid_recon.formats.arrays import open_array
from hybrid_recon.formats.readers import find_scans
from xray_helpers import describe_ct, exact_sinogram, voxelised

needs_real = pytest.mark.skipif(not REAL.is_dir(), reason="the scanners' files are absent")


def write_stack(folder):
    write_pictures(folder, "Tomo_{}.TIF", COUNTS, 1)
    write_pictures(folder, "flat_before_{}.tif", [FLAT, DARK])
    write_pictures(folder, "flat_after_{}.tif", [FLAT, FLAT])
    write_pictures(folder / "darks", "{:03}.tif", [DARK] * 3)


def test_patterns_are_stacks_in_natural_order(tmp_path):
    write_stack(tmp_path / "scan [1]")
    keys = {"data": "scan [1]\\tomo_*.tif", "photons": "scan [1]/flat_*.tif", "dark": "scan [1]/darks/???.tif"}
    path = described(tmp_path, axes=AXES, geometry=GEOMETRY, **keys)
    scan, before = load_scan(path), fingerprint.content_hash([path])
    assert error(scan.data, EXACT) < 1e-3
    assert corrections_of(scan) == {"flats": 1}
    (tmp_path / "scan [1]" / "Tomo_17.TIF").unlink()
    assert fingerprint.content_hash([path]) != before
    assert "Missing: 1 of the 60 views (after Tomo_16.TIF)." in load_scan(path).warnings
    tifffile.imwrite(tmp_path / "scan [1]" / "Tomo_17.TIF", FLAT[:2])
    with pytest.raises(InputError, match=r"Tomo_17\.TIF: has the shape \(2, 96\)"):
        load_scan(path)
    with pytest.raises(InputError, match="matches no file"):
        load_scan(described(tmp_path, axes=AXES, geometry=GEOMETRY, data="none_*.tif"))


def test_inspect_drafts_a_description_that_works(tmp_path, capsys):
    write_stack(tmp_path)
    np.savetxt(tmp_path / "angles.txt", SLICES.angles_deg + 10)
    main(["inspect", str(tmp_path)])
    (tmp_path / "scan.yaml").write_text(draft := capsys.readouterr().out)
    scan = load_scan(tmp_path / "scan.yaml")
    assert yaml.safe_load(draft)["photons"] == "flat_*.tif"
    assert (error(scan.data, EXACT) < 1e-3, scan.geometry.angles_deg[0]) == (True, 10)
    main(["inspect", str(tmp_path)])
    assert capsys.readouterr().out == "scans:\n- scan.yaml\n"


def page_by_page(path, frames):
    with tifffile.TiffWriter(path) as file:
        for frame in frames:
            file.write(frame)


TIFFS = {
    "page by page": page_by_page,
    "big-endian": lambda path, frames: tifffile.imwrite(path, frames, byteorder=">", photometric="minisblack"),
    "deflated strips": lambda path, frames: tifffile.imwrite(path, frames, compression="zlib", rowsperstrip=3),
    "tiles": lambda path, frames: tifffile.imwrite(path, frames, tile=(16, 16)),
    "LZW": lambda path, frames: Image.fromarray(frames[0]).save(
        path, compression="tiff_lzw", save_all=True, append_images=[*map(Image.fromarray, frames[1:])]
    ),
}


@pytest.mark.parametrize("write", TIFFS.values(), ids=TIFFS)
def test_any_rows_of_any_tiff(tmp_path, write):
    frames = np.random.default_rng(0).integers(65536, size=(5, 20, 18), dtype=np.uint16)
    write(tmp_path / "all.tif", frames)
    for number, frame in enumerate(frames):
        write(tmp_path / f"{number}.tif", frame[None])
    for name in ("all.tif", "?.tif"):
        assert np.array_equal(open_array(tmp_path / name)[1:4, 5:19, :], frames[1:4, 5:19])


def test_fields_of_a_matlab_struct(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"Ct": {"sinogram": EXACT, "setup": {"angles": SLICES.angles_deg}}})
    geometry = GEOMETRY | {"angles_deg": "a.mat:Ct.setup.angles"}
    assert (
        error(load_scan(described(tmp_path, data="a.mat:ct/sinogram", axes=AXES, geometry=geometry)).data, EXACT) < 1e-6
    )
    with pytest.raises(InputError, match="did you mean 'Ct/sinogram'"):
        load_scan(described(tmp_path, data="a.mat:Ct.sinogam", axes=AXES, geometry=geometry))


@pytest.mark.parametrize("indents", [("\t", "\t"), ("  ", "\t"), ("\t", " " * 8)])
def test_tabs_alone_or_among_spaces(tmp_path, indents):
    np.save(tmp_path / "a.npy", EXACT)
    text = "kind:\tct\ndata: a.npy\t# all\naxes:\n\t-\tview\n\t- row\n\t- column\n"
    text += "geometry:\n{0}beam: parallel\n{1}column_mm: 2\n"
    (tmp_path / "scan.yaml").write_text(text.format(*indents) + "\tangles_deg:\n\t\tstep: 3\n\t\n")
    assert load_scan(tmp_path / "scan.yaml").grid.voxel_mm == (2, 2, 2)


LIGHT = np.exp(-EXACT)
MEANINGS = {
    "transmission": (LIGHT, {}),
    "transmission beside 1 photon": (LIGHT, {"photons": 1}),
    "transmission beside its photons": (LIGHT, {"photons": PHOTONS}),
    "stated transmission": (LIGHT, {"values": "transmission"}),
    "a few counts": (20 * LIGHT, {"photons": 20}),
    "counts with no flat": (4000 * LIGHT, {"photons": "auto"}),
    "line integrals beside their photons": (EXACT, {"photons": PHOTONS}),
}


@pytest.mark.parametrize(("data", "keys"), MEANINGS.values(), ids=MEANINGS)
def test_the_numbers_tell_what_they_are(tmp_path, data, keys):
    assert error(load_scan(describe_ct(tmp_path, SLICES, data, **{"values": None, **keys})).data, EXACT) < 1e-3


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (4000 * LIGHT, {"values": None}),
        (LIGHT, {"values": "counts", "photons": PHOTONS}),
        (EXACT, {"values": "counts", "photons": PHOTONS}),
        ((1000 * EXACT).astype(np.uint16), {"values": None, "photons": PHOTONS}),
    ],
)
def test_numbers_that_contradict_their_description_ask_for_values(tmp_path, data, keys):
    with pytest.raises(InputError, match="`values"):
        load_scan(describe_ct(tmp_path, SLICES, data, **keys))


@pytest.mark.parametrize(("data", "values"), [(LIGHT, "line_integral"), (EXACT, "transmission")])
def test_unlikely_values_get_a_warning(tmp_path, data, values):
    assert any(
        "check `values`" in each for each in load_scan(describe_ct(tmp_path, SLICES, data, values=values)).warnings
    )


@pytest.mark.parametrize(
    ("unit", "size", "angles"),
    [("Micrometers", 2.0, "list"), ("µm", 2.0, "steps"), ("metre", 2e-6, "list"), ("nano-meters", 2e3, "radians")],
)
def test_data_exchange_with_its_angles_elsewhere(tmp_path, unit, size, angles):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"], file["exchange/data_dark"] = COUNTS, FLAT, DARK
        file.create_dataset("measurement/instrument/detector/actual_pixel_size_x", data=size).attrs["units"] = unit
        if angles == "steps":
            file["process/acquisition/rotation/rotation_start"], file["process/acquisition/rotation/rotation_step"] = (
                7,
                3,
            )
        elif angles == "list":
            file["defaults/SampleOmega"], file["defaults/NDArrayUniqueId"] = SLICES.angles_deg + 7, np.arange(60) * 9
        else:
            file["exchange/theta"] = np.radians(SLICES.angles_deg + 7)
    scan = load_scan(tmp_path / "scan.h5")
    assert scan.grid.voxel_mm == pytest.approx([0.002] * 3)
    assert scan.geometry.angles_deg == pytest.approx(SLICES.angles_deg + 7)


def nxtomo(path, **options):
    """The beam's profile changes steadily from the first flats to the last, and one frame is invalid."""
    keys = np.array([2, 1, 1, *[0] * 30, 3, *[0] * 30, 1, 1])
    drift = 1 + np.linspace(0, 0.2, len(keys))[:, None, None] * np.sin(np.arange(96) / 10)
    frames, angles = np.full((len(keys), 4, 96), float(PHOTONS)), np.zeros(len(keys))
    frames[keys == 0], frames[keys > 1], angles[keys == 0] = PHOTONS * LIGHT, 0, SLICES.angles_deg
    return write_nxtomo(path, np.rint(frames * drift + 100).astype(np.uint16), keys, angles, **options)


@pytest.mark.parametrize("options", [{}, {"linked": True, "compression": "gzip"}, {"entry": "entry1/tomo_entry"}])
def test_nxtomo(tmp_path, options):
    scan = load_scan(path := nxtomo(tmp_path / "scan.nxs", **options))
    assert error(scan.data, EXACT) < 2e-3
    assert scan.geometry.angles_deg == pytest.approx(SLICES.angles_deg)
    assert (scan.grid.voxel_mm, scan.warnings) == (
        (1, 1, 1),
        ["Left out as marked invalid: 1 of the 61 views (33)."],
    )
    assert find_scans(tmp_path) == [path]


def test_a_linked_file_counts_as_input_and_is_named_when_it_is_missing(tmp_path):
    path = nxtomo(tmp_path / "scan.nxs", linked=True)
    bare = described(
        tmp_path, data="scan.nxs:/entry/instrument/detector/data", axes=AXES, photons=1e4, geometry=GEOMETRY
    )
    assert load_scan(bare).summary()["views"] == 66
    before = [fingerprint.content_hash([each]) for each in (path, bare)]
    with h5py.File(tmp_path / "frames.h5", "r+") as file:
        file["frames"][5] = 0
    assert not {fingerprint.content_hash([each]) for each in (path, bare)} & set(before)
    (tmp_path / "frames.h5").unlink()
    for each in (path, bare):
        with pytest.raises(InputError, match=r"frames\.h5, which is missing"):
            load_scan(each)


def test_a_virtual_dataset_with_a_missing_source_is_not_read_as_zeros(tmp_path):
    layout = h5py.VirtualLayout(EXACT.shape, np.float32)
    layout[:] = h5py.VirtualSource("part.h5", "data", EXACT.shape)
    with h5py.File(tmp_path / "all.h5", "w") as file, h5py.File(tmp_path / "part.h5", "w") as part:
        file.create_virtual_dataset("data", layout)
        part["data"] = EXACT
    path = described(tmp_path, data="all.h5", axes=AXES, geometry=GEOMETRY)
    assert error(load_scan(path).data, EXACT) < 1e-6
    (tmp_path / "part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5, which is missing"):
        load_scan(path)


def test_a_plugin_filter_is_loaded_or_its_extra_is_named(tmp_path, monkeypatch):
    import hdf5plugin

    path = nxtomo(tmp_path / "scan.nx", **hdf5plugin.Bitshuffle())
    h5py.h5z.unregister_filter(hdf5plugin.BSHUF_ID)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(InputError, match=r"hybrid-recon\[ct\]"):
        load_scan(path)
    monkeypatch.delitem(sys.modules, "hdf5plugin")
    assert error(load_scan(path).data, EXACT) < 2e-3


def test_one_of_several_entries_is_named_in_a_description(tmp_path):
    for entry in ("entry0000", "entry0001"):
        path = nxtomo(tmp_path / "scan.nx", entry=entry)
    with pytest.raises(InputError, match="/entry0000, /entry0001; name one"):
        load_scan(path)
    scan = load_scan(described(tmp_path, data="scan.nx:entry0001", geometry={"column_mm": 0.5}, water_per_mm=0.02))
    assert (scan.grid.voxel_mm, scan.units) == ((0.5, 0.5, 0.5), "HU")


def assert_is_the_phantom(scan, geometry):
    """The insert lies on one side of every axis, so a mirrored or turned image fails."""
    assert scan.geometry.column_offset_mm == pytest.approx(geometry.column_offset_mm, abs=0.3)
    assert error(plain_image(scan)[4:-4, 8:-8, 8:-8], voxelised(scan.geometry)[4:-4, 8:-8, 8:-8]) < 0.1


@pytest.mark.slow
def test_nikon(tmp_path):
    header = write_nikon(tmp_path / "part", geometry := replace(LAB, column_offset_mm=5))
    scan = load_scan(header.parent)
    assert_is_the_phantom(scan, geometry)
    assert (scan.summary()["views"], scan.warnings) == (90, [])
    assert find_scans(tmp_path) == [header.parent]
    header.with_name("part 7_recon.xtekct").write_text(NIKON.replace("Units=", "ObjectOffsetX=3,06\nUnits="))
    assert load_scan(header.parent).geometry.column_offset_mm == pytest.approx(5.1)
    header.with_name("part 7_0030.tif").unlink()
    scan = load_scan(header)
    assert (scan.geometry.angles_deg[28:30].tolist(), scan.warnings[0][:20]) == ([112, 120], "Missing: 1 of the 90")


@pytest.mark.slow
def test_a_scanner_that_turns_the_other_way_is_found_out(tmp_path):
    header = write_nikon(tmp_path, geometry := replace(LAB, angles_deg=-LAB.angles_deg))
    scan = load_scan(header)
    assert_is_the_phantom(scan, geometry)
    assert "so they were negated" in scan.warnings[0]
    kept = load_scan(described(tmp_path, data=header.name, geometry={"reverse_angles": False}))
    assert kept.geometry.angles_deg[1] == 4
    assert find_scans(tmp_path) == [tmp_path / "scan.yaml"]


@pytest.mark.parametrize("direction", ["CC", "CW"])
@pytest.mark.slow
def test_skyscan(tmp_path, direction):
    angles = LAB.angles_deg * (1 if direction == "CC" else -1)
    geometry = replace(LAB, angles_deg=angles, column_offset_mm=-3, row_offset_mm=2)
    log = write_skyscan(tmp_path, geometry, SKYSCAN.replace("=CC", f"={direction}"))
    log.with_name("seed__rec.log").write_text(SKYSCAN)
    log.with_name("other.log").write_text("A line of some program's log")
    scan = load_scan(tmp_path)
    assert_is_the_phantom(scan, geometry)
    assert (scan.geometry.row_offset_mm, scan.warnings) == (2, [])


def test_the_parts_of_an_oversize_scan_are_a_batch(tmp_path):
    for part in ("seed~00", "seed~01"):
        write_pictures(tmp_path, part + "{:08}.tif", [FLAT])
        (tmp_path / f"{part}.log").write_text(SKYSCAN.replace("=seed_\n", f"={part}\n"))
    (tmp_path / "seed.log").write_text((tmp_path / "seed~00.log").read_text())
    assert [path.name for path in find_scans(tmp_path)] == ["seed~00.log", "seed~01.log"]
    with pytest.raises(InputError, match="holds 2 scans"):
        load_scan(tmp_path)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (NIKON.replace("SrcToObject=120.0", ""), "lacks SrcToObject"),
        (NIKON.replace("PixelsX=64", "PixelsX=128"), "gives 128 x 16 pixels"),
        (NIKON.replace("Units=", "ObjectTilt=30\nUnits="), "ObjectTilt of 30°"),
        (SKYSCAN.replace("ROUND", "SPIRAL"), "only round scans"),
        (SKYSCAN.replace("=1200.000", "=wide"), "is 'wide', not a number"),
    ],
    ids=lambda value: value[:20],
)
def test_what_a_header_lacks_or_we_do_not_model_is_named(tmp_path, header, cause):
    write = write_nikon if "XTek" in header else write_skyscan
    with pytest.raises(InputError, match=cause):
        load_scan(write(tmp_path, LAB.subset(slice(3)), header))


@pytest.mark.slow
def test_zeiss_with_its_reference_and_shifts(tmp_path):
    geometry = replace(LAB, angles_deg=np.arange(120) * 3.0, rows=34, column_offset_mm=3)
    shifts, flat = np.random.default_rng(0).integers(-2, 3, (2, 120)), np.linspace(2e4, 3e4, 64) * np.ones((34, 1))
    frames = [
        flat
        * np.exp(-exact_sinogram(replace(geometry.subset([view]), column_offset_mm=3 + 2 * x, row_offset_mm=2 * y))[0])
        for view, (x, y) in enumerate(shifts.T)
    ]
    streams = txrm_streams(geometry, np.array(frames), flat)
    streams |= {"Alignment/X-Shifts": np.float32(shifts[0]), "Alignment/Y-Shifts": np.float32(shifts[1])}
    (path := tmp_path / "scan.txrm").write_bytes(compound_file(streams))
    scan, exact = load_scan(path), exact_sinogram(geometry)
    assert error(scan.data[:, 2:-2], exact[:, 2:-2]) < 2e-3
    assert_is_the_phantom(scan, geometry)
    assert error(load_scan(described(tmp_path, data=path.name, rows=[17, 19])).data, exact[:, 17:19]) < 2e-3
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(InputError, match=r"scan\.txrm: "):
        load_scan(path)


@needs_real
@pytest.mark.slow
def test_files_from_real_scanners(tmp_path):
    chip = load_scan(described(tmp_path, data=str(REAL / "chip.txrm"), rows=[100, 104]))
    assert (chip.summary()["detector"], chip.grid.voxel_mm[0]) == ([256, 4], pytest.approx(1.5579e-4, rel=1e-4))
    assert np.diff(chip.geometry.angles_deg) == pytest.approx(-15, abs=0.02)
    diamond = load_scan(REAL / "k11" / "k11-18014.nxs")
    assert (diamond.summary()["views"], np.ptp(diamond.geometry.angles_deg)) == (3001, pytest.approx(180, abs=0.1))
    neutron = load_scan(REAL / "neutron.yaml")
    assert neutron.summary()["column_offset_mm"] == pytest.approx(6, abs=0.5)
    assert not neutron.measured[0, :, 0, [314, 346]].any()
