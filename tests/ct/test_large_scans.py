"""Scans that are too large for the memory: temporary files, slabs, rows, binning, and inputs that are not hashed."""

import errno
import os
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
import torch

from ct_helpers import (
    AXES,
    COUNTS,
    EXACT,
    GEOMETRY,
    LAB,
    PARTS,
    PHOTONS,
    SLICES,
    counts_of,
    described,
    rod,
    scan_of,
    write_nikon,
)
from helpers import error
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app import fingerprint
from hybrid_recon.core import scratch
from hybrid_recon.ct import parts as cutting
from hybrid_recon.errors import HybridReconError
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


@pytest.fixture
def spoiled(tmp_path):
    """With a wide object, a drifting beam, rings, zingers, metal, a dead pixel, and views out of order."""
    rng = np.random.default_rng(0)
    geometry = replace(SLICES, angles_deg=rng.permutation(120) * 1.5, image_shape=(96, 96, 24))
    counts = counts_of(geometry, [rod(-14, 0, 44, 0.02, 30), rod(5, 5, 3, 4.0)])
    counts[..., 70] *= 1.1
    counts[:, 3, 20], counts[rng.integers(120, size=9), 5, 40] = np.nan, 5 * PHOTONS
    return describe_ct(tmp_path, geometry, counts, values="counts", photons=PHOTONS, water_per_mm=0.02)


def in_small_pieces(monkeypatch):
    monkeypatch.setattr(scratch, "LARGEST_IN_MEMORY", 50_000)
    monkeypatch.setattr(scratch, "VALUES_AT_ONCE", 20_000)


@pytest.mark.slow
@pytest.mark.parametrize("bundle", ["deep_ir", "pd_unet"])
def test_a_scan_in_temporary_files_gives_the_same_result(spoiled, monkeypatch, bundle):
    usual = reconstruct(load_scan(spoiled), bundle, method="fbp")
    in_small_pieces(monkeypatch)
    files, opened = [], scratch.keep_released
    monkeypatch.setattr(
        scratch, "keep_released", lambda pages: files.append(np.frombuffer(pages, np.uint8)) or opened(pages)
    )
    result = reconstruct(scan := load_scan(spoiled), bundle, method="fbp")
    assert {"rings", "zingers", "metal", "truncation"} <= scan.summary()["corrections"].keys()
    for part in (scan.line_integrals, scan.measured, result.image, result.plain, result.residual, result.scores):
        assert any(np.may_share_memory(part.numpy(), file) for file in files)
    assert torch.allclose(result.image, usual.image, atol=0.1)
    assert (result.warnings, result.fidelity["verdict"]) == (usual.warnings, usual.fidelity["verdict"])


def test_a_full_disk_is_named(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    with pytest.raises(HybridReconError, match="no room for 4 GiB more; set TMPDIR"):
        scratch.large_zeros([2**30])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fbp", "deep_ir"])
def test_a_large_circular_cone_is_solved_in_bands(tmp_path, monkeypatch, method):
    geometry = replace(LAB, rows=40, image_shape=(48, 48, 32), voxel_mm=(1.5, 1.5, 1.2))
    parts = [rod(0, 0, 30, 0.02), ((10, -8, 9), (8, 6, 7), 0.02), ((-9, 4, -6), (6, 8, 9), 0.02)]
    scan, truth = scan_of(tmp_path, geometry, counts_of(geometry, parts)), voxelised(geometry, parts)
    whole = reconstruct(scan, "deep_ir", method=method)
    monkeypatch.setattr(cutting, "_SLAB_VOXELS", 48 * 48 * 15)
    assert max(part.geometry.rows for part in cutting.cut_into_slabs(scan.geometry)) < 30
    cut = reconstruct(scan, "deep_ir", method=method)
    assert error(cut.image.numpy(), truth) < 1.05 * error(whole.image.numpy(), truth)
    assert cut.fidelity["verdict"] == whole.fidelity["verdict"]


def test_a_wide_image_gets_thinner_slabs():
    wide = replace(SLICES, image_shape=(1024, 1024, 256))
    depths = [max(part.geometry.image_shape[2] for part in cutting.cut_into_slabs(wide, most)) for most in (None, 48)]
    assert depths == [24, 47]
