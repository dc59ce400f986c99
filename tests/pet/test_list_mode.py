"""Siemens' list mode with TOF and dead blocks, and its frames."""

import io
import json
from contextlib import nullcontext

import numpy as np
import pydicom
import pytest

from helpers import read_nifti
from hybrid_recon import InputError, load_scan
from hybrid_recon.app.cli import run_bundle
from hybrid_recon.formats.dicom import dicom_files
from hybrid_recon.pet.io import list_mode
from pet_helpers import centre_of, chords, crystal_ends, header_text, osem, ring_pairs, write_description

HEADER = {
    "name of data file": "y.l",
    "data format": "CoincidenceList",
    "%patient orientation": "FFS",
    "number of rings": 4,
    "distance between rings (cm)": 0.8,
    "gantry crystal radius (cm)": 14.3,
    "%maximum ring difference": 1,
    "%number of projections": 32,
    "%number of views": 32,
    "%number of segments": 1,
}
PAIRS = np.concatenate([np.array(ring_pairs(4, gap, gap))[:, 0] for gap in (0, -1, 1)])
DISTANCES = 150 * np.sin((np.arange(32) - 16) * np.pi / 64)
DISC_PIXELS = np.pi * 70**2 / (np.pi * 150 / 32) ** 2


def write(folder, words, keys=None):
    np.concatenate(words).astype("<u4").tofile(folder / "y.l")
    (folder / "y.l.hdr").write_text(header_text(HEADER | (keys or {})))
    return folder / "y.l.hdr"


def events(rates, rng, prompt=True):
    return np.repeat(np.arange(rates.size), rng.poisson(rates).ravel()) + 2**30 * prompt


def test_tof_with_summed_planes_and_views(tmp_path):
    """As an mCT writes them, with its delayeds in a fourteenth bin."""
    angle, distance = (
        np.radians((np.arange(24)[:, None] + 0.5) * 7.5 - 180 / 672),
        428 * np.sin((np.arange(120) - 60) * np.pi / 672),
    )
    across, along = 50 * np.cos(angle) + 70 * np.sin(angle), 70 * np.cos(angle) - 50 * np.sin(angle)
    stirs_bins = np.array([0, *(sign * step for step in range(1, 7) for sign in (1, -1))])
    in_time = np.exp(-((-stirs_bins[:, None, None, None] * 46.84 - along) ** 2) / (2 * 36.5**2))
    rates = 8 * in_time * np.exp(-((distance - across) ** 2) / 72) * np.array([1, 2, 1])[:, None, None]
    rng, delayeds = np.random.default_rng(0), 13 * 3 * 24 * 120 + np.arange(0, 8000, 20)
    keys = {"originating system": 1104, "%number of TOF time bins": 13, "%axial compression": 3, "number of rings": 2}
    keys |= {"%number of projections": 120, "%number of views": 24, "gantry crystal radius (cm)": 42.1}
    scan = load_scan(write(tmp_path, [events(rates, rng), delayeds], keys))
    assert (scan.geometry.tof_bins, scan.geometry.tof_bin_ps, scan.summary()["delayeds"]) == (13, 312, 400)
    assert float(scan.background.expand(scan.counts.shape).sum()) == pytest.approx(400, rel=1e-3)
    result = osem(scan, 2, 4)
    peak = np.unravel_index(int(result.image.sum(0).argmax()), result.image.shape[1:])
    assert (result.grid.affine @ [*peak[::-1], 0, 1])[:2] == pytest.approx((-50, 70), abs=4)
    assert result.diagnostics["unexplained_share"] < 0.15
    with pytest.raises(InputError, match="size of unmashed TOF time bins"):
        load_scan(write(tmp_path, [delayeds], keys | {"originating system": None}))


def test_the_50_views_of_a_vision(tmp_path):
    angle, distance = np.radians(1.85638 + 3.6 * np.arange(50))[:, None], 417 * np.sin(np.arange(-80, 80) * np.pi / 798)
    rod = 200 * np.exp(-((distance - 100 * np.cos(angle)) ** 2) / 72)
    keys = {"originating system": 1208, "gantry crystal radius (cm)": None, "number of rings": 1}
    keys |= {"%number of projections": 160, "%number of views": 50, "%maximum ring difference": 0}
    result = osem(write(tmp_path, [events(rod, np.random.default_rng(0))], keys), 2, 5)
    assert centre_of(result)[:2] == pytest.approx((-100, 0), abs=0.3)


@pytest.mark.parametrize(
    ("keys", "positions_mm", "moves"),
    [
        ({"horizontal bed translation": "continuous"}, [], True),
        ({"start horizontal bed position (mm)": -600, "end horizontal bed position (mm)": -900}, [], True),
        ({}, [1, -5], True),
        ({"horizontal bed translation": "stepped", "start horizontal bed position (mm)": -600}, [0.1, -0.1], False),
    ],
)
def test_a_moving_bed_is_refused(tmp_path, keys, positions_mm, moves):
    tags = [0xC4000000 | round(100 * position) & 0xFFFFF for position in positions_mm]
    path = write(tmp_path, [[2**30 + 16], tags], keys)
    with pytest.raises(InputError, match=r"moving bed|bed that moves by 6 mm") if moves else nullcontext():
        assert load_scan(path).prompts == 1


def test_a_block_that_is_dead_in_some_rings(tmp_path):
    live, rng, ends = np.ones((4, 64)), np.random.default_rng(0), crystal_ends(64, 32)
    live[:2, :8] = 0
    pairs = np.stack([live[a, ends[0]] * live[b, ends[1]] for a, b in PAIRS])
    words = [events((0.2 * chords(DISTANCES) + 5) * pairs, rng), events(5 * pairs, rng, prompt=False)]
    image = osem(write(tmp_path, words)).image
    assert (image.sum((1, 2)) / DISC_PIXELS).tolist() == pytest.approx([0.2] * 7, rel=0.06)


@pytest.fixture
def decaying(tmp_path, monkeypatch):
    """Two minutes of oxygen-15, at 0.001 counts a second for each mm at the start."""
    monkeypatch.setattr(list_mode, "_WORDS_AT_ONCE", 30_000)
    rng, lines, words = np.random.default_rng(0), np.tile(chords(DISTANCES), (10, 32, 1)), []
    for second in range(0, 120, 2):
        rates = 0.002 * lines * 0.5 ** ((second + 1) / 122.24)
        words += [[2**31 + 7000 + 1000 * second], events(rates + 0.02, rng), events(0 * rates + 0.02, rng, False)]
    clock = {"%study date (yyyy:mm:dd)": "2024:01:02", "%study time (hh:mm:ss GMT+00:00)": "10:00:00"}
    clock |= {
        "%tracer injection date (yyyy:mm:dd)": "2024:01:02",
        "%tracer injection time (hh:mm:ss GMT+00:00)": "09:59:00",
    }
    write(
        tmp_path,
        [*words, [2**31 + 7000 + 119_999]],
        clock
        | {"isotope name": "O-15", "radiopharmaceutical": "Water", "tracer activity at time of injection (Bq)": 1e5},
    )
    return write_description(tmp_path, "y.l.hdr", calibration=0.12, weight_kg=100 * 0.5 ** (60 / 122.24))


@pytest.mark.parametrize(
    ("options", "starts"), [({"frames": 40}, [0, 40, 80]), ({"frames": [20, 60], "seconds": 90}, [0, 20])]
)
def test_each_frame_is_corrected_to_time_zero(decaying, options, starts):
    result = osem(scan := load_scan(decaying), **options)
    assert result.diagnostics["frame_starts_s"] == starts
    assert (result.maps["suv"].sum((2, 3)).mean(1) / DISC_PIXELS).tolist() == pytest.approx([1] * len(starts), rel=0.03)
    assert ("The last 10 s are in no frame." in result.warnings) == ("seconds" in options)
    files = dict(dicom_files(result, {"scan": scan.summary(), "settings": {"method": "m"}, "bundle": "b"}, {}))
    second = pydicom.dcmread(io.BytesIO(files["frame_001/0000.dcm"]))
    assert (second.SeriesTime, second.AcquisitionTime) == ("100000", f"1000{starts[1]}")
    images = [pydicom.dcmread(io.BytesIO(content)) for content in files.values()]
    assert {(each.SeriesInstanceUID, each.SeriesType[0], each.NumberOfTimeSlices) for each in images} == {
        (second.SeriesInstanceUID, "DYNAMIC", len(starts))
    }
    assert [each.ImageIndex for each in images] == list(range(1, 7 * len(starts) + 1))
    assert second.RadiopharmaceuticalInformationSequence[0].Radiopharmaceutical == "Water"


def test_a_window_has_its_own_events_and_decay(decaying):
    whole = load_scan(decaying)
    keys = {"calibration": 0.12, "start_s": 1000, "half_life_s": 122.24}
    scan = load_scan(write_description(decaying.parent, "y.l.hdr", window_s=[1060, 1100], **keys))
    assert (scan.start_s, scan.duration_s) == (1060, 40)
    assert (scan.first(10).counts == whole.frame(60, 10).counts).all()
    decays = 0.04 * np.mean(0.5 ** (np.linspace(1060, 1100, 999) / 122.24))
    assert float(scan.efficiency[0, 0, 0]) == pytest.approx(decays, rel=1e-3)
    trues = scan.prompts - float(scan.background.expand_as(scan.counts).sum())
    assert trues == pytest.approx(2 ** (1000 / 122.24) * decays * 320 * chords(DISTANCES).sum(), rel=0.03)
    for more, cause in [({"window_s": [60, 100]}, "run from 1000 to 1120 s"), ({"duration_s": 40}, "window_s")]:
        with pytest.raises(InputError, match=cause):
            load_scan(write_description(decaying.parent, "y.l.hdr", **keys | more))


def test_frames_share_out_the_events(decaying):
    scan = load_scan(decaying)
    assert (sum(scan.frame(start, 30).counts for start in range(0, 120, 30)) == scan.counts).all()
    assert float(osem(scan, seconds=30).image[:, 5:10, 5:10].mean()) == pytest.approx(1, rel=0.04)
    for frames, cause in [([100, 21], "lasts 120 s"), (0.01, "over the limit")]:
        with pytest.raises(InputError, match=cause):
            osem(scan, frames=frames)
    with pytest.raises(InputError, match="no events with times"):
        osem(scan.thinned(0.5), frames=10)


@pytest.mark.slow
@pytest.mark.parametrize("frames", [60, [20, 100]])
def test_a_run_writes_the_frames(decaying, tmp_path, frames):
    run_bundle("hyper_dpr", {"input": decaying, "output_dir": tmp_path / "out", "method": "osem", "frames": frames})
    assert read_nifti(tmp_path / "out" / "scan" / "suv.nii.gz").shape == (2, 7, 15, 15)
    sidecar = json.loads((tmp_path / "out" / "scan" / "image.json").read_text())
    lengths = [60, 60] if frames == 60 else frames
    wanted = {"FrameTimesStart": [0, lengths[0]], "FrameDuration": lengths, "TimeZero": "10:00:00", "Units": "Bq/mL"}
    wanted |= {"TracerName": "Water", "TracerRadionuclide": "O15", "InjectionStart": -60, "InjectedRadioactivity": 0.1}
    assert {name: sidecar[name] for name in wanted} == wanted
    assert "Mean activity" in (page := (tmp_path / "out" / "scan" / "report.html").read_text("utf-8"))
    assert "What the method changed" in page  # Only if each frame has its own direct image.
