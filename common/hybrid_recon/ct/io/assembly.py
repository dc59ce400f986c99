"""The last steps that every CT format shares: the corrections, the grid, and what the rays do not cover."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.caution import Caution
from hybrid_recon.core.projections import refuse_radians
from hybrid_recon.ct.corrections.axis import AxisRequest
from hybrid_recon.ct.corrections.pipeline import correct
from hybrid_recon.ct.corrections.settings import Corrections
from hybrid_recon.ct.coverage import missing_views, seen_along_z, seen_radius_mm, within
from hybrid_recon.ct.grid import is_region, region_of, with_grid
from hybrid_recon.ct.io.values import LineIntegrals
from hybrid_recon.ct.parts import USUAL_SLAB_SLICES
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError, as_input_error
from hybrid_recon.formats.description import ImageSection
from hybrid_recon.formats.files import check_size
from hybrid_recon.operators import XrayGeometry

_MIN_COLUMNS = 8
_UNWRITTEN_ANGLES = 3  # A scanner may end with a frame or two back at 0°.
_INNER_SHARE = 0.8  # of the field's radius. A slice counts as covered if that much of it is.
_MARKED = "They are 0 in covered.nii.gz."


def scanner_geometry(shape: tuple[int, ...], angles_deg: np.ndarray, **fields: Any) -> XrayGeometry:
    """The geometry of data (energy, view, row, column), as yet with no image."""
    _, views, rows, columns = shape
    if np.shape(angles_deg) != (views,):
        raise InputError(f"has {np.size(angles_deg)} angles for {views} views; check them, and the order of the axes")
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
    find_axis: bool | AxisRequest = False,
    image: ImageSection | None = None,
    water_per_mm: float | None = None,
    corrections: Corrections | None = None,
) -> CtScan:
    image, corrections = image or ImageSection(), corrections or Corrections()
    if isinstance(find_axis, bool):
        find_axis = AxisRequest("required", None) if find_axis else AxisRequest()
    blank, wanted = _unweighted(data), image
    if zoomed := is_region(scanner, image):
        image = ImageSection()
    with as_input_error():
        _check_grid(data, with_grid(scanner, scanner.rows, image.shape, image.voxel_mm))
        corrected = correct(data, scanner, corrections, find_axis)
        real = with_grid(corrected.real, scanner.rows, image.shape, image.voxel_mm)
        _check_grid(data, real)
        covered, warnings = None, list[str]()
        if real.is_helical:
            real, covered, warnings = _along_helix(real, trim=len(image.shape or ()) < 3)
        geometry = replace(corrected.scanner, image_shape=real.image_shape, voxel_mm=real.voxel_mm)
    if corrected.truncated and not (inside := within(real, radius := seen_radius_mm(real))).all():
        covered = np.broadcast_to(inside, real.image_shape[::-1]) & (True if covered is None else covered)
        lopsided = radius < 0.75 * np.abs(real.axis_distances).max()
        cause = "The detector is shifted to one side, which needs a full turn, so voxels" if lopsided else "Voxels"
        warnings.append(f"{cause} over {radius:.4g} mm from the axis are not seen from every direction. {_MARKED}")
    scan = corrected.data.scan(geometry, water_per_mm)
    scan.region = region_of(scan.grid, wanted) if zoomed else None
    if not corrections.crosstalk:
        scan.crosstalk = None
    elif scan.crosstalk and scan.crosstalk.is_too_wide:
        scan.warnings.append(
            "The detector spreads its noise too widely for that to be undone in full, so blobs of noise may pass for "
            "pores or grains. Try `binning: 2`."
        )
    scan.added_columns, scan.doubtful_geometry = corrected.added_columns, corrected.doubtful
    scan.covered = None if covered is None else torch.from_numpy(covered)
    views = _account_of_views(data.views, blank, _unweighted(corrected.data))
    scan.accounts = (views, *data.accounts)
    scan.warnings = views.warnings() + scan.warnings + warnings + _oddities(corrected.data, real)
    return scan


def _unweighted(data: LineIntegrals) -> np.ndarray:
    """The views in which no ray counts."""
    if data.measured is None:
        return np.zeros(data.values.shape[1], bool)
    return ~np.asarray(data.measured.any((0, 2, 3)))


def _account_of_views(opened: Account | None, blank: np.ndarray, corrected_away: np.ndarray) -> Account:
    account = (opened or Account("views", len(blank))).without("blank", np.flatnonzero(blank))
    account = account.without("bad frames", np.flatnonzero(corrected_away & ~blank), warns=False)
    return account.closed(used=int((~blank & ~corrected_away).sum()))


def _check_grid(data: LineIntegrals, geometry: XrayGeometry) -> None:
    # A run holds the image, the plain image and the residual. Of many slices they may lie in files.
    check_size((len(data.values), *geometry.image_shape), 12, in_memory=False)
    check_size((len(data.values), *geometry.image_shape[:2], min(geometry.image_shape[2], USUAL_SLAB_SLICES)), 12)


def _along_helix(geometry: XrayGeometry, trim: bool) -> tuple[XrayGeometry, np.ndarray | None, list[str]]:
    """With `trim`, the slices at both ends that some direction misses are left out."""
    seen, inner = seen_along_z(geometry), within(geometry, _INNER_SHARE * seen_radius_mm(geometry))
    whole, (nx, ny, nz) = np.asarray(seen[:, inner].all(1)), geometry.image_shape
    cut = int(max(whole.argmax(), whole[::-1].argmax())) if trim else 0
    if 0 < 2 * cut < nz:
        geometry, seen, whole = replace(geometry, image_shape=(nx, ny, nz - 2 * cut)), seen[cut:-cut], whole[cut:-cut]
    if whole.all():
        return geometry, None, []
    missed = (
        f"Voxels in {(~whole).sum()} of the {len(whole)} slices are not seen from every direction, and read too low."
    )
    return geometry, seen, [f"{missed} {_MARKED}"]


def _oddities(data: LineIntegrals, geometry: XrayGeometry) -> list[str]:
    warnings, views = missing_views(geometry), len(geometry.angles_deg)
    if views > _UNWRITTEN_ANGLES and not np.any(geometry.angles_deg[-_UNWRITTEN_ANGLES:]):
        warnings.append(Caution("The last angles are all 0, as in a file that is still being copied."))
    if data.values.mean() < -0.1 * np.abs(data.values[:, :: max(views // 16, 1)]).mean():
        warnings.append(Caution("The line integrals are mostly negative; check their sign, `values`, or `photons`."))
    return warnings
