"""Every readout of an MRI file is used, or left out for a named reason; also in a file that is half copied."""

import re
import sys

import h5py
import numpy as np
import pytest

from half_copying import half_copies, memory_cap
from helpers import describe, error, fft, mrd_header
from hybrid_recon import InputError, load_scan
from hybrid_recon.formats.cfl import write_cfl
from hybrid_recon.mri.io.mrd.readouts import Readouts
from mri_helpers import UNIFORM, radial, spokes
from raw_files import (
    bit,
    blocks,
    ellipse,
    mrd_stream,
    oversampled,
    rows,
    save_bruker,
    save_mrd,
    save_twix,
    twix_measurement,
)

NOISE = np.random.default_rng(0).normal(0, 0.01, (2, 32, 64)).view(complex)
KSPACE, XML = np.complex64(fft(ellipse()) + NOISE), mrd_header((32, 32, 1))
SKIPPING = KSPACE * ((np.arange(32) % 2 == 0) | (abs(np.arange(32) - 16) < 5))[:, None]


def counts(scan):
    return scan.summary_with_accounts()["accounts"]


def test_each_readout_has_its_fate(tmp_path):
    others = rows(NOISE, range(3), flags=bit(19)), rows(KSPACE, [16, 16], flags=bit(23)), rows(KSPACE[:1], [3])
    blank_average = rows(0 * KSPACE, [16], average=1), rows(0 * KSPACE, [15])
    scan = load_scan(save_mrd(tmp_path / "a.h5", XML, *others, rows(SKIPPING[:, :31]), *blank_average))
    assert counts(scan) == {
        "readouts": {
            "found": 39,
            "used": 23,
            "left_out": {"of another coil count or encoding": 1, "blank or cut short": 13, "navigators": 2},
        },
        "lines": {"found": 32, "used": 20, "left_out": {"not sampled": 12}},
    }
    assert error(scan.data[0], SKIPPING) < 1e-6
    assert any("blank or cut short: 13 of the 39 readouts (7, 9," in warning for warning in scan.warnings)


def test_a_reader_that_drops_a_readout_is_caught(tmp_path, monkeypatch):
    take = Readouts.take
    monkeypatch.setattr(Readouts, "take", lambda self, wanted: take(self, wanted & (np.arange(32) != 5)))
    with pytest.raises(InputError, match="cannot account for 1 of its readouts"):
        load_scan(save_mrd(tmp_path / "a.h5", XML, rows(KSPACE)))


def test_what_the_header_or_the_numbering_calls_for_is_missed(tmp_path):
    xml = XML.replace("</encodingLimits>", "<slice><minimum>0</minimum><maximum>2</maximum></slice></encodingLimits>")
    tables = (rows(KSPACE, slice=z, position=(0, 0, 5 * z), repetition=r) for z in (0, 1) for r in (0, 1, 3))
    scan = load_scan(save_mrd(tmp_path / "a.h5", xml, *tables))
    assert counts(scan)["slices"] == {"declared": 3, "found": 2, "missing": 1, "used": 2}
    assert {"Missing: 1 of the 3 slices (2).", "Missing: 1 of the 4 repetitions (2)."} <= set(scan.warnings)


def test_a_twix_protocol_declares_repetitions_and_may_have_decimal_commas(tmp_path):
    protocol = {"lRepetitions": 1, "sSliceArray.asSlice[0].dThickness": "1,25", "alTE[0]": "4500,0"}
    scan = load_scan(save_twix(tmp_path / "a.dat", twix_measurement(blocks(oversampled(ellipse())), protocol)))
    assert (scan.grid.voxel_mm[2], scan.acquisition["EchoTime"]) == (pytest.approx(1.25), 4.5)
    assert "Missing: 1 of the 2 repetitions (1)." in scan.warnings


def test_the_lines_of_a_bare_array(tmp_path):
    kspace = SKIPPING.copy()
    kspace[:, 2] = np.nan
    scan = load_scan(describe(tmp_path, kspace, mask=np.broadcast_to(np.arange(32)[:, None] != 4, (32, 32))))
    left_out = {"not sampled": 12, "masked out": 1, "NaN or infinite": 1}
    assert counts(scan) == {"lines": {"found": 32, "used": 18, "left_out": left_out}}


@pytest.mark.parametrize("axes", [("coil", "ky", "kx"), ("ky", "coil", "kx"), ("kx", "ky", "coil")])
def test_partial_fourier_is_not_taken_for_a_half_copied_file(tmp_path, axes):
    kspace = (SKIPPING * (np.arange(32) < 24)[:, None]).transpose([("coil", "ky", "kx").index(axis) for axis in axes])
    assert not load_scan(describe(tmp_path, np.ascontiguousarray(kspace), axes)).doubts


def fastmri(path):
    with h5py.File(path, "w") as file:
        file["kspace"] = SKIPPING.swapaxes(1, 2)[None]


def dynamic(path):
    lines = np.array([(frame, line, 0) for frame in range(4) for line in (16, *range(frame, 32, 4))])
    readouts = np.ascontiguousarray(KSPACE[:, lines[:, 1]].swapaxes(0, 1))
    return describe(path.parent, readouts, ("readout", "coil", "kx"), "dynamic", kind="mri_dynamic", lines=lines)


TWIX = blocks(oversampled(ellipse()) + np.tile(NOISE, 2))
WRITERS = {
    "a.h5": lambda path: save_mrd(path, XML, rows(KSPACE)),
    "a.mrd": lambda path: path.write_bytes(mrd_stream(XML, rows(KSPACE), close=False)) and path,
    "vd.dat": lambda path: save_twix(path, twix_measurement(TWIX)),
    "vb.dat": lambda path: save_twix(path, twix_measurement(TWIX, vb=True), vb=True),
    "bruker/fid": lambda path: save_bruker(path.parent, np.complex128(KSPACE.swapaxes(0, 1))),
    "fastmri.h5": fastmri,
    "a.cfl": lambda path: write_cfl(path, SKIPPING.T[:, :, None]),
    "a.npy": lambda path: np.save(path, KSPACE),
    "scan-data.npy": lambda path: radial(path.parent, spokes(UNIFORM[::4], 2, 16), UNIFORM[::4]),
    "dynamic-data.npy": dynamic,
}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.slow
def test_a_half_copied_file_is_refused_or_right_or_warned_of(tmp_path, name):
    path = WRITERS[name](file := tmp_path / name) or file
    whole = load_scan(path)
    for cut in half_copies(file):
        try:
            with memory_cap():
                scan = load_scan(path)
        except InputError as refusal:
            message = str(refusal)
        else:
            same = scan.data.shape == whole.data.shape and error(scan.data, whole.data) < 0.01
            assert same or set(scan.warnings) - set(whole.warnings), cut
            message = ""
        assert not re.search("\n|MemoryError|allocate|cannot account", message), cut
