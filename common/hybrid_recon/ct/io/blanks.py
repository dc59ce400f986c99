"""Frames that were never written, or were written twice. Arrays are (energy, view, row, column), as stored."""

import numpy as np
from scipy import ndimage

from hybrid_recon.core.accounts import listed
from hybrid_recon.core.caution import Caution

_COPYING = "as in a file that is still being copied"
_ENDS_IN_ZEROS = f"The data ends in zeros, {_COPYING}."
_FEW_ZEROS, _CUT_VALUES = 0.01, 4
_TURNING_SHARE, _SHORTEST_LINE = 0.4, 10
_NOISY_SHARE = 0.8  # of the pixels, which change from one frame to the next


def blank_views(data: np.ndarray, zero_is_air: bool) -> np.ndarray:
    """Those of nothing but zeros, and the last of the others if zeros cut it short."""
    blank = ~np.asarray(data.any((0, 2, 3)))
    if blank.all():
        return ~blank
    measured = not zero_is_air or _is_measured(data[:, blank.argmin()])
    if blank.any() and not measured and _fades(data, blank):
        return np.zeros_like(blank)
    first, last = np.flatnonzero(~blank)[[0, -1]]
    ends_in_zeros = [not data[-1, view, -1, -_CUT_VALUES:].any() for view in (first, last)]
    if last > first and ends_in_zeros[1] and (blank[-1] or (zero_is_air and measured and not ends_in_zeros[0])):
        blank[last] = True
    return blank


def storage_warnings(data: np.ndarray, blank: np.ndarray, zero_is_air: bool) -> list[str]:
    """A file whose slowest axis is not the views has its zeros in its last energies, rows or columns."""
    warnings = [_ENDS_IN_ZEROS] if blank[-1] else _zero_planes(data)
    if zero_is_air and not warnings and not data[-1, -1, -1, -1] and _ends_in_zeros(data):
        warnings.append(_ENDS_IN_ZEROS)
    if len(repeats := _repeats(data, blank)):
        which = f"{len(repeats)} of the {len(blank)} views{listed(repeats, len(repeats))}"
        warnings.append(f"Exact copies of the frame before: {which}. Check that the angles allow for them.")
    return warnings


def saturation_warnings(counts: np.ndarray, photons: np.ndarray) -> list[str]:
    """A saturated detector gives one value far more often than any other, and hardly any above it."""
    steps = [max(size // 64, 1) for size in counts.shape[1:3]]
    sample = counts[0, :: steps[0], :: steps[1]]
    levels, times = np.unique(sample[sample > 0], return_counts=True)
    if len(levels) < 2 or times.max() < max(0.03 * sample.size, 8 * np.sort(times)[-2]):
        return []
    ceiling, beam = levels[times.argmax()], np.nanmedian(photons[0])
    if not ceiling < 0.95 * beam or (sample > ceiling).mean() > 0.01:
        return []
    return [
        Caution(
            f"The detector seems saturated: {times.max() / sample.size:.0%} of its readings are exactly {ceiling:g}, "
            f"where the open beam gives {beam:g}. Thin parts are missing; scan with less exposure."
        )
    ]


def _zero_planes(data: np.ndarray) -> list[str]:
    for axis, name in ((0, "energies"), (2, "rows"), (3, "columns")):
        planes = np.moveaxis(data, axis, 0)
        if not planes[-1].any() and _is_noisy(planes[0]):
            count = next(count for count, plane in enumerate(planes[::-1]) if plane.any())
            return [f"The last {count} of the {len(planes)} {name} hold only zeros, {_COPYING}."]
    return []


def _ends_in_zeros(data: np.ndarray) -> bool:
    """Whether the zeros start within the first column, or within the last row or column."""
    if not any(data[..., column].any() for column in range(data.shape[3] - 1, 0, -1)):
        return True
    ends = data[-1, -_CUT_VALUES:, -1, -1], data[-1, -1, -_CUT_VALUES:, -1]
    return (
        any(len(end) == _CUT_VALUES and not end.any() for end in ends)
        and _is_noisy(data[..., 0])
        and bool(data[0, 0, 0, -1])
    )


def _is_noisy(plane: np.ndarray) -> bool:
    """Along a line, white noise turns at two values in three, and a simulated shadow seldom does."""
    lines = (np.moveaxis(plane, axis, 0) for axis, size in enumerate(plane.shape) if size >= _SHORTEST_LINE)
    slopes = (np.sign(np.diff(each.astype(np.float32), axis=0)) for each in lines)
    return _is_measured(plane) and any(np.mean(each[1:] * each[:-1] < 0) > _TURNING_SHARE for each in slopes)


def _is_measured(values: np.ndarray) -> bool:
    """Noise leaves next to no value at exactly zero, where a simulation's air is."""
    return bool(np.count_nonzero(values) >= (1 - _FEW_ZEROS) * values.size)


def _fades(data: np.ndarray, blank: np.ndarray) -> bool:
    """Whether the shadow shrinks to nothing by degrees, as when a simulated helix leaves the object."""
    areas = np.array([np.abs(np.nan_to_num(data[:, view], posinf=0, neginf=0)).sum() for view in range(len(blank))])
    return bool(areas[ndimage.binary_dilation(blank, iterations=2)].max() < 0.5 * np.median(areas[~blank]))


def _repeats(data: np.ndarray, blank: np.ndarray) -> list[int]:
    """Without noise, a symmetric object repeats its frames too."""
    line = data[0, :, data.shape[2] // 2]
    changed = (line[1:] != line[:-1]).mean(1)
    if not len(changed) or np.median(changed) < _NOISY_SHARE:
        return []
    alike = np.flatnonzero((changed == 0) & ~blank[1:]) + 1
    return [int(view) for view in alike if np.array_equal(data[:, view], data[:, view - 1])]
