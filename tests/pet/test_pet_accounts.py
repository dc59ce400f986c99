"""Every event and bin is used, or left out for a named reason, also in a file that is still being copied."""

import re
import sys

import numpy as np
import pytest

from half_copying import half_copies, memory_cap
from hybrid_recon import InputError, load_scan
from pet_helpers import LIST_MODE, chords, osem, write_description, write_stir

RNG, BINS = np.random.default_rng(0), 34 * 32 * 24
LINES = 2 * chords(6.0 * (np.arange(32) - 16)) * np.ones((32, 1, 1))
SEGMENTS = {(0, 0): 4, (-1, -1): 3, (1, 1): 3}


def sinogram(folder):
    counts = {segment: RNG.poisson(LINES.repeat(rows, 1)) for segment, rows in SEGMENTS.items()}
    return write_stir(folder / "a.hs", counts, {"number of rings": 4}), folder / "a.s"


def list_mode(folder, more=()):
    """Two seconds of 1,000 prompts and 100 delayeds each."""
    seconds = [[2**31 + 1000 * n, *RNG.integers(1, BINS, 1100) + 2**30 * (np.arange(1100) >= 100)] for n in range(2)]
    np.array([*np.ravel(seconds), 2**31 + 1999, *more], "<u4").tofile(folder / "scan.l")
    (folder / "a.l.hdr").write_text(LIST_MODE)
    return folder / "a.l.hdr", folder / "scan.l"


def test_events_are_used_or_named(tmp_path):
    scan = load_scan(list_mode(tmp_path, [2**30 + BINS] * 7 + [0] * 50)[0])
    left_out = {"beyond the sinogram": 7, "blank, as in a file that is still being copied": 50}
    assert scan.summary_with_accounts()["accounts"]["events"] == {"found": 2257, "used": 2200, "left_out": left_out}
    assert "Left out as beyond the sinogram: 7 of the 2257 events." in scan.warnings
    window = load_scan(write_description(tmp_path, "a.l.hdr", window_s=[0, 1])).accounts[0].counts()
    assert (window["used"], window["left_out"]["outside the times that were asked for"]) == (1100, 1100)


def test_a_half_copied_sinogram_keeps_its_activity(tmp_path):
    header, data = sinogram(tmp_path)
    whole, content = osem(header), data.read_bytes()
    data.write_bytes(content[: 4 * 32 * (32 * 4 + 3 * 20)].ljust(len(content), b"\0"))
    scan = load_scan(header)
    assert scan.accounts[0].counts()["used"] == 32 * (32 * 4 + 3 * 20)
    assert float(osem(scan).image.sum()) == pytest.approx(float(whole.image.sum()), rel=0.03)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize("write", [sinogram, list_mode])
def test_zeros_from_any_point_are_refused_or_warned_of(tmp_path, write):
    header, data = write(tmp_path)
    whole = load_scan(header)
    for cut in half_copies(data):
        try:
            with memory_cap():
                scan = load_scan(header)
            # Part of one view of an oblique segment may well be empty.
            assert scan.prompts > 0.99 * whole.prompts or set(scan.warnings) - set(whole.warnings), cut
        except InputError as error:
            assert not re.search("\n|MemoryError|allocate|cannot account", str(error)), cut  # noqa: PT017
