"""What real k-space does, through each bundle that takes it. Spokes have their own file."""

import ismrmrd
import numpy as np
import pytest

from helpers import error, fft, full_kspace, ifft, line_mask, mrd_header, rss, write_mrd
from hybrid_recon.formats.cfl import write_cfl
from mri_helpers import readouts
from subjects import FRAMES, for_each, guide_of

KSPACE = full_kspace((48, 40), 6)
LINES = np.flatnonzero(line_mask((48, 40))[:, 0])
TRUTH = rss(KSPACE)[None]
cartesian, static = for_each("mri", "mri_dynamic"), for_each("mri")


def guided(subject, folder, guide=None):
    np.save(folder / "guide.npy", guide_of(KSPACE) if guide is None else guide)
    return {"guide": folder / "guide.npy"} if subject.bundle == "dcnwpdc" else {}


def run_mrd(subject, folder, xml, acquire, *others):
    """`acquire(**counters)` gives one frame's readouts."""
    frames = range(FRAMES if subject.kind == "mri_dynamic" else 1)
    path = write_mrd(folder, xml, *others, *(acquire(repetition=frame) for frame in frames))
    return subject.run(path, **guided(subject, folder))


@cartesian
@pytest.mark.parametrize(("shape", "coils"), [((47, 31), 32), ((37, 53), 1)])
@pytest.mark.slow
def test_a_prime_matrix_with_one_coil_or_many(tmp_path, subject, shape, coils):
    kspace = full_kspace(shape, coils)
    lines = np.arange(shape[0]) % 6 != 1 if coils == 1 else None
    path, truth = subject.write(
        tmp_path, kspace=kspace, lines=lines if lines is None else lines | (abs(np.arange(37) - 18) < 8)
    )
    assert subject.error(subject.run(path).image, truth) < 1.5 * subject.tolerance


@cartesian
@pytest.mark.parametrize("gain", [1e-6, 1e6])
@pytest.mark.slow
def test_scaled_data_gives_the_scaled_image_and_the_same_verdict(tmp_path, subject, gain):
    usual, scaled = (subject.run(subject.write(tmp_path, kspace=each * KSPACE)[0]) for each in (1, gain))
    assert error(scaled.image / gain, usual.image) < 0.02
    assert scaled.fidelity["verdict"] == usual.fidelity["verdict"] != "fail"


@cartesian
@pytest.mark.slow
def test_a_dead_coil_and_nan(tmp_path, subject):
    kspace = np.concatenate([KSPACE, 0 * KSPACE[:1]])
    kspace[2, LINES[1], 3] = np.nan
    result = subject.run(subject.write(tmp_path, kspace=kspace)[0])
    assert subject.error(result.image, TRUTH) < subject.tolerance
    assert all(any(fault in warning for warning in result.warnings) for fault in ("NaN", "coil"))


@cartesian
@pytest.mark.slow
def test_one_plane_of_a_volume_in_a_cfl(tmp_path, subject):
    sampled = (KSPACE * line_mask((48, 40))).T[None]  # (1, y, z, coil)
    if subject.kind == "mri_dynamic":  # BART's time is its eleventh axis.
        sampled = np.repeat(sampled.reshape(*sampled.shape, *[1] * 7), FRAMES, -1)
    write_cfl(tmp_path / "scan", sampled)
    result = subject.run(tmp_path / "scan.cfl", **guided(subject, tmp_path, guide_of(KSPACE)[0, ..., None]))
    assert subject.error(result.image, TRUTH[0, ..., None]) < subject.tolerance


@cartesian
@pytest.mark.slow
def test_a_head_larger_than_the_field_of_view_leaves_no_band(tmp_path, subject):
    path, truth = subject.write(tmp_path, kspace=full_kspace((64, 56), 8, fold=0.25))
    image = subject.run(path).image.numpy().reshape(-1, 64, 56)[0]
    worst_rows = np.sqrt(np.square(image - truth[0]).mean(1)).max()
    assert worst_rows < 0.15 * np.sqrt(np.square(truth).mean())


@cartesian
@pytest.mark.slow
def test_oversampling_is_cropped(tmp_path, subject):
    wide = fft(np.pad(ifft(KSPACE), ((0, 0), (4, 4), (20, 20))))
    lines = np.flatnonzero(line_mask((56, 80))[:, 0])
    xml = mrd_header((80, 56, 1), image=(40, 48, 1))
    result = run_mrd(subject, tmp_path, xml, lambda **counters: readouts(wide, lines, **counters))
    assert subject.error(result.image, TRUTH) < subject.tolerance
    assert result.grid.voxel_mm == (2, 2, 5)


@cartesian
@pytest.mark.slow
def test_partial_fourier_is_placed_by_the_headers_centre(tmp_path, subject):
    xml = mrd_header((40, 48, 1), centre=16)
    result = run_mrd(subject, tmp_path, xml, lambda **counters: readouts(KSPACE, LINES[LINES >= 8], 8, **counters))
    assert subject.error(result.image, TRUTH) < 1.5 * subject.tolerance
    assert not any("peak" in warning for warning in result.warnings)


@cartesian
@pytest.mark.slow
def test_a_wrong_centre_is_warned_of(tmp_path, subject):
    xml = mrd_header((40, 48, 1), centre=18)
    result = run_mrd(subject, tmp_path, xml, lambda **counters: readouts(KSPACE, LINES[LINES < 42], **counters))
    assert any("peak of k-space" in warning for warning in result.warnings)
    assert subject.error(result.image, TRUTH) < 2 * subject.tolerance


@cartesian
@pytest.mark.slow
def test_other_readouts_are_sorted_out(tmp_path, subject):
    junk = np.random.default_rng(0).normal(size=KSPACE.shape) * 100
    others = [
        readouts(junk[:2], range(8), flag=ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA),
        readouts(junk / 1e4, range(20), flag=ismrmrd.ACQ_IS_NOISE_MEASUREMENT),
        readouts(junk, [24], flag=ismrmrd.ACQ_IS_PHASECORR_DATA),
        readouts(junk[..., :16], [24], flag=ismrmrd.ACQ_IS_NAVIGATION_DATA),
    ]
    result = run_mrd(
        subject, tmp_path, mrd_header((40, 48, 1)), lambda **each: readouts(KSPACE, LINES, **each), *others
    )
    assert subject.error(result.image, TRUTH) < subject.tolerance


@cartesian
@pytest.mark.slow
def test_maps_come_from_a_separate_calibration(tmp_path, subject):
    calibration = readouts(3j * KSPACE, range(14, 34), flag=ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    xml, lines = mrd_header((40, 48, 1)), range(0, 48, 2)
    result = run_mrd(subject, tmp_path, xml, lambda **counters: readouts(KSPACE, lines, **counters), calibration)
    assert subject.error(result.image, TRUTH) < 1.5 * subject.tolerance


@static
@pytest.mark.slow
def test_every_slice_and_contrast_is_kept(tmp_path, subject):
    groups = [
        readouts(
            KSPACE * (1 + z + 2 * echo),
            LINES,
            fields={"position": (0, 0, 5 * z)},
            slice=z,
            contrast=echo,
            average=again,
        )
        for z, echo, again in np.ndindex(2, 2, 2)
    ]
    path = write_mrd(tmp_path, mrd_header((40, 48, 1)), *groups)
    result = subject.run(path, **guided(subject, tmp_path, guide_of(KSPACE).repeat(2, 0)))
    assert error(result.image, np.array([[1, 2], [3, 4]])[..., None, None] * TRUTH) < subject.tolerance


@cartesian
@pytest.mark.parametrize("fault", ["few lines", "short maps"])
@pytest.mark.slow
def test_poor_calibration_leaves_no_hole(tmp_path, subject, fault):
    maps = ifft(KSPACE) / TRUTH
    maps[:, :16] = 0
    lines = (np.arange(48) % 4 != 2) | (abs(np.arange(48) - 24) < 2)
    changes = {"lines": lines} if fault == "few lines" else {"sensitivities": maps}
    result = subject.run(subject.write(tmp_path, **changes)[0])
    tissue = 0.4 * TRUTH.max() < TRUTH
    assert np.quantile((result.image.numpy().reshape(-1, *TRUTH.shape)[0] / TRUTH)[tissue], 0.02) > 0.5
    assert any("maps" in warning.lower() for warning in result.warnings)
