"""Taking part of a scan that is too large: rows, binning, and inputs that are not hashed."""

import os
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

from ct_helpers import (
    AXES,
    COUNTS,
    EXACT,
    GEOMETRY,
    PARTS,
    PHOTONS,
    SLICES,
    counts_of,
    described,
    write_nikon,
)
from helpers import error
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app import fingerprint
from xray_helpers import describe_ct, voxelised


def test_rows_and_binning_keep_values_and_places(tmp_path):
    counts = counts_of(geometry := replace(SLICES, columns=97, image_shape=(96, 96, 7)), PARTS)
    keys = {"values": "counts", "photons": np.full((7, 97), PHOTONS), "image": None, "rows": [2, 7], "binning": 2}
    scan = load_scan(describe_ct(tmp_path, geometry, counts, **keys))
    assert (scan.grid.shape, scan.grid.voxel_mm, scan.grid.affine[2, 3]) == ((48, 48, 2), (2, 2, 2), -0.5)
    assert (scan.geometry.column_offset_mm, float(scan.noise[0].photons.mean())) == (-0.5, 4 * PHOTONS)
    assert error(scan.data, np.log(PHOTONS / counts[:, 2:6, :96].reshape(60, 2, 2, 48, 2).mean((2, 4)))) < 1e-5
    with pytest.raises(InputError, match="within the detector's 0 to 7"):
        load_scan(describe_ct(tmp_path, geometry, counts, **keys | {"rows": "5:9"}))


@pytest.mark.parametrize(("rows", "beam"), [([2, 7], "cone"), (6, "fan")])
def test_rows_of_a_cone_lie_where_they_do_in_the_whole(tmp_path, rows, beam):
    write_nikon(tmp_path)
    scan = load_scan(described(tmp_path, data="part 7.xtekct", rows=rows))
    image = reconstruct(scan, "deep_ir", method="fbp", window="ram-lak").image.numpy()
    height = scan.grid.affine[2, 3] + 1.2 * (len(image) - 1) / 2
    assert (scan.geometry.beam, height) == (beam, pytest.approx(4.2 if beam == "cone" else 1.8))
    parts = [((0, 0, -height), (28, 24, 60), 0.02), ((12, -9, 2 - height), (8, 6, 6), 0.02)]
    assert error(image, voxelised(scan.geometry, parts)) < 0.12


@pytest.mark.parametrize("name", ["big.npy", "big.h5", "big.tif"])
def test_one_row_of_a_huge_scan_takes_little_memory(tmp_path, name):
    """The files are sparse: they declare 23 GB, and hold one row."""
    shape, row = (60, 2_000_000, 96), 1_234_567
    if name == "big.h5":
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("data", shape, np.uint16, chunks=(1, 1, 96))[:, row] = COUNTS[:, 0]
    else:
        if name == "big.npy":
            stored = np.lib.format.open_memmap(tmp_path / name, "w+", np.uint16, shape)
        else:
            stored = tifffile.memmap(tmp_path / name, shape=shape, dtype=np.uint16, bigtiff=True, rowsperstrip=shape[1])
        stored[:, row] = COUNTS[:, 0]
        stored.flush()
    keys = {"data": name, "axes": AXES, "photons": PHOTONS + 100, "dark": 100, "geometry": GEOMETRY}
    path = described(tmp_path, rows=row, **keys)
    tracemalloc.start()
    scan, _ = load_scan(path), fingerprint.content_hash([path])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (error(scan.data, EXACT[:, :1]) < 1e-3, peak < 2**26) == (True, True)
    with pytest.raises(InputError, match="read a part of it with `rows` or `binning`"):
        load_scan(described(tmp_path, **keys))


def test_large_inputs_are_known_by_their_sizes_and_times(tmp_path, monkeypatch):
    path = describe_ct(tmp_path, SLICES, EXACT)
    for limit, changes in ((2**30, False), (1000, True)):
        monkeypatch.setattr(fingerprint, "_MOST_HASHED_BYTES", limit)
        before = fingerprint.content_hash([path])
        os.utime(tmp_path / "scan-data.npy", (limit, limit))
        assert (fingerprint.content_hash([path]) != before) == changes
