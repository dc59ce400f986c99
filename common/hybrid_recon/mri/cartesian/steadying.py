"""A multi-slice scan without the movements of its subject."""

import math
from copy import copy
from functools import partial

import numpy as np

from hybrid_recon.core.caution import Caution
from hybrid_recon.core.threads import side_by_side
from hybrid_recon.mri.calibration.movement import Correction, undo_movement
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.mri.cartesian.scan import CartesianScan


def steadied(scan: CartesianScan) -> CartesianScan:
    """A copy in which one movement of each slice is undone, with warnings that say so. A still scan is not copied."""
    if scan.volumetric:
        return scan
    places = list(np.ndindex(scan.mask.shape[:2]))
    corrections = side_by_side(partial(_correction, scan), places, len(places), scan.plane_voxels)
    if not (found := {place: each for each, place in zip(corrections, places, strict=True) if each is not None}):
        return scan
    steady = copy(scan)
    steady.kspace, steady.warnings = scan.kspace.clone(), list(scan.warnings)
    for place, correction in found.items():
        if correction.kspace is not None:
            steady.kspace[place] = correction.kspace
    for undone, outcome in (
        (True, "That was undone, but any other movement remains"),
        (False, "That could not be undone, so expect ghosts"),
    ):
        if own := {place: each for place, each in found.items() if (each.kspace is not None) == undone}:
            (frame, z), largest = max(own.items(), key=lambda item: math.hypot(*item[1].pixels))
            steady.warnings.append(
                Caution(
                    f"The subject moved, or the phase jumped, in {len(own)} of {len(places)} images: by up to "
                    f"{math.hypot(*largest.pixels):.1f} pixels, before line {largest.line} of slice {z} in frame "
                    f"{frame}. {outcome}."
                )
            )
    return steady


def _correction(scan: CartesianScan, place: tuple[int, ...]) -> Correction | None:
    kspace, mask, noise = scan.kspace[place], scan.mask[place], scan.calibration_data()["noise"]
    turns = np.arange(len(mask)) if scan.line_turns is None else scan.line_turns[place]
    return undo_movement(Plane(kspace, mask, noise=noise), turns)
