"""Readouts of both directions, as in EPI: each sample is brought to its true place in k-space."""

from dataclasses import replace
from functools import cache

import numpy as np

from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.calibration.nyquist_ghost import EchoMismatch, GhostedImage, mismatch_of_navigators
from hybrid_recon.mri.calibration.ramp_sampling import regridding_matrix
from hybrid_recon.mri.io.mrd.layout import (
    FRAME_COUNTERS,
    PHASE_CORRECTION,
    REVERSE,
    STEPS,
    flagged,
    group_numbers,
    lengths,
)
from hybrid_recon.mri.io.mrd.readouts import Readouts, place, placed_samples

_EVEN = 1e-3  # the spread of steps, in samples, below which there is nothing to regrid


def correct_echoes(readouts: Readouts, placed: bool = False) -> None:
    """Regrids ramp sampling and matches the two directions. `placed` says that a trajectory gave the centres."""
    heads = readouts.heads
    reverse = flagged(heads, REVERSE)
    navigators = flagged(heads, PHASE_CORRECTION) & (heads["active_channels"] == readouts.coils)
    navigators &= np.isin(lengths(heads), lengths(heads[readouts.imaging]))
    train = readouts.imaging | navigators
    # The calibration scan of an EPI may be a gradient echo, which has neither ramps nor reversed readouts.
    if reverse[readouts.calibrating & ~readouts.imaging].any():
        train |= readouts.calibrating
    if readouts.encoding.gradient is None and readouts.encoding.trajectory == "epi" and not placed:
        readouts.warn("The header of this EPI gives no readout gradient, so its samples were taken as evenly spaced.")
    placed |= readouts.encoding.gradient is not None and _regrid(readouts, train)
    if not placed and readouts.header.is_from("siemens"):
        _mirror_centres(heads, train & reverse)
        placed = True
    if not reverse[readouts.imaging].any() or reverse[readouts.imaging].all():
        return
    if from_navigators := _from_navigators(readouts, navigators, train & ~navigators):
        _remove(readouts, from_navigators)
    # Eddy currents build up over the train, so the navigators that precede it leave a little.
    from_images = _from_images(readouts, train, placed, refining=bool(from_navigators))
    _remove(readouts, from_images)
    if from_images and not from_navigators:
        readouts.warn("The scan has no EPI navigators, so its ghost was estimated from the image; some may remain.")


def _remove(readouts: Readouts, mismatches: dict[int, EchoMismatch]) -> None:
    reverse = flagged(readouts.heads, REVERSE)
    readouts.corrections.append(
        lambda row, samples: mismatches[row].removed(samples, reverse[row]) if row in mismatches else samples
    )


def _mirror_centres(heads: np.ndarray, rows: np.ndarray) -> None:
    """Some writers count a reversed readout's centre so that n / 2 stays n / 2 when it is turned round."""
    heads["center_sample"][rows & (heads["center_sample"] > 1) & (lengths(heads) % 2 == 0)] -= 1


def _regrid(readouts: Readouts, rows: np.ndarray) -> bool:
    """Whether the readouts were sampled on the ramps."""
    heads, encoding, first = readouts.heads, readouts.encoding, readouts.heads[readouts.imaging][0]
    assert encoding.gradient is not None
    gradient = replace(encoding.gradient, dwell=encoding.gradient.dwell or float(first["sample_time_us"]))
    if np.ptp(np.diff(gradient.positions(int(first["number_of_samples"])))) < _EVEN:
        return False
    reverse, counts = flagged(heads, REVERSE), lengths(heads)
    centres = np.where(reverse, counts - 1 - counts // 2, counts // 2)
    heads["center_sample"][rows] = (centres + heads["discard_pre"])[rows]
    # Siemens moves the field of view by a fixed frequency, which is right only on the flat top.
    offsets = np.nan_to_num((heads["position"] * heads["read_dir"]).sum(1)) / encoding.fov_mm[0]
    offsets *= np.where(reverse, -1, 1) * readouts.header.is_from("siemens")

    @cache
    def plan(total: int, skipped: int, count: int, centre: int) -> tuple[np.ndarray, np.ndarray]:
        positions = gradient.positions(total)[skipped : skipped + count]
        at_flat_top = np.diff(positions).max() * (np.arange(count) - np.interp(0, positions, np.arange(count)))
        return regridding_matrix(positions, np.arange(count) - centre), positions - at_flat_top

    def regrid(row: int, samples: np.ndarray) -> np.ndarray:
        if not rows[row]:
            return samples
        head = heads[row]
        matrix, lag = plan(int(head["number_of_samples"]), int(head["discard_pre"]), counts[row], centres[row])
        return (samples * np.exp(2j * np.pi * offsets[row] * lag).astype(np.complex64)) @ matrix

    readouts.corrections.append(regrid)
    return True


def _from_navigators(readouts: Readouts, navigators: np.ndarray, rows: np.ndarray) -> dict[int, EchoMismatch]:
    """Each of `rows` takes the last set of navigators of its slice before it, or else the nearest that there is."""
    heads, width = readouts.heads, int(readouts.encoding.padded_matrix()[0])
    slices, reverse = heads["idx"]["slice"], flagged(heads, REVERSE)
    check_size((readouts.coils, width), 32)
    # Navigators with none of the image's readouts between them are one set, whatever their other counters.
    sets = group_numbers(np.cumsum(rows), slices)
    waiting, sums, begun = np.bincount(sets[navigators]), dict[int, np.ndarray](), dict[int, int]()
    by_start = {}
    for row, samples in readouts.take(navigators):
        if (number := sets[row]) not in sums:
            sums[number], begun[number] = np.zeros((2, readouts.coils, width), np.complex64), row
        columns, samples = placed_samples(heads[row], samples, width)
        sums[number][int(reverse[row])][:, columns] += np.nan_to_num(samples, posinf=0, neginf=0)
        waiting[number] -= 1
        if not waiting[number] and (both := sums.pop(number)).any((1, 2)).all():
            by_start[begun[number]] = mismatch_of_navigators(*both)
    starts = sorted(by_start)
    found = [by_start[start] for start in starts]
    mismatches: dict[int, EchoMismatch] = {}
    for number in np.unique(slices[rows]) if found else ():
        usable = np.flatnonzero(slices[starts] == number) if number in slices[starts] else np.arange(len(starts))
        own = np.flatnonzero(rows & (slices == number))
        latest = usable[np.maximum(np.searchsorted(np.array(starts)[usable], own) - 1, 0)]
        mismatches |= {row: found[index] for row, index in zip(own.tolist(), latest, strict=True)}
    return mismatches


def _from_images(readouts: Readouts, rows: np.ndarray, placed: bool, refining: bool) -> dict[int, EchoMismatch]:
    """One for each slice whose first image has both directions."""
    heads, mismatches = readouts.heads, dict[int, EchoMismatch]()
    slices, reverse = heads["idx"]["slice"], flagged(heads, REVERSE)
    for number in np.unique(slices[readouts.imaging]):
        own = rows & (slices == number)
        # Aliasing would draw the fit away from what the navigators found.
        undersampled = (np.diff(np.unique(heads["idx"][STEPS[0]][readouts.imaging & own])) > 1).any()
        if (refining and undersampled) or (image := _first_image(readouts, readouts.imaging & own)) is None:
            continue
        # Which way the writer counted the centres of reversed readouts shows in the ghost.
        if not (placed or refining) and image.spread(EchoMismatch(0, 1)) < image.spread(EchoMismatch()):
            _mirror_centres(heads, own & reverse)
            image = _first_image(readouts, readouts.imaging & own) or image
        if (mismatch := image.mismatch(small=refining)) is not None:
            mismatches |= dict.fromkeys(np.flatnonzero(own).tolist(), mismatch)
    return mismatches


def _first_image(readouts: Readouts, rows: np.ndarray) -> GhostedImage | None:
    heads, encoding, matrix = readouts.heads, readouts.encoding, readouts.encoding.padded_matrix()
    counters, reverse = heads["idx"], flagged(heads, REVERSE)
    for name in FRAME_COUNTERS:
        rows = rows & (counters[name] == counters[name][rows][0])
    if matrix[2] > 1:
        distances = np.abs(place(counters[STEPS[1]][rows], encoding, matrix, 2) - matrix[2] // 2)
        rows = rows & (counters[STEPS[1]] == counters[STEPS[1]][rows][distances.argmin()])
    if reverse[rows].all() or not reverse[rows].any():
        return None
    check_size(shape := (2, readouts.coils, int(matrix[1]), int(matrix[0])), 32)
    halves, lines = np.zeros(shape, np.complex64), place(counters[STEPS[0]][rows], encoding, matrix, 1)
    for line, (row, samples) in zip(lines, readouts.samples(rows), strict=True):
        columns, samples = placed_samples(heads[row], samples, shape[3])
        halves[int(reverse[row]), :, line][:, columns] = samples
    return GhostedImage(*halves)
