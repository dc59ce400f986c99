"""The last steps that every CT format shares."""

from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.core.projections import refuse_radians
from hybrid_recon.ct.calibration.rotation_axis import find_column_offset
from hybrid_recon.ct.grid import with_grid
from hybrid_recon.ct.io.values import LineIntegrals
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError, as_input_error
from hybrid_recon.formats.description import ImageSection
from hybrid_recon.formats.files import check_size
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.operators.xray.weights import angular_spacing

_MIN_COLUMNS = 8


def scanner_geometry(shape: tuple[int, ...], angles_deg: np.ndarray, **fields: Any) -> XrayGeometry:
    """The geometry of data (energy, view, row, column), as yet with no image."""
    _, views, rows, columns = shape
    if np.shape(angles_deg) != (views,):
        raise InputError(f"has {np.size(angles_deg)} angles for {views} views; check the order of the axes")
    if columns < _MIN_COLUMNS:
        raise InputError(f"a detector of {columns} columns is too small for an image; check the order of the axes")
    if abs(offset := fields.get("column_offset_mm", 0)) > 10 * columns * fields["column_mm"]:
        raise InputError(f"a column offset of {offset:g} mm is over ten times the detector's width")
    refuse_radians(angles_deg)
    with as_input_error():
        speck = (1e-9, 1e-9, 1e-9)
        return XrayGeometry(
            angles_deg=angles_deg, image_shape=(1, 1, 1), voxel_mm=speck, rows=rows, columns=columns, **fields
        )


def assemble_ct(
    data: LineIntegrals,
    scanner: XrayGeometry,
    find_axis: bool = False,
    image: ImageSection | None = None,
    water_per_mm: float | None = None,
) -> CtScan:
    image = image or ImageSection()
    with as_input_error():
        if find_axis:
            scanner = replace(scanner, column_offset_mm=find_column_offset(data.values, scanner))
        geometry = with_grid(scanner, scanner.rows, image.shape, image.voxel_mm)
    # A run holds the image, the plain image and the residual.
    check_size((len(data.values), *geometry.image_shape), 12)
    scan = data.scan(geometry, water_per_mm)
    span = np.degrees(angular_spacing(np.radians(geometry.angles_deg), 2 * np.pi)[2])
    needed = 180 + np.degrees(np.ptp(geometry.fan_angles))
    if span < needed - max(5, span / len(geometry.angles_deg)):
        scan.warnings.append(f"The views cover {span:.0f}° of the {needed:.0f}° needed, so some edges will be lost.")
    if data.values.mean() < -0.1 * np.abs(data.values[:, :: max(len(scanner.angles_deg) // 16, 1)]).mean():
        scan.warnings.append("The line integrals are mostly negative; check their sign, or `photons`.")
    return scan
