"""What a sinogram plainly shows of its normalisation: gaps, dead blocks, and rows that sum several ring pairs.

Sinograms are (view, row, column), summed over TOF.
"""

from dataclasses import replace

import numpy as np
import torch

from hybrid_recon.operators import PetGeometry, PetProjector
from hybrid_recon.pet.calibration.crystals import COUNTS_TO_TELL, live_crystals, live_pairs

_FEWEST_HOLES = 1e-3  # as a share of the bins with many counts; chance makes fewer
_FIT_ITERATIONS = 20
_HOLE_LEVELS = 0.2, 0.6  # what a fit must expect of an empty bin, over the usual level: between counts, and elsewhere


def least_counts(counts: np.ndarray) -> float:
    """What a bin must expect for zero to be no chance. Simulated data without noise is not in whole numbers."""
    sample = counts[:: max(len(counts) // 8, 1)]
    return COUNTS_TO_TELL if (sample == np.rint(sample)).all() else 0


def pairs_in_rows(geometry: PetGeometry, live_rings: np.ndarray | None = None) -> np.ndarray:
    """How many ring pairs each row sums."""
    if geometry.beam == "parallel":
        return np.ones(geometry.image_shape[2])
    rows = geometry.ring_pair_rows()
    used = (rows >= 0) & (True if live_rings is None else np.outer(live_rings, live_rings))
    return np.bincount(rows[used], minlength=sum(geometry.segment_rows)).astype(float)


def shows(profile: np.ndarray, pattern: np.ndarray) -> bool:
    """Whether a profile that is otherwise smooth along its last axis has been multiplied by `pattern`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        found, expected = (np.diff(np.log(values), 2) for values in (profile, pattern))
        ratios = (found / expected)[np.isfinite(found) & np.isfinite(expected) & (abs(expected) > 0.05)]
    if len(ratios) < 2:
        return False
    middle = float(np.median(ratios))
    return abs(middle - 1) < 0.4 and 1.9 * np.median(abs(ratios - middle)) / np.sqrt(len(ratios)) < 0.15


def live_share(counts: np.ndarray, geometry: PetGeometry, crystals: int, block: tuple[int, int]) -> np.ndarray | None:
    """The share of each bin's crystal pairs that count, or None if all do.

    Args:
        crystals: in a ring of an interleaved sinogram.
        block: the crystals of a block along the axis and across it, or 0. Where views or rings are summed a gap leaves
            no empty bin, and is looked for as one crystal in each block.
    """
    (views, rows, columns), pair_rows = counts.shape, geometry.ring_pair_rows()
    live = np.ones((geometry.rings, crystals), bool)
    if crystals == 2 * views:
        live = live_crystals(counts, pair_rows, least_counts(counts))
    elif 2 < block[1] < crystals and crystals % (2 * views) == 0:
        lines, one_ring = counts.sum(1), np.zeros((1, 1), int)
        options = [np.arange(crystals)[None] % block[1] != gap for gap in range(block[1])]
        patterns = [live_pairs(option, one_ring, 1, views, columns)[:, 0] for option in options]
        # Of patterns that overlap, the right one leaves the smoothest sinogram.
        best = int(np.argmin([abs(np.diff(lines / pattern.clip(0.1), 2, 0)).sum() for pattern in patterns]))
        live &= options[best] | (not shows(lines.T, patterns[best].T))
    pairs = pairs_in_rows(geometry)
    if 2 < block[0] < geometry.rings and geometry.rings % block[0] == block[0] - 1:
        real = np.arange(1, geometry.rings + 1) % block[0] > 0
        live &= real[:, None] | (
            not shows(counts.sum((0, 2)) / pairs.clip(1), pairs_in_rows(geometry, real) / pairs.clip(1))
        )
    if live.all():
        return None
    return live_pairs(live, pair_rows, rows, views, columns) / pairs.clip(1).astype(np.float32)[:, None]


def find_holes(counts: np.ndarray, usable: np.ndarray, geometry: PetGeometry) -> np.ndarray:
    """The empty bins that no image can explain, in any geometry. The result broadcasts to `counts`."""
    least, usable = least_counts(counts), np.broadcast_to(usable, counts.shape)
    holes = _holes(counts.sum(1, keepdims=True), usable.max(1, keepdims=True), geometry, least)
    return holes if counts.shape[1] == 1 else holes | _holes(counts, usable & ~holes, geometry, least)


def _holes(counts: np.ndarray, usable: np.ndarray, geometry: PetGeometry, least: float) -> np.ndarray:
    empty, full = (counts == 0) & usable, counts > least
    suspects = (empty[..., 1:] & full[..., :-1]).sum((0, 2))
    if suspects.sum() <= _FEWEST_HOLES * full.sum():
        return np.zeros((1, 1, 1), bool)
    between = np.logical_or.accumulate(full, 2) & np.logical_or.accumulate(full[..., ::-1], 2)[..., ::-1]
    rows = np.flatnonzero((suspects > 0) & ((empty & between).sum((0, 2)) > _FEWEST_HOLES * full.sum((0, 2))))
    holes = np.zeros(counts.shape, bool)
    if not len(rows):
        return holes
    # Two objects also have empty lines between them, but an image of the two explains those.
    size = min(geometry.columns, 96)
    pixel = 2 * geometry.field_radius_mm / size
    planes = replace(geometry.without_tof(), image_shape=(size, size, len(rows)), voxel_mm=(pixel, pixel, 1.0))
    if geometry.beam == "cylinder":
        planes = replace(planes, rings=len(rows), ring_mm=1.0, segments=((0, 0),))
    projector, measured = PetProjector(planes), torch.from_numpy(np.ascontiguousarray(counts[:, rows], np.float32))
    level = (measured.square().sum((0, 2)) / measured.sum((0, 2)))[:, None].numpy()
    needed = np.maximum(np.where(between[:, rows], *_HOLE_LEVELS) * level, least / 4)
    x = torch.ones(projector.domain_shape)
    for _ in range(2):
        sensitivity = projector.H(torch.from_numpy(usable[:, rows] & ~holes[:, rows]).float()).clamp_min(1e-9)
        for _ in range(_FIT_ITERATIONS):
            x = x * projector.H(measured / projector(x).clamp_min(1e-9)) / sensitivity
        holes[:, rows] = empty[:, rows] & (projector(x).numpy() > needed)
    return holes
