"""The hottest places of a PET image."""

from typing import Any

import numpy as np
from scipy import ndimage

from hybrid_recon.app.report.frames import Frames, image_frames, sample_of
from hybrid_recon.core.scan import Reconstruction

_MOST_PLACES, _MOST_CANDIDATES = 6, 300
_APART_MM = 10.0
_LEAST_UPTAKE = 1.5  # times the usual tissue's
_VALLEY = 0.6  # Two peaks are one place unless the image between them falls under this share of the lower.


def hottest_places(result: Reconstruction) -> list[dict[str, Any]]:
    """The hottest first, each with its `voxel`, `position_mm`, `value` and any `suv`; of the last frame."""
    frames = image_frames(result)
    volume = frames[-1]
    if volume.max() <= 0:
        return []
    reach = [2 * max(int(_APART_MM / size), 1) + 1 for size in result.grid.voxel_mm[::-1]]
    bright = volume >= min(_LEAST_UPTAKE * usual_uptake(volume), volume.max())
    peaks = np.argwhere(bright & (volume == ndimage.maximum_filter(volume, reach)))
    kept: list[np.ndarray] = []
    for peak in peaks[np.argsort(-volume[*peaks.T], kind="stable")[:_MOST_CANDIDATES]]:
        if len(kept) < _MOST_PLACES and all(_valley_between(volume, peak, other) for other in kept):
            kept.append(peak)
    suv = Frames.of(result.maps["suv"])[-1] if "suv" in result.maps else None
    return [
        result.grid.place_of(peak[::-1])
        | {"value": float(volume[*peak]), "suv": None if suv is None else float(suv[*peak])}
        | ({"frame": len(frames) - 1} if len(frames) > 1 else {})
        for peak in kept
    ]


def usual_uptake(volume: np.ndarray) -> float:
    """The median of the body."""
    sample = sample_of(volume)
    body = sample[sample > 0.5 * sample.mean()]
    return float(np.median(body)) if len(body) else float(volume.max())


def _valley_between(volume: np.ndarray, peak: np.ndarray, hotter: np.ndarray) -> bool:
    line = np.rint(np.linspace(peak, hotter, np.abs(peak - hotter).max() + 1)).astype(int)
    return bool(volume[*line.T].min() < _VALLEY * volume[*peak])
