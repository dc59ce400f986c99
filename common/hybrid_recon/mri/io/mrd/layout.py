"""The header of one readout, as ismrmrd.h lays it out. Other vendors' readouts are put in the same form.

The format's Python package is not imported, because it resets the process's warning filters.
"""

import numpy as np

_COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", "average", "slice", "contrast", "phase", "repetition")
DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        *((name, "<u4") for name in ("measurement_uid", "scan_counter", "acquisition_time_stamp")),
        ("physiology_time_stamp", "<u4", 3),
        *((name, "<u2") for name in ("number_of_samples", "available_channels", "active_channels")),
        ("channel_mask", "<u8", 16),
        *((name, "<u2") for name in ("discard_pre", "discard_post", "center_sample", "encoding_space_ref")),
        ("trajectory_dimensions", "<u2"),
        ("sample_time_us", "<f4"),
        *((name, "<f4", 3) for name in ("position", *DIRECTIONS, "patient_table_position")),
        ("idx", [*((name, "<u2") for name in (*_COUNTERS, "set", "segment")), ("user", "<u2", 8)]),
        ("user_int", "<i4", 8),
        ("user_float", "<f4", 8),
    ]
)
STEPS = ("kspace_encode_step_1", "kspace_encode_step_2")
FRAME_COUNTERS = ("repetition", "phase", "set", "contrast")
MAX_READOUTS = 2**23  # Their headers alone take 2.7 GiB.

LAST_IN_SLICE = 8
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSE, NAVIGATOR, PHASE_CORRECTION = 19, 20, 21, 22, 23, 24
HP_FEEDBACK, DUMMY, RT_FEEDBACK, COIL_CORRECTION, STABILISATION_REFERENCE, STABILISATION = 26, 27, 28, 29, 30, 31
COMPRESSION, USER_FLAGS = range(53, 57), range(57, 65)


def flag_bits(*flags: int) -> np.uint64:
    return np.uint64(sum(1 << (flag - 1) for flag in flags))


def flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return (heads["flags"] & flag_bits(*flags)) != 0


def lengths(heads: np.ndarray) -> np.ndarray:
    """The samples that are not marked for discarding."""
    return heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]


def echo_centres(heads: np.ndarray) -> np.ndarray:
    """Which of those, in stored order, is at the centre of k-space. Writers leave 0 for the middle one."""
    given, count = heads["center_sample"].astype(int), lengths(heads)
    middle = np.where(flagged(heads, REVERSE), count - 1 - count // 2, count // 2)
    return np.where(given > 0, given - heads["discard_pre"], middle)


def group_numbers(*columns: np.ndarray) -> np.ndarray:
    """Numbers the distinct rows of some columns from 0, in sorted order. A column may itself have several."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in (each for block in columns for each in block.reshape(len(block), -1).T):
        if (column != column[0]).any():
            values, ranks = np.unique(column, return_inverse=True)
            numbers = np.unique(numbers * len(values) + ranks, return_inverse=True)[1]
    return numbers


def occurrences(groups: np.ndarray) -> np.ndarray:
    """How many earlier rows have each row's number."""
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    earlier = np.empty(len(groups), int)
    earlier[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return earlier
