"""The times that belong to each gate. Spans are (span, 2), each a start and a stop in seconds, in rising order."""

import numpy as np

from hybrid_recon.errors import InputError

_USUAL_CYCLE = 0.6, 1.5  # of the median. A premature beat is shorter, and a missed trigger makes one twice as long.
_LONGEST_STEP = 5  # between samples of a signal, over the median, beyond which it was not recorded


def within(spans: np.ndarray, start: float, stop: float) -> np.ndarray:
    clipped = spans.clip(start, stop)
    return clipped[clipped[:, 1] > clipped[:, 0]]


def by_phase(triggers: np.ndarray, count: int) -> tuple[list[np.ndarray], float]:
    """Each cycle is cut into `count` equal parts. Also returns the usual cycle's length."""
    if len(triggers := np.unique(triggers)) < 2:
        raise InputError("has fewer than two triggers, so it cannot be gated")
    lengths = np.diff(triggers)
    usual = float(np.quantile(lengths, 0.5, method="lower"))
    regular = (lengths > _USUAL_CYCLE[0] * usual) & (lengths < _USUAL_CYCLE[1] * usual)
    edges = triggers[:-1][regular, None] + lengths[regular, None] * np.linspace(0, 1, count + 1)
    return [edges[:, gate : gate + 2] for gate in range(count)], usual


def by_amplitude(times: np.ndarray, values: np.ndarray, count: int, start: float, stop: float) -> list[np.ndarray]:
    """From the lowest values up, each with as much of the time from `start` to `stop`.

    A signal of just `count` different values names the gates itself.
    """
    if len(times) < 2 or not (np.diff(times) > 0).all():
        raise InputError("the times of gates.signal, in its first column, must rise")
    steps = np.diff(times)
    reach = np.where(steps > _LONGEST_STEP * np.median(steps), np.median(steps), steps) / 2
    spans = np.stack([times - np.append(reach[0], reach), times + np.append(reach, reach[-1])], 1).clip(start, stop)
    used = np.isfinite(values) & (spans[:, 1] > spans[:, 0])
    if not used.any():
        raise InputError(
            f"gates.signal runs from {times[0]:g} to {times[-1]:g} s, and the events from {start:g} to {stop:g} s"
        )
    spans, (levels, level_of) = spans[used], np.unique(values[used], return_inverse=True)
    if len(levels) < count:
        raise InputError(f"gates.signal takes {len(levels)} values during the scan, too few for {count} gates")
    seconds = np.bincount(level_of, np.diff(spans)[:, 0])
    ranks = (np.cumsum(seconds) - seconds / 2) / seconds.sum()
    gate_of = level_of if len(levels) == count else (ranks * count).astype(int)[level_of]
    return [_merged(spans[gate_of == gate]) for gate in range(count)]


def _merged(spans: np.ndarray) -> np.ndarray:
    if not len(spans):
        return spans
    apart = spans[1:, 0] > spans[:-1, 1] + 1e-9
    return np.stack([spans[np.append(True, apart), 0], spans[np.append(apart, True), 1]], 1)
