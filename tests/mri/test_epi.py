"""Echo-planar scans: ramp sampling, and the ghost of odd and even echoes."""

import ismrmrd
import numpy as np
import pytest
from scipy import ndimage

from helpers import DATA, error, fft, mrd_header, needs_data
from hybrid_recon import InputError, load_scan
from raw_files import bit, blocks, ellipse, magnitude, rows, save_mrd, save_twix, twix_measurement

REAL = DATA.parent / "inputs" / "mri" / "real"
IMAGES = ellipse()
TRUTH = np.linalg.norm(IMAGES, axis=0)
TIMES = {"rampUpTime": 100, "flatTopTime": 120, "rampDownTime": 100, "acqDelayTime": 16}
REVERSE, NAVIGATOR = bit(ismrmrd.ACQ_IS_REVERSE), bit(ismrmrd.ACQ_IS_PHASECORR_DATA)
BACKWARD = np.arange(32) % 2 == 1


def ramp(sinusoidal=False):
    """Where 64 samples lie, in cycles over twice the field of view, by summing the gradient in small steps."""
    times = (np.arange(32000) + 0.5) / 100
    gradient = np.minimum(np.minimum(times, 320 - times) / 100, 1)
    area = np.cumsum(np.sin(np.pi / 2 * gradient) if sinusoidal else gradient)
    at = np.interp(16 + 4.5 * np.r_[0, 64, np.arange(64) + 0.5], times, area)
    return (at[2:] - area[-1] / 2) * 64 / (at[1] - at[0])


def echoes(lines, backward, delay=0.7, phase=0.5, positions=None, offset=0.0, tilt=0.0):
    """(coil, echo, sample) in the order of time. `offset` is the field of view's, which a fixed frequency undoes."""
    positions = ramp() if positions is None else positions
    sign, x = np.where(backward, -1, 1)[:, None], np.arange(-16, 16) / 64
    waves = np.exp(-2j * np.pi * (sign * (positions + delay))[..., None] * x + 0.5j * phase * sign[..., None])
    waves *= np.exp(tilt * sign[..., None] * x)
    lag = positions - np.diff(positions).max() * (np.arange(64) - 31.5)
    return np.einsum("cex,esx->ces", fft(IMAGES, (1,))[:, lines], waves) / 8 * np.exp(-2j * np.pi * sign * lag * offset)


def header(matrix=64, times=TIMES):
    values = "".join(
        f"<userParameterLong><name>{k}</name><value>{v}</value></userParameterLong>" for k, v in times.items()
    )
    extra = f"<trajectoryDescription><identifier>ConventionalEPI</identifier>{values}</trajectoryDescription>"
    return mrd_header((matrix, 32, 1), image=(32, 32, 1), trajectory="epi", extra=extra)


def shot(lines=range(32), navigators=True, errors=None, **counters):
    errors, turns = errors or {}, np.array([True, False, True])
    leading = rows(echoes([16] * 3, turns, **errors), flags=NAVIGATOR + REVERSE * turns, average=[0, 0, 1], **counters)
    backward = BACKWARD[: len(lines)]
    train = rows(echoes(lines, backward, **errors), flags=REVERSE * backward, kspace_encode_step_1=lines, **counters)
    return np.concatenate([leading, train]) if navigators else train


@pytest.mark.parametrize("matrix", [64, 32], ids=["oversampling stated", "oversampling left out"])
def test_ramps_are_regridded_and_the_ghost_is_removed(tmp_path, matrix):
    scan = load_scan(save_mrd(tmp_path / "a.h5", header(matrix), shot()))
    assert error(magnitude(scan)[0], TRUTH) < 0.02
    assert scan.grid.voxel_mm[:2] == (2, 2)
    assert not scan.warnings


def test_each_shot_takes_its_own_navigators(tmp_path):
    errors = [{"delay": 0.7, "phase": 2.5}, {"delay": -1.2, "phase": -0.4}]
    shots = [shot(range(0, 32, 2), errors=each, repetition=number) for number, each in enumerate(errors)]
    scan = load_scan(save_mrd(tmp_path / "a.h5", header(), *shots))
    for frame in scan.kspace[:, 0].numpy():
        assert error(frame[:, ::2], fft(IMAGES)[:, ::2]) < 0.03


def test_a_receiver_whose_gain_tilts(tmp_path):
    scan = load_scan(save_mrd(tmp_path / "a.h5", header(), shot(errors={"tilt": 0.4})))
    assert error(magnitude(scan)[0], TRUTH) < 0.005


def test_the_image_shows_what_the_navigators_miss(tmp_path):
    scan = load_scan(save_mrd(tmp_path / "a.h5", header(), shot(errors={"phase": 0.3})[:3], shot(navigators=False)))
    assert error(magnitude(scan)[0], TRUTH) < 0.01
    assert not scan.warnings


def test_without_navigators_the_image_shows_the_ghost(tmp_path):
    scan = load_scan(save_mrd(tmp_path / "a.h5", header(), shot(navigators=False)))
    assert error(magnitude(scan)[0], TRUTH) < 0.03
    assert "no EPI navigators" in scan.warnings[0]


def test_a_stored_trajectory_gives_the_ramps(tmp_path):
    kx = np.where(BACKWARD[:, None], -ramp(), ramp())
    path = np.stack([kx / 64, np.broadcast_to(np.arange(-16, 16)[:, None] / 32, kx.shape)], -1)
    table = rows(echoes(range(32), BACKWARD, 0, 0), traj=path)
    scan = load_scan(save_mrd(tmp_path / "a.h5", mrd_header((64, 32, 1), image=(32, 32, 1), trajectory="epi"), table))
    assert error(magnitude(scan)[0], TRUTH) < 0.02


@pytest.mark.parametrize("centre", [16, 15], ids=["as the format counts", "turned round"])
def test_either_way_of_counting_a_reversed_centre(tmp_path, centre):
    kspace = fft(IMAGES)
    kspace[:, BACKWARD] = np.roll(kspace[:, BACKWARD, ::-1], centre - 15, -1)
    scan = load_scan(save_mrd(tmp_path / "a.h5", mrd_header((32, 32, 1)), rows(kspace, flags=REVERSE * BACKWARD)))
    assert error(scan.data[0], fft(IMAGES)) < 1e-6


def test_a_gradient_that_is_too_short_is_refused(tmp_path):
    with pytest.raises(InputError, match="do not fit the readout gradient"):
        load_scan(save_mrd(tmp_path / "a.h5", header(times=TIMES | {"dwellTime": 9}), shot()))


@pytest.mark.parametrize("mode", [2, 4], ids=["trapezoid", "sinusoid"])
def test_twix_off_centre_along_the_readout(tmp_path, mode):
    names = {"Mode": mode, "RampupTime": 100, "FlattopTime": 120, "RampdownTime": 100, "DelaySamplesTime": 16}
    meas = "".join(f'<ParamLong."alRegrid{name}"> {{ {value} 0 }}\n' for name, value in names.items())
    turns, readouts = [True, False, True, *BACKWARD], []
    samples = echoes([16, 16, 16, *range(32)], turns, 0.2, positions=ramp(mode == 4), offset=20 / 128)
    for number, turned in enumerate(turns):
        flags = ["PHASCOR", "RTFEEDBACK"] * (number < 3) + ["REFLECT"] * int(turned)
        readouts += blocks(
            samples, [number], Lin=max(number - 3, 0), flags=flags, position=(20, 0, 0), centre=(32, 16, 0)
        )
    scan = load_scan(save_twix(tmp_path / "a.dat", twix_measurement(readouts, meas=meas)))
    assert error(magnitude(scan)[0], TRUTH) < 0.005


def outline(image):
    labels, _ = ndimage.label(ndimage.binary_fill_holes(image > 0.4 * np.percentile(image, 75)))
    return labels == np.bincount(labels[labels > 0]).argmax()


@needs_data
@pytest.mark.parametrize("ending", [".dat", "_mrd.h5"])
def test_a_measured_epi_has_the_size_of_its_gradient_echo_and_a_faint_ghost(ending):
    scans = [load_scan(REAL / f"twixtools_{name}{ending}") for name in ("gre", "epi")]
    gre, epi = (np.sqrt(outline(magnitude(scan)[0]).sum()) * scan.grid.voxel_mm[0] for scan in scans)
    image = magnitude(scans[1])[0]
    air, shifted = ~ndimage.binary_dilation(outline(image), iterations=2), np.roll(outline(image), 40, 0)
    ghosted, noise = (image[air & part].mean() / np.median(image[outline(image)]) for part in (shifted, ~shifted))
    ghost = np.sqrt(ghosted**2 - noise**2)
    print(f"size {epi / gre - 1:+.1%}; ghost {ghost:.1%}, or {ghosted:.1%} with the noise of {noise:.1%}")
    assert epi == pytest.approx(gre, rel=0.02)
    assert ghost < 0.05
