"""Raw files whose readouts a Pulseq sequence places. Their samples follow pypulseq's own trajectory."""

import os
import re
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from helpers import DATA, error, mrd_header, needs_data, rss
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.formats.readers import reader_of
from hybrid_recon.mri.io.pulseq import finding
from raw_files import ellipse, magnitude, rows, save_mrd, save_twix, twix_measurement

pp = pytest.importorskip("pypulseq")

REAL = DATA.parent / "inputs" / "mri" / "real"
N, FOV = 16, 0.16
IMAGES = ellipse(N, N)
TRUTH = np.linalg.norm(IMAGES, axis=0)
PLACES = (np.arange(N) - N // 2) * FOV / N


class Script:
    """A sequence in the making. It keeps track of k, in steps of 1 / FOV, so that a test names only places."""

    def __init__(self, fov=(FOV, FOV, 0.004)):
        self.sequence, self.k = pp.Sequence(), np.zeros(3)
        if fov:
            self.sequence.set_definition("FOV", list(fov))

    def excite(self, offset_m=None):
        rf = pp.make_block_pulse(0.2, duration=2e-4, delay=1e-4, freq_offset=1e5 * (offset_m or 0), use="excitation")
        select = pp.make_trapezoid("z", amplitude=1e5, flat_time=2e-4, rise_time=1e-4)
        self.sequence.add_block(rf, *[select] * (offset_m is not None))
        self.k = np.array([0, 0, 15.0 * FOV * (offset_m is not None)])
        return self

    def refocus(self):
        self.sequence.add_block(pp.make_block_pulse(np.pi, duration=4e-4, use="refocusing"))
        self.k = -self.k
        return self

    def read(self, middle, way=(1, 0, 0), samples=N, ramps=False):
        """One readout, whose samples lie evenly to either side of `middle`."""
        rise, way = (2e-4 if ramps else 1e-4), np.array(way, float)
        strength = N / FOV / (6e-4 if ramps else 6.4e-4)
        flat = 4e-4 if ramps else 6.4e-4
        half = way * strength * (flat + rise) * FOV / 2
        moves = zip("xyz", (np.array(middle) - half - self.k) / FOV, strict=True)
        self.sequence.add_block(*(pp.make_trapezoid(axis, area=area, duration=1e-3) for axis, area in moves))
        lobes = (
            pp.make_trapezoid(a, amplitude=w * strength, flat_time=flat, rise_time=rise)
            for a, w in zip("xyz", way, strict=True)
            if abs(w) > 1e-9
        )
        self.sequence.add_block(
            pp.make_adc(samples, duration=flat + 2 * rise * ramps, delay=rise * (not ramps)), *lobes
        )
        self.k = middle + half
        return self

    def scan(self, folder, weights=1.0, axes=(0, 1), runs=1, name="meas.seq", signed=False):
        """A twix file as the interpreter leaves it: its line counter counts readouts. The object spans `axes`."""
        with warnings.catch_warnings(action="ignore"):
            signature = self.sequence.write(str(folder / name))
        k = self.sequence.calculate_kspace()[0]
        x, y = (np.exp(-2j * np.pi * np.outer(k[axis], PLACES)) for axis in axes)
        count = sum(bool(events[5]) for events in self.sequence.block_events.values())
        self.samples = np.einsum("cyx,ny,nx->cn", IMAGES, y, x).reshape(2, count, -1) / N * np.reshape(weights, (-1, 1))
        readouts = [{"samples": self.samples[:, n % count], "Lin": n} for n in range(runs * count)]
        meas = f'<ParamString."tSequenceVariant"> {{ "{signature}" }}\n' * signed
        return save_twix(folder / "meas.dat", twix_measurement(readouts, {"tSequenceFileName": '"pulseq"'}, meas))


def gradient_echo(lines=range(-N // 2, N // 2), **options):
    script = Script(**options)
    for line in lines:
        script.excite().read((0, line, 0))
    return script


@pytest.mark.slow
def test_echoes_of_both_directions_in_any_order_of_lines(tmp_path):
    script = Script()
    for line in np.random.default_rng(0).permutation(N) - N // 2:
        script.excite().read((0, line, 0)).read((0, line, 0), (-1, 0, 0)).read((0, line, 0))
    scan = load_scan(script.scan(tmp_path, np.tile([1, 0.7, 0.4], N)))
    assert error(rss(scan.kspace)[:, 0], np.multiply.outer([1, 0.7, 0.4], TRUTH)) < 1e-3
    assert scan.grid.voxel_mm == pytest.approx((10, 10, 4), rel=1e-4)
    assert scan.acquisition["EchoTime"] == pytest.approx([1.52, 3.36, 5.2])
    assert (scan.acquisition["RepetitionTime"], scan.doubts) == (pytest.approx(5.82), ())


@pytest.mark.slow
def test_spin_echo_trains_of_interleaved_slices(tmp_path):
    script = Script()
    for first in range(-N // 2, 0):
        for offset in (0.005, -0.005, 0.0):
            script.excite(offset).refocus().read((0, first, 0)).refocus().read((0, first + N // 2, 0))
    scan = load_scan(script.scan(tmp_path, np.tile(np.repeat([3, 1, 2], 2), N // 2)))
    assert error(magnitude(scan), np.multiply.outer([1, 2, 3], TRUTH)) < 1e-3
    assert scan.grid.affine[2] == pytest.approx([0, 0, 5, -5], abs=1e-3)


@pytest.mark.slow
def test_echo_planar_on_the_ramps_with_navigators(tmp_path):
    script = Script().excite()
    for turn, line in enumerate([0, 0, 0, *range(-N // 2, N // 2)]):
        script.read((0, line, 0), ((-1) ** turn, 0, 0), 40, ramps=True)
    scan = load_scan(script.scan(tmp_path, np.exp(0.5j * (-1) ** np.arange(N + 3))))
    image = magnitude(scan)[0]
    assert scan.grid.voxel_mm[1] == pytest.approx(10, rel=1e-4)
    assert scan.grid.voxel_mm[0] * image.shape[1] == pytest.approx(160, rel=0.04)
    across = np.stack(
        [np.interp(PLACES * 1000, (np.arange(len(row)) - len(row) // 2) * scan.grid.voxel_mm[0], row) for row in image]
    )
    assert error(across / across.sum(), TRUTH / TRUTH.sum()) < 0.05
    assert len(scan.warnings) == 1


@pytest.mark.slow
def test_a_navigator_after_every_line_is_left_out(tmp_path):
    script = Script()
    for line in range(-N // 2, N // 2):
        script.excite().read((0, line, 0)).read((0, 0, 0))
    assert error(magnitude(load_scan(script.scan(tmp_path, np.tile([1, 5], N))))[0], TRUTH) < 1e-3


@pytest.mark.slow
def test_a_volume_that_is_read_along_z(tmp_path):
    script = Script((0.04, FOV, FOV))
    for partition in (-8, -4, 0, 4):
        for line in range(-N // 2, N // 2):
            script.excite().read((partition, line, 0), (0, 0, 1))
    scan = load_scan(script.scan(tmp_path, np.repeat([0, 0, 2, 0], N) + 1e-6, axes=(2, 1)))
    assert error(magnitude(scan), np.stack([TRUTH] * 4)) < 1e-3
    # Siemens' read, phase and slice directions are -L, P and S here, and ours run against them.
    assert scan.grid.affine[:3, :3] == pytest.approx(10 * np.array([[0, 0, 1], [0, 1, 0], [-1, 0, 0]]), abs=1e-2)


def test_skipped_lines_show_against_the_field_of_view(tmp_path):
    scan = load_scan(gradient_echo(range(-N // 2, N // 2, 2)).scan(tmp_path))
    assert (scan.acceleration, scan.grid.shape) == (2, (N, N, 1))


def test_a_sequence_without_a_field_of_view_that_the_scanner_ran_twice(tmp_path):
    scan = load_scan(gradient_echo(fov=None).scan(tmp_path, runs=2))
    assert error(rss(scan.kspace)[:, 0], np.stack([TRUTH] * 2)) < 1e-3
    assert scan.grid.voxel_mm == pytest.approx((10, 10, 3), rel=1e-4)


@pytest.mark.slow
def test_spokes_take_their_angles_from_the_sequence(tmp_path):
    script, angles = Script(), np.radians(np.arange(25) * 111.246)
    for angle in angles:
        script.excite().read((0, 0, 0), (np.cos(angle), np.sin(angle), 0), 2 * N)
    scan = load_scan(script.scan(tmp_path))
    assert (scan.kind, scan.grid.shape, scan.grid.voxel_mm[0]) == ("mri_radial", (N, N, 1), pytest.approx(10, rel=1e-3))
    assert np.corrcoef(scan.operator.H(scan.data).abs().ravel(), TRUTH.ravel())[0, 1] > 0.9


@pytest.mark.slow
def test_a_spiral_takes_its_path_from_the_sequence(tmp_path):
    script, time = Script(), np.linspace(0, 1, 201)
    for arm in range(6):
        path = N / 2 / FOV * np.sin(np.pi / 2 * time) ** 2 * np.exp(2j * np.pi * (1.6 * time + arm / 6))
        strengths = np.diff(path) / 1e-5
        lobes = (
            pp.make_arbitrary_grad(axis, part, first=0, last=0, max_slew=np.inf)
            for axis, part in zip("xy", (strengths.real, strengths.imag), strict=True)
        )
        script.excite().sequence.add_block(pp.make_adc(200, duration=2e-3), *lobes)
    result = reconstruct(script.scan(tmp_path), "acs")
    assert result.grid.voxel_mm[:2] == pytest.approx((10, 10))
    assert error(result.image[0], TRUTH) < 0.2


@pytest.mark.slow
def test_the_sequence_is_found_by_its_signature_or_named(tmp_path):
    backwards = gradient_echo(range(N // 2 - 1, -N // 2 - 1, -1))
    gradient_echo().scan(tmp_path)
    path = backwards.scan(tmp_path, name="other.seq", signed=True)
    assert error(magnitude(load_scan(path))[0], TRUTH) < 1e-3
    assert tmp_path / "other.seq" in reader_of(path).companions(path)
    (tmp_path / "other.seq").rename(tmp_path / "other.txt")
    with pytest.raises(InputError, match=r"meas\.seq: is not the sequence of meas\.dat"):
        load_scan(path)
    save_mrd(tmp_path / "a.h5", mrd_header((64, 64, 1)), rows(backwards.samples))
    (tmp_path / "a.yaml").write_text("kind: mri\ndata: a.h5\nsequence: other.txt")
    assert error(magnitude(load_scan(tmp_path / "a.yaml"))[0], TRUTH) < 1e-3


@pytest.mark.parametrize(
    ("lines", "cause"),
    [([-2, -1, 0, 1.3], "not on an even grid"), ([0] * 4, "no phase encoding"), ([1, 2, 3], "do not reach the centre")],
)
def test_sequences_that_give_no_cartesian_image(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        load_scan(gradient_echo(lines).scan(tmp_path))


def test_the_sequence_of_another_scan_is_refused(tmp_path):
    gradient_echo(range(-2, 3)).scan(tmp_path, name="short.seq")
    path = gradient_echo().scan(tmp_path)
    (tmp_path / "short.seq").replace(tmp_path / "meas.seq")
    with pytest.raises(InputError, match=r"has 16 readouts of up to 16 samples, and meas\.seq plays 5"):
        load_scan(path)


def test_without_pypulseq_the_scan_is_doubted_and_the_install_command_given(tmp_path, monkeypatch):
    monkeypatch.setattr(finding, "find_spec", lambda name: None)
    scan = load_scan(gradient_echo().scan(tmp_path))
    assert scan.doubts
    assert any("pip install 'hybrid-recon[pulseq]'" in warning for warning in scan.warnings)


@needs_data
@pytest.mark.slow
def test_three_measured_scans_of_one_phantom_agree():
    echoes, segments, planar = (
        load_scan(REAL / f"pulseq_{name}.dat") for name in ("gre_3echoes", "gre_3segments", "improvised_epi")
    )
    assert (echoes.acquisition["EchoTime"], echoes.grid.voxel_mm) == ([4, 9, 15], pytest.approx((1, 1, 3), rel=1e-4))
    first, *later = rss(echoes.kspace)[:, 0]
    alike = [np.corrcoef(first.ravel(), image.ravel())[0, 1] for image in (*later, magnitude(segments))]
    # The main field distorts the echo-planar image along y, so only its width can agree.
    epi = magnitude(planar)[0]
    spans = [
        np.ptp(np.flatnonzero((image > 0.25 * np.quantile(image, 0.99)).mean(0) > 0.05)) + 1 for image in (first, epi)
    ]
    wider, ghost = (
        spans[1] * planar.grid.voxel_mm[0] / spans[0] - 1,
        epi[108:, 20:108].mean() / epi[50:80, 20:108].mean(),
    )
    print(f"correlations with the first echo {np.round(alike, 3)}; the EPI's width {wider:+.1%}, and ghost {ghost:.1%}")
    assert min(alike) > 0.9
    assert abs(wider) < 0.05
    assert ghost < 0.1
    # Two vials stand out of the water. The patient is supine, so they are anterior: lower y.
    widths = (first > 0.3 * np.quantile(first, 0.99)).sum(1)
    ends = np.flatnonzero(widths > 10)[[1, -2]]
    assert (echoes.grid.affine @ [128, ends[widths[ends].argmin()], 0, 1])[1] < -70


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = gradient_echo(range(-4, 4)).scan(tmp_path_factory.mktemp("sound"))
    assert load_scan(path).grid.shape == (N, 8, 1)
    return path, path.with_suffix(".seq").read_text()


@pytest.mark.parametrize("end", ["num_samples 2\n", "num_samples 2\n1"])
def test_a_sequence_that_is_cut_within_a_shape(sound, end):
    path, text = sound
    path.with_suffix(".seq").write_text(text[: text.index(end) + len(end)])
    with pytest.raises(InputError, match=r"meas\.seq: is damaged"):
        load_scan(path)


@pytest.mark.slow
@settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 60)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.integers(0, 2000), st.sampled_from(["", "0", "-1", "1e30", "99999999999", "nan", "1,5", "\n\n", None]))
def test_a_damaged_sequence_gives_a_sound_scan_or_one_line(sound, at, patch):
    path, text = sound
    words = list(re.finditer(r"\S+", re.sub(r"#.*", lambda comment: " " * len(comment[0]), text)))
    word = words[at % len(words)]
    path.with_suffix(".seq").write_text(text[: word.start()] + ("" if patch is None else patch + text[word.end() :]))
    try:
        scan = load_scan(path)
    except InputError as refusal:
        assert "\n" not in str(refusal)  # noqa: PT017
    else:
        assert scan.data.isfinite().all()
        assert np.isfinite(scan.grid.affine).all()
