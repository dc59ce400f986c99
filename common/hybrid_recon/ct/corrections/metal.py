"""Rays that metal stops. They say only that it is dense, so they are filled in as if it were solid."""

import numpy as np
import torch
from scipy import ndimage

from hybrid_recon.core.scratch import large_zeros
from hybrid_recon.ct.corrections.readings import Readings
from hybrid_recon.ct.corrections.record import Correction, marked_pictures, sinogram_picture
from hybrid_recon.ct.grid import as_plane, with_grid
from hybrid_recon.operators import XrayGeometry, XrayProjector, fbp

_FAINT_QUANTA, _STOPPED_QUANTA = 3.5, 0.4  # A quantum is one count, or the read noise if that is more.
_UNSEEN_SHARE = 0.7  # of the rays through a voxel
_WIDEST_GAP = 4  # in columns
_PASSES, _LARGEST_SIDE = 6, 384


def find_stopped_rays(readings: Readings, transmission: np.ndarray) -> np.ndarray:
    """They get no weight, and the largest line integral that can be measured.

    `transmission` is signed, and NaN where a pixel is of no use.
    """
    stopped = large_zeros(transmission.shape, bool)
    for light, lines, marks in zip(transmission, readings.values, stopped, strict=True):
        for row in np.flatnonzero((np.fmin.reduce(light, (0, 2)) <= 0) & (np.fmax.reduce(light, (0, 2)) > 0)):
            marks[:, row], largest = _stopped(light[:, row])
            lines[:, row][marks[:, row]] = largest
    if stopped.any():
        readings.distrust(stopped)
    return stopped


def _stopped(light: np.ndarray) -> tuple[np.ndarray, float]:
    """Of one sinogram (view, column), and its largest line integral."""
    below = -light[light < 0]
    quantum = max(float(light[light > 0].min()), 1.48 * float(np.median(below)) if len(below) > 20 else 0)
    faint, largest = light < _FAINT_QUANTA * quantum, -np.log(quantum)
    labels, _ = ndimage.label(faint, np.ones((3, 3)))
    found = np.zeros(light.shape, bool)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box[0].stop - box[0].start < 3:
            continue
        region = labels == label
        inner = ndimage.binary_erosion(region, np.ones((1, 3)))
        if np.mean(light[inner if inner.any() else region]) > _STOPPED_QUANTA * quantum or region.all(1).any():
            continue  # There are few photons, which the noise model takes care of; or the beam was off.
        # A dead patch of the detector stays put, and its shadow has no shoulders.
        rim, beyond = (_beside(region, light, reach) for reach in (1, 4))
        shoulders = np.quantile(rim, 0.75) > max(np.quantile(beyond, 0.75) + 1, 0.4 * largest)
        moves = region.any(1).mean() > 0.5 and region.any(0).sum() > 2 * np.median(region.sum(1)) + 2
        # A dense rod on the axis has neither, but it is wider than a gap between tiles.
        middle = abs((box[1].start + box[1].stop) / 2 - light.shape[1] / 2) < light.shape[1] / 8
        centred = middle and region.any(1).all() and np.median(region.sum(1)) > _WIDEST_GAP
        if shoulders or moves or centred:
            found |= region
    return found, largest


def _beside(region: np.ndarray, light: np.ndarray, reach: int) -> np.ndarray:
    """The line integrals that many columns from the region."""
    near, far = (ndimage.maximum_filter1d(region, 2 * size + 1, 1) for size in (reach - 1, reach))
    values = light[far & ~near & (light > 0)]
    return -np.log(values) if len(values) else np.zeros(1)


def fill_metal(
    readings: Readings, stopped: np.ndarray, scanner: XrayGeometry, per_mm: float | None
) -> list[Correction]:
    """Voxels that hardly a ray gets through are raised to the level of their rim, or to `per_mm`, and projected."""
    if not (count := int(np.count_nonzero(stopped))):
        return []
    pictures = marked_pictures(readings.values, stopped, "the stopped rays")
    side = min(scanner.columns, _LARGEST_SIDE)
    scanner = scanner.subset(readings.views)
    for lines, marks in zip(readings.values, stopped, strict=True):
        if scanner.beam == "cone" and not scanner.is_helical and marks.any():
            _fill(lines, marks, with_grid(scanner, scanner.rows, None, None), per_mm)
            continue
        for row in np.flatnonzero(marks.any((0, 2))):
            plane = with_grid(as_plane(scanner), 1, None if side == scanner.columns else (side, side), None)
            turns = max(round(np.ptp(scanner.angles_deg) / 360), 1) if scanner.is_helical else 1
            for views in np.array_split(np.arange(len(lines)), turns):
                run = np.s_[views[0] : views[-1] + 1, row : row + 1]
                if marks[run].any():
                    _fill(lines[run], marks[run], plane.subset(views), per_mm)
    counts = stopped.sum((1, 3))
    energy, row = np.unravel_index(counts.argmax(), counts.shape)
    note = (
        f"{count} rays were stopped, as by metal, and were filled in as if it were solid. Its attenuation is a lower "
        "bound, and a cavity within it cannot be seen."
    )
    return [
        Correction("metal", count, note, [*pictures, sinogram_picture("After", readings.values[energy, :, row])], True)
    ]


def _fill(lines: np.ndarray, stopped: np.ndarray, geometry: XrayGeometry, per_mm: float | None) -> None:
    projector, least = XrayProjector(geometry), lines[stopped]
    hits = projector.H(torch.from_numpy(stopped).float()) / projector.H(torch.ones(stopped.shape)).clamp_min(1e-20)
    unseen = hits.numpy() > _UNSEEN_SHARE
    labels, count = ndimage.label(unseen)
    widened = ndimage.maximum_filter(labels, (1, 3, 3))
    for _ in range(_PASSES):
        image = fbp(torch.from_numpy(np.ascontiguousarray(lines)), geometry, "hann").numpy().clip(0)
        if count:
            rims = ndimage.labeled_comprehension(
                image, widened, np.arange(1, count + 1), lambda values: np.quantile(values, 0.85), float, 0
            )
            image[unseen] = per_mm or np.maximum(image[unseen], rims[labels[unseen] - 1])
        lines[stopped] = np.maximum(projector(torch.from_numpy(image)).numpy()[stopped], least)
