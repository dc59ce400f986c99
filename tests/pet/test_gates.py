"""Gates of list mode, from a signal or from triggers."""

import shutil
import subprocess
from itertools import pairwise

import numpy as np
import pydicom
import pytest

from hybrid_recon import InputError, load_scan
from hybrid_recon.formats.dicom import dicom_files
from pet_helpers import LIST_MODE, osem, write_description

BEATS = [0, 800, 1600, 2400, 2600, 3600, 4400]  # in ms, with a premature one
TIMES = np.arange(0, 4400, 10)
LATE = np.concatenate([np.arange(start, stop, 10) >= (start + stop) / 2 for start, stop in pairwise(BEATS)])


def gated(folder, beat=0xE0000080, half_life_s=1e9, window_s=None, **gates):
    """Every 10 ms an event: in column 3 during the first half of a cycle, and in column 7 during the second."""
    words = [
        [2**31 + 5000 + time, *[beat] * (time in BEATS), 2**30 + 3 + 4 * late]
        for time, late in zip(TIMES.tolist(), LATE.tolist(), strict=True)
    ]
    np.concatenate([*words, [2**31 + 9400, beat]]).astype("<u4").tofile(folder / "scan.l")
    (folder / "scan.l.hdr").write_text(LIST_MODE)
    keys = {"calibration": 4.401, "half_life_s": half_life_s, "window_s": window_s, "gates": {"count": 2, **gates}}
    return load_scan(write_description(folder, "scan.l.hdr", **keys))


def contents(scan):
    """Of each gate: the counts in the two columns, and the seconds that its model has."""
    parts = [gate.read() for gate in scan.gates]
    return [(*part.counts[0, 0, [3, 7]].tolist(), round(float(part.efficiency[0, 0, 0]), 2)) for part in parts]


@pytest.mark.parametrize(
    ("beat", "triggers"),
    [
        (0xE0000080, "cardiac"),
        (0xE1008000, "cardiac"),
        (0xE1002000, "Cardiac"),
        (0xE1001000, "respiratory"),
        (0xE1005011, "beats.txt"),
    ],
)
def test_phases_of_the_regular_cycles(tmp_path, beat, triggers):
    np.savetxt(tmp_path / "beats.txt", np.divide(BEATS, 1000))
    assert contents(gated(tmp_path, beat, triggers=triggers)) == [(210, 0, 2.1), (0, 210, 2.1)]


def test_a_run_gives_one_gated_series(tmp_path):
    scan = gated(tmp_path, triggers="cardiac")
    result = osem(scan, 1, 1)
    assert (len(result.image), result.diagnostics["gate_durations_s"]) == (2, [2.1, 2.1])
    assert not result.image[0].allclose(result.image[1])
    files = dict(dicom_files(result, {"scan": scan.summary(), "settings": {"method": "m"}, "bundle": "b"}, {}))
    (path := tmp_path / "a.dcm").write_bytes(files["frame_001/0000.dcm"])
    image = pydicom.dcmread(path)
    assert (image.SeriesType[0], image.NumberOfTimeSlots, image.TriggerTime) == ("GATED", 2, 400)
    if shutil.which("dciodvfy"):
        assert "Error" not in subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr


def test_a_signal_within_a_window_and_the_decay_of_each_gate(tmp_path):
    signal = LATE + np.random.default_rng(0).uniform(0, 0.5, len(LATE))
    np.savetxt(tmp_path / "belt.csv", np.column_stack([TIMES / 1000 + 0.005, signal]), "%.4f", ",")
    scan = gated(tmp_path, half_life_s=1, window_s=[0.8, 2.4], signal="belt.csv")
    inside = (TIMES >= 800) & (TIMES < 2400)
    early, late = (round(0.01 * (0.5 ** (TIMES[inside & part] / 1000 + 0.005)).sum(), 2) for part in (~LATE, LATE))
    assert contents(scan) == [(80, 0, early), (0, 80, late)]


@pytest.mark.parametrize(
    ("gates", "table", "cause"),
    [
        ({}, [1], "either"),
        ({"triggers": "respiratory"}, [1], "no respiratory triggers"),
        ({"triggers": "a.npy"}, [5000, 5800, 6600], "in seconds"),
        ({"signal": "a.npy"}, [1, 2, 3], "two columns"),
        ({"signal": "a.npy"}, [[0, 1], [1, 1], [2, 1]], "too few for 2 gates"),
        ({"signal": "a.npy"}, [[900, 1], [901, 2], [902, 1]], "runs from 900"),
    ],
)
def test_what_cannot_gate(tmp_path, gates, table, cause):
    np.save(tmp_path / "a.npy", table)
    with pytest.raises(InputError, match=cause):
        gated(tmp_path, **gates)
