"""Parts of a sinogram that hold nothing where they must have counted, as in a file that is still being copied."""

import numpy as np

from hybrid_recon.operators import PetGeometry

_CERTAIN = 100  # So many expected counts are never none.


def blank_parts(counts: np.ndarray, usable: np.ndarray, geometry: PetGeometry) -> np.ndarray:
    """Boolean (tof, view, row, 1), of counts (tof, view, row, column) and a mask that broadcasts to them.

    Each view of a direct plane, or of a whole segment, sees all of its activity. Opposite segments see about the same,
    and so do opposite TOF bins. A plane may lie beyond the activity, so it is blank only in a scan with other blanks.
    """
    sums = counts.sum(-1, dtype=float)
    by_view, live = sums.sum(0), np.broadcast_to(usable.any((0, 3)), sums.shape[1:])
    edges, blank = np.cumsum([0, *geometry.segment_rows]), np.zeros(by_view.shape, bool)
    rows_of = {segment: slice(*edges[n : n + 2]) for n, segment in enumerate(geometry.segments)}
    for (low, high), rows in rows_of.items():
        own = by_view[:, rows] if low == -high else by_view[:, rows].sum(1, keepdims=True)
        blank[:, rows] = (own == 0) & (own.sum(0) > _CERTAIN * np.maximum(np.count_nonzero(own, axis=0), 1))
        if not own.any() and by_view[:, rows_of.get((-high, -low), rows)].sum() > _CERTAIN:
            blank[:, rows] = True
    if (blank & live).any():
        blank |= ~by_view.any(0)
    by_bin = sums.sum((1, 2))
    lopsided = (by_bin == 0) & (by_bin[::-1] > 10 * _CERTAIN)
    return ((blank | lopsided[:, None, None]) & live)[..., None]
