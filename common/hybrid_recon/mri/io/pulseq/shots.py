"""What the readouts of one excitation are to each other: navigators, lines of one image, or echoes."""

import numpy as np

from hybrid_recon.mri.io.mrd.layout import group_numbers, occurrences


def find_navigators(shots: np.ndarray, lines: np.ndarray, central: np.ndarray) -> np.ndarray:
    """Which readouts only watch the signal. Each has its excitation and line, and is `central` or not."""
    shots = group_numbers(shots)
    turns = occurrences(shots)
    # A turn of the shot that is central in all shots, while another turn steps through k-space.
    lines_of_turn = np.bincount(turns[np.unique(group_numbers(turns, lines), return_index=True)[1]])
    if lines_of_turn.max() > 1:
        return central & (lines_of_turn[turns] == 1)
    # Where all shots are alike, the central readouts that lead a train which passes the centre again.
    leading = central & (occurrences(group_numbers(shots, central)) == turns)
    return leading & (np.bincount(shots, central & ~leading) > 0)[shots]


def number_echoes(shots: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """How often each readout's line has been read since its excitation."""
    return occurrences(group_numbers(shots, lines))
