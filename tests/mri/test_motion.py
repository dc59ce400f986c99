"""Readouts that disagree with the rest: spikes, averages out of step, one movement, a noisy channel."""

from functools import cache

import numpy as np
import pytest
import torch

from helpers import DATA, describe, error, fft, full_kspace, ifft, line_mask, mrd_header, needs_data, rss
from hybrid_recon import load_scan, reconstruct
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.mri.calibration import movement
from hybrid_recon.mri.calibration.autofocus import Movement
from hybrid_recon.mri.cartesian.steadying import steadied
from hybrid_recon.mri.simulate.movement import two_positions
from raw_files import ellipse, magnitude, rows, save_mrd

FULL = full_kspace((64, 56), 4)
Y, X = np.ogrid[-32:32, -28:28]


@pytest.mark.parametrize("size", [0.05, 3], ids=["faint", "above the peak"])
@pytest.mark.parametrize("acceleration", [1, 3])
def test_a_spike_is_left_out_and_nothing_else(tmp_path, size, acceleration):
    clean = FULL * line_mask((64, 56), acceleration)
    spiked, line = clean.copy(), np.flatnonzero(clean[0, :, 0])[3]
    spiked[:, line, 40:42] += size * np.linalg.norm(FULL) * np.array([0.5, -0.2])
    scan = load_scan(describe(tmp_path, spiked))
    clean[:, line, 40:42] = 0
    assert np.array_equal(scan.data[0], clean)
    assert not scan.mask[0, 0, line, 40:42].any()
    assert scan.warnings == [
        f"Spikes were found in 1 of the readouts, and left out. The first is at (frame, z, ky) = (0, 0, {line})."
    ]


def test_the_peaks_of_a_grid_phantom_are_no_spikes(tmp_path):
    grid = (2 + np.cos(2 * np.pi * (10 * X / 56 + 12 * Y / 64))) * np.exp(2j * np.pi * 5 * Y / 64)
    noise = np.random.default_rng(0).normal(0, 0.05, (1, 64, 56))
    assert load_scan(describe(tmp_path, fft(grid + noise))).mask.all()


@needs_data
def test_measured_spikes_are_found_and_measured_periodic_objects_left_alone():
    spiked, grid = (load_scan(DATA / "kspace" / f"pulseq-{name}-1coil.npy") for name in ("struct", "grid"))
    # That scanner sparked early in its readouts, far from any signal.
    assert (~spiked.mask[..., :80]).sum() > 30
    assert spiked.mask[..., 80:].all()
    assert grid.mask.all()


def averaged(folder, *averages, lines=None):
    tables = (rows(kspace, lines, average=number) for number, kspace in enumerate(averages))
    return load_scan(save_mrd(folder / "scan.h5", mrd_header((56, 64, 1)), *tables))


def test_averages_with_a_phase_across_the_image_do_not_cancel(tmp_path):
    scan = averaged(tmp_path, FULL, fft(ifft(FULL) * np.exp(1j * (2.5 + X / 9 + (Y / 25) ** 2))), -FULL)
    assert error(magnitude(scan)[0], rss(FULL)) < 0.01
    assert scan.warnings == [
        "2 of the averages differed from the first in phase or position, and were aligned with it."
    ]


def test_an_undersampled_average_that_moved_is_taken_back(tmp_path):
    lines = np.flatnonzero(line_mask((64, 56), 3)[:, 0])
    moved = FULL * np.exp(1j - 2j * np.pi * (3.4 * Y / 64 - 2.2 * X / 56))
    scan = averaged(tmp_path, FULL, moved, lines=lines)
    assert error(scan.data[0][:, lines], FULL[:, lines]) < 0.01
    assert "aligned" in scan.warnings[0]


def test_an_average_that_turned_is_left_out(tmp_path):
    scan = averaged(tmp_path, FULL, fft(ifft(FULL)[:, ::-1]))
    assert error(scan.data[0], FULL) < 1e-6
    assert "left out" in scan.warnings[0]


def test_noisy_averages_that_agree_are_just_averaged(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, *FULL.shape, 2)) @ [1, 1j] * FULL.std()
    scan = averaged(tmp_path, *(FULL + noise))
    assert error(scan.data[0], FULL + noise.mean(0)) < 1e-6
    assert not scan.warnings


def test_averages_of_a_volume_that_moved_along_z(tmp_path):
    profile = np.array([0, 0, 1, 3, 2, 2, 0, 0])[:, None, None, None]
    first, second = (fft(ellipse(12, 16) * np.roll(profile, shift), (0, 2, 3)) for shift in (0, 1))
    tables = (
        rows(kspace[z], average=number, kspace_encode_step_2=z)
        for number, kspace in enumerate((first, 1j * second))
        for z in range(8)
    )
    assert error(load_scan(save_mrd(tmp_path / "scan.h5", mrd_header((16, 12, 8)), *tables)).data, first) < 0.01


@cache
def positions(coils):
    rng = np.random.default_rng(1)
    kspace, noise = two_positions(head_phantom((192, 192), rng), 64, (-3, 8 / 3), rng, coils, snr=100)
    return (kspace + noise).numpy()


def moved(later, coils=4):
    before, after = positions(coils)
    return np.where(later[:, None], after, before)


@pytest.mark.slow
@pytest.mark.parametrize(("line", "coils", "acceleration"), [(35, 4, 1), (24, 1, 1), (36, 4, 2)])
def test_one_movement_is_undone(tmp_path, line, coils, acceleration):
    mask = line_mask((64, 64), acceleration, 20)
    scan, still = (
        load_scan(describe(tmp_path, moved(np.arange(64) >= line, coils) * mask)),
        rss(positions(coils)[int(line < 32)] * mask),
    )
    steady = steadied(scan)
    assert error(magnitude(steady)[0], still) < 0.3 * error(magnitude(scan)[0], still)
    assert f"before line {line} of slice 0 in frame 0. That was undone" in steady.warnings[-1]
    assert float(steady.warnings[-1].split("by up to ")[1][:3]) == pytest.approx(4, abs=0.4)


@pytest.mark.slow
def test_a_movement_between_echo_trains_is_found_by_the_order_of_the_file(tmp_path):
    order = np.arange(64).reshape(4, 16).T.ravel()
    table = rows(moved(np.isin(np.arange(64), order[28:])), order)
    scan, still = load_scan(save_mrd(tmp_path / "scan.h5", mrd_header((64, 64, 1)), table)), rss(positions(4)[0])
    assert error(magnitude(steadied(scan))[0], still) < 0.3 * error(magnitude(scan)[0], still)


@pytest.mark.parametrize("acceleration", [1, 4])
def test_a_still_scan_is_left_as_it_is(tmp_path, acceleration):
    scan = load_scan(
        describe(tmp_path, positions(4) * line_mask((64, 64), acceleration), ("slice", "coil", "ky", "kx"))
    )
    assert steadied(scan) is scan


def test_a_still_disc_with_a_sharp_edge_is_left_as_it_is(tmp_path):
    images = (np.hypot(X, Y) < 22) * np.exp((1 + 2j) * np.stack([X + 0 * Y, Y + 0 * X]) / 50)
    scan = load_scan(describe(tmp_path, fft(images) + np.random.default_rng(0).normal(0, 0.01, images.shape)))
    assert steadied(scan) is scan


@pytest.mark.slow
def test_a_movement_that_the_coils_contradict_is_named_and_not_applied(tmp_path, monkeypatch):
    monkeypatch.setattr(movement, "_proposal", lambda *_: Movement(35, (0.05, 0.05), 0))
    scan = load_scan(describe(tmp_path, positions(4)[0]))
    assert torch.equal((steady := steadied(scan)).kspace, scan.kspace)
    assert "could not be undone" in steady.warnings[-1]


@pytest.mark.slow
def test_the_bundle_corrects_motion_unless_told_not_to(tmp_path):
    scan, still = load_scan(describe(tmp_path, moved(np.arange(64) >= 24, 1))), rss(positions(1)[1])
    on, off = (reconstruct(scan, method="zero_filled", **options) for options in ({}, {"correct_motion": False}))
    assert error(on.image[0], still) < 0.3 * error(off.image[0], still)
    assert (len(on.warnings), off.warnings) == (1, [])


@pytest.mark.slow
@pytest.mark.parametrize("noise_scan", [True, False])
def test_a_noisy_channel_is_weighed_down(tmp_path, noise_scan):
    white = np.random.default_rng(0).normal(size=(4, 2 * 64, 56, 2)) @ [1, 1j]
    noise = white * np.array([0.01, 0.01, 0.4, 0.01])[:, None, None] * FULL.std()
    keys = {"noise": noise[:, 64:].reshape(4, -1)} if noise_scan else {}
    result = reconstruct(describe(tmp_path, FULL + noise[:, :64], **keys), method="parallel_imaging")
    assert error(result.image[0], rss(FULL)) < 0.5 * error(result.plain[0], rss(FULL))
    assert result.warnings[0].startswith("Coil 2 (counting from 0) has up to")


def test_a_coil_with_more_signal_is_not_taken_for_a_noisy_one(tmp_path):
    assert not load_scan(describe(tmp_path, FULL * np.array([1, 1, 10, 1])[:, None, None])).warnings
