"""The CT scanners that examples, evaluations and benchmarks simulate."""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.operators import XrayGeometry
from hybrid_recon.settings import choose

_SOURCE_MM, _DETECTOR_MM = 595.0, 1085.0


def clinical_scanner(
    beam: str, side: int, slices: int, voxel_mm: tuple[float, float], views: int, helical_rows: int = 16
) -> XrayGeometry:
    """A scanner that sees the circle inscribed in the image, with a detector pixel for each voxel.

    Args:
        beam: `parallel`, `fan`, `cone`, or `helical` at a pitch of 1 with `helical_rows`.
        voxel_mm: in the plane, and along z.
        views: in a turn, or in half a turn of a parallel beam.
    """
    choose("beam", beam, dict.fromkeys(("parallel", "fan", "cone", "helical")))
    pixel, thickness = voxel_mm
    radius = (side / 2 + 2) * pixel
    parallel = XrayGeometry(
        beam="parallel",
        angles_deg=np.arange(views) * 180 / views,
        image_shape=(side, side, slices),
        voxel_mm=(pixel, pixel, thickness),
        columns=side + 4,
        column_mm=pixel,
        row_mm=thickness,
    )
    if beam == "parallel":
        return parallel
    source, magnification = max(_SOURCE_MM, 2.2 * radius), _DETECTOR_MM / _SOURCE_MM
    fan = replace(
        parallel,
        beam="fan",
        angles_deg=2 * parallel.angles_deg,
        columns=math.ceil(2 * source * math.tan(math.asin(radius / source)) / pixel),
        column_mm=pixel * magnification,
        column_offset_mm=pixel * magnification / 4,
        source_to_center_mm=source,
        source_to_detector_mm=source * magnification,
    )
    if beam == "fan":
        return fan
    rows = slices + 2 * math.ceil(slices / 2 * radius / (source - radius))
    cone = replace(fan, beam="cone", rows=rows, row_mm=thickness * magnification)
    if beam == "cone":
        return cone
    angles = np.arange(round(views * (slices / helical_rows + 1))) * 360 / views
    return replace(cone, rows=helical_rows, angles_deg=angles).helical(helical_rows * thickness)
