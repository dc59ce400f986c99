"""Several flats or darks as one. Stacks are (energy, frame, row, column)."""

import numpy as np

from hybrid_recon.core.figures import Plot
from hybrid_recon.core.scratch import large_zeros
from hybrid_recon.ct.corrections.readings import deviation
from hybrid_recon.ct.corrections.record import Correction

_EMPTY_SHARE = 0.2  # of the brightest flats' signal
_OUTLYING_DEVIATIONS, _LEAST_OUTLYING_SHARE = 6.0, 0.05


def sound_frames(stack: np.ndarray, dark: np.ndarray | None, name: str) -> tuple[np.ndarray, list[Correction]]:
    """Which frames are neither empty nor unlike the rest. `dark` is None for the darks themselves."""
    few = np.nan_to_num(stack - (0 if dark is None else dark.mean(1, keepdims=True)), posinf=0, neginf=0)
    few = few[:, :, :: max(few.shape[2] // 32, 1)]
    levels = few.mean((0, 2, 3), dtype=float)
    sound = np.ones(len(levels), bool)
    if dark is not None and (bright := np.quantile(levels, 0.9, method="lower" if len(levels) > 3 else "higher")) > 0:
        sound = levels > _EMPTY_SHARE * bright
    if sound.sum() > 2:
        typical = np.median(few[:, sound], 1, keepdims=True)
        apart = np.abs(few - typical).mean((0, 2, 3), dtype=float)
        usual = np.median(apart[sound])
        sound &= apart <= max(3 * usual, usual + _LEAST_OUTLYING_SHARE * np.abs(typical).mean())
    if sound.all():
        return sound, []
    numbers = np.arange(len(levels))
    curves = {"all": levels, "with those left out bridged": np.interp(numbers, numbers[sound], levels[sound])}
    count = int((~sound).sum())
    note = f"{count} of the {len(levels)} {name} were empty or unlike the rest, and were left out."
    return sound, [Correction("flats", count, note, [Plot(f"The {name}", numbers, curves, "frame", "mean")], True)]


def robust_mean(stack: np.ndarray) -> np.ndarray:
    """Over the frames, whose axis is kept, without each pixel's outliers."""
    if stack.shape[1] < 3:
        return stack.mean(1, keepdims=True)
    mean = np.empty_like(stack[:, :1])
    for row in range(stack.shape[2]):
        frames = stack[:, :, row]
        middle = np.median(frames, 1, keepdims=True)
        apart = frames - middle
        # A few frames say little of a pixel's noise, so the row's is the least that is assumed.
        noise = np.maximum(deviation(apart, 1), np.quantile(np.abs(apart), 0.8, (1, 2))[:, None])[:, None]
        usual = ~(np.abs(apart) > _OUTLYING_DEVIATIONS * np.maximum(noise, np.minimum(1, 0.01 * np.abs(middle))))
        mean[:, 0, row] = (frames * usual).sum(1) / usual.sum(1).clip(1)
    return mean


def flats_over_time(stack: np.ndarray, taken: np.ndarray, views: np.ndarray) -> np.ndarray:
    """A flat for each view, between those of the runs before and after it; or one for all, if the runs agree.

    `taken` and `views` say when each flat and each view was taken, in frames.
    """
    runs = np.searchsorted(np.sort(views), taken)
    members = [np.flatnonzero(runs == run) for run in np.unique(runs)]
    means = np.concatenate([robust_mean(stack[:, each]) for each in members], 1)
    change = np.diff(np.nan_to_num(means), axis=1)
    # Noise is as large between neighbouring columns as in each, and a drift is not.
    if len(members) == 1 or np.mean(change**2) <= np.mean(np.diff(change) ** 2):
        return robust_mean(stack)
    place = np.interp(views, [taken[each].mean() for each in members], np.arange(len(members)))
    before = np.minimum(place.astype(int), len(members) - 2)
    flats = large_zeros((len(stack), len(views), *stack.shape[2:]))
    for view, run in enumerate(before):
        flats[:, view] = means[:, run] + np.float32(place[view] - run) * change[:, run]
    return flats
