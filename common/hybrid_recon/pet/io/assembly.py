"""The last steps that every PET format shares."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.caution import graded
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.description import ImageSection
from hybrid_recon.formats.files import check_size
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.blanks import blank_parts
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.scan import PetScan

_FEWEST_COLUMNS, _FEWEST_VIEWS = 8, 6
_IMAGES_HELD = 32  # a sensitivity for each subset, and the working images


def output_grid(raw: PetCounts, image: ImageSection, centre_mm: Sequence[float]) -> tuple[PetGeometry, ImageGrid]:
    """By default the image spans the scanner. A pixel is a column, or a crystal where columns interleave."""
    scanner, shape, voxel_mm = raw.scanner, image.shape, image.voxel_mm
    if scanner.columns < _FEWEST_COLUMNS or len(scanner.angles_deg) < _FEWEST_VIEWS:
        raise InputError(
            f"a sinogram of {scanner.sinogram_shape} is too small for an image; check the order of the axes"
        )
    width, pixel = 2 * scanner.field_radius_mm, scanner.column_mm * (1 if scanner.arc_corrected else 2)
    if scanner.arc_corrected and abs(scanner.column_offset_mm) <= scanner.column_mm:
        width = scanner.columns * scanner.column_mm
    dx, dy = voxel_mm[:2] if voxel_mm else (width / max(shape[:2]) if shape else pixel,) * 2
    nx, ny = shape[:2] if shape else (math.ceil(min(width / size, 1e9) - 1e-6) for size in (dx, dy))
    nz, dz = (given[2] if given and len(given) > 2 else None for given in (shape, voxel_mm))
    if scanner.beam == "parallel":
        if nz not in (None, rows := scanner.image_shape[2]):
            raise InputError(f"image.shape has {nz} slices, and the data has {rows} rows, each of which is one slice")
        nz, dz = rows, dz or scanner.voxel_mm[2]
    else:
        direct = scanner.segments == ((0, 0),)
        planes, pitch = (scanner.rings, scanner.ring_mm) if direct else (2 * scanner.rings - 1, scanner.ring_mm / 2)
        dz = dz or (planes * pitch / nz if nz else pitch)
        nz = nz or max(round(min(planes * pitch / dz, 1e9)), 1)
    check_size((nx, ny, int(nz)), 4 * _IMAGES_HELD)
    geometry = replace(scanner, image_shape=(nx, ny, int(nz)), voxel_mm=(dx, dy, float(dz)))
    to_patient = np.diag([*(raw.patient_axes or (1, 1, 1)), 1]) if raw.to_patient is None else raw.to_patient
    affine = to_patient @ ImageGrid.centred(geometry.image_shape, geometry.voxel_mm).affine
    return geometry, ImageGrid(geometry.image_shape, affine).moved(centre_mm)


def assemble_pet(
    raw: PetCounts, geometry: PetGeometry, grid: ImageGrid, efficiency: np.ndarray, background: np.ndarray | None
) -> PetScan:
    """Bins that cannot be used get no efficiency. A background without TOF is shared among its bins."""
    if np.iscomplexobj(raw.counts):
        raise InputError("holds complex values, which are not counts")
    with np.errstate(over="ignore", invalid="ignore"):
        counts = np.array(raw.counts, np.float32, order="C")
        background = np.array(raw.background if background is None else background, np.float32)
    warnings = list(raw.warnings)
    if len(background) < len(counts) and background.size > 1:
        background /= len(counts)
    efficiency = np.where(np.isfinite(efficiency) & (efficiency > 0), efficiency, 0).astype(np.float32, copy=False)
    if not efficiency.any():
        raise InputError("its normalization or attenuation is zero everywhere")
    bins = Account("sinogram bins", counts.size)
    bins = bins.without("having no efficiency", counts.size - _usable(efficiency, counts), warns=False)
    least, usable = counts.min(), _usable(efficiency, counts)
    # Most scans need no mask of their whole size.
    if not (np.isfinite([least, counts.max()]).all() and np.isfinite(background).all()):
        unknown = ~np.isfinite(counts) | ~np.isfinite(background)
        efficiency = efficiency * ~unknown
        warnings.append(f"{int(unknown.sum())} bins hold NaN or infinite values, and were given no weight.")
        bins = bins.without("not finite", usable - (usable := _usable(efficiency, counts)), warns=False)
    if not least >= 0 and (negative := int(np.count_nonzero(counts < 0))):
        np.maximum(counts, 0, out=counts)
        warnings.append(
            graded(
                f"{negative} bins hold negative counts, and were set to zero, which raises the image. If randoms were "
                "subtracted, give the prompts and the `randoms`.",
                negative > 0.01 * counts.size,
            )
        )
    if not efficiency.all():
        np.copyto(counts, 0, where=efficiency == 0)
    # Events are counted as they are read, and a short frame of them may well have empty views.
    if not raw.accounts and (blank := blank_parts(counts, efficiency > 0, geometry)).any():
        efficiency = efficiency * ~blank
        bins = bins.without("blank, as in a file that is still being copied", usable - _usable(efficiency, counts))
    background = np.nan_to_num(background, copy=False, posinf=0).clip(0)
    if background.any() and not efficiency.all():
        background = background * (efficiency > 0)
    data, gains, additive = (torch.from_numpy(array).squeeze(0) for array in (counts, efficiency, background))
    facts = raw.facts | {"missing_bins": counts.size - _usable(efficiency, counts)}
    accounts = (*raw.accounts, bins.closed(_usable(efficiency, counts)))
    warnings += [warning for account in accounts for warning in account.warnings()]
    return PetScan(data, geometry, grid, gains, additive, facts=facts, warnings=warnings, accounts=accounts)


def _usable(efficiency: np.ndarray, counts: np.ndarray) -> int:
    return int(np.count_nonzero(efficiency)) * counts.size // efficiency.size
