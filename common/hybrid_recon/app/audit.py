"""The fidelity check of an image that any tool has made."""

import itertools
import time
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.app.report.page import in_words, input_name, make_record
from hybrid_recon.app.results import ResultFolders
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.ct import audit as ct
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.evaluation.fidelity import judge
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.formats.files import stem_of, suffix_of
from hybrid_recon.formats.images import IMAGE_SUFFIXES, is_dicom, read_affine, read_image
from hybrid_recon.formats.interfile import is_interfile
from hybrid_recon.formats.placed_images import read_placed
from hybrid_recon.formats.readers import load_scan
from hybrid_recon.mri import audit as mri
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.dynamic.stack import DynamicStack
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.trajectory.scan import TrajectoryScan
from hybrid_recon.pet import audit as pet
from hybrid_recon.pet.beds import BedScan
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.settings import as_number

GivenImage = Tensor | np.ndarray | str | PathLike[str]
_MISPLACED_VOXELS = 0.25


def audit(scan: Scan, image: GivenImage, tolerance: float | None = None) -> Reconstruction:
    """The image with all that a report shows of it."""
    tolerance = scan.tolerance if tolerance is None else as_number("residual_tolerance", tolerance)
    if isinstance(scan, CtScan):
        result = ct.audit(scan, given := _on_grid(image, scan.grid, len(scan.line_integrals)))
    elif isinstance(scan, PetScan | BedScan):
        result = pet.audit(scan, given := _on_grid(image, scan.grid, 1))
    elif isinstance(scan, CartesianScan | RadialScan):
        result = mri.audit(scan, given := _on_grid(image, scan.grid, len(scan.kspace)).abs())
    elif isinstance(scan, TrajectoryScan):
        result = mri.audit(scan, given := _on_grid(image, scan.grid, scan.frames).abs())
    elif isinstance(scan, DynamicScan | DynamicStack):
        frames = (scan.slices[0] if isinstance(scan, DynamicStack) else scan).frames
        result = mri.audit(scan, given := _on_grid(image, scan.grid, frames).abs())
    else:
        raise InputError(f"is of the kind {scan.kind}, whose images cannot be checked")
    result = replace(result, image=given.view_as(result.image), covered=scan.covered, factors={})
    result.fidelity = judge(result, tolerance, {}, None, suspects=scan.suspects)
    result.figures += scan.figures(result)
    return result


def write_audit(source: Path, image: Path, output_dir: Path, tolerance: float | None = None) -> str:
    """Writes the report into a folder named after both files, and returns what to tell the user.

    That folder holds a copy of the image, so it is never one that has a bundle's result or the image itself.
    """
    started, results = time.perf_counter(), ResultFolders(output_dir)
    scan = load_scan(source)
    loaded, result = time.perf_counter(), audit(scan, image, tolerance)
    seconds = {"reading": loaded - started, "check": time.perf_counter() - loaded}
    settings = {"method": "given", "image": input_name(image), "residual_tolerance": result.fidelity["tolerance"]}
    record = make_record(source, scan, result, {"name": None, "version": None}, settings, seconds)
    stem = f"{stem_of(source)}_{stem_of(image).replace(':', '_')}"
    for number in itertools.count(1):
        target = Path(output_dir, stem + f"_{number}" * (number > 1))
        earlier = results.finished(target)
        if not target.exists() or (earlier.get("input"), earlier.get("settings", {}).get("image")) == (
            record["input"],
            settings["image"],
        ):
            break
    results.save(target, source, result, record)
    warnings = [f"warning: {warning}" for warning in result.warnings]
    return "\n".join([*warnings, in_words(result), f"report: {target / 'report.html'}"])


def _on_grid(image: GivenImage, grid: ImageGrid, frames: int) -> Tensor:
    """Float32 (frame, z, y, x)."""
    path = None
    if isinstance(image, str | PathLike):
        path, key = locate(str(image), Path())
        image = _read(path, key, grid)
    values = image.numpy(force=True) if isinstance(image, Tensor) else np.asarray(image)
    if values.dtype.kind not in "iufc":
        raise InputError(f"the image must hold numbers, not {values.dtype}", path)
    shape = (frames, *grid.shape[::-1])
    if values.squeeze().shape != tuple(size for size in shape if size > 1):
        wanted = f"(frame, z, y, x), {shape}" if frames > 1 else f"(z, y, x), {shape[1:]}"
        raise InputError(f"the image has the shape {values.shape}, and the scan's grid is {wanted}", path)
    with np.errstate(over="ignore"):
        values = (abs(values) if np.iscomplexobj(values) else values).astype(np.float32, order="C")
    if not np.isfinite(values).all():
        raise InputError("the image holds NaN or infinite values", path)
    return torch.from_numpy(values).view(shape)


def _read(path: Path, key: str | None, grid: ImageGrid) -> np.ndarray:
    """An image with a header may have its axes in any order and direction, but its voxels must be the grid's."""
    path = path.parent if is_dicom(path) else path
    if is_interfile(path):
        values, affine = read_placed(path, key, grid)
    elif path.is_dir() or suffix_of(path) in IMAGE_SUFFIXES:
        values, affine = read_image(path), read_affine(path)
    else:
        return read_array(path, key)
    values = values.reshape(-1, *(1, 1, *values.shape)[-3:])
    to_grid = np.linalg.solve(grid.affine, affine)
    sources = np.abs(to_grid[:3, :3] / np.linalg.norm(to_grid[:3, :3], axis=0).clip(1e-30)).argmax(1)
    corners = np.array([[*corner, 1] for corner in np.ndindex(2, 2, 2)]) * [*np.array(values.shape[:0:-1]) - 1, 1]
    places = (corners @ to_grid.T)[:, :3]
    missed = np.minimum(np.abs(places), np.abs(places - grid.shape + 1)).max()
    if len(set(sources)) < 3 or not missed < _MISPLACED_VOXELS:
        raise InputError(
            "does not lie on the scan's grid. Resample it onto an image of this scan from any bundle; or, if only its "
            "header is wrong, give the bare array (z, y, x) as .npy",
            path,
        )
    flipped = tuple(3 - axis for axis in range(3) if to_grid[axis, sources[axis]] < 0)
    return np.flip(values.transpose(0, *(3 - sources[::-1])), flipped)
