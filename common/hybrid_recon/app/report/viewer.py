"""What the report's viewer is given: each slice as a grey picture, with the curve from its greys back to values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from hybrid_recon.app.report.marks import marks_of
from hybrid_recon.app.report.pictures import encoded, shrunk
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.scratch import piecewise

_MOST_CHARACTERS = 8_000_000  # of all slices. With the still pictures that keeps a page under 15 MB.
_MOST_EXACT_VALUES = 2_500_000  # At about two characters each, they fit whatever they hold.
_LONGEST_SIDE = 1024
_EXACT_LEVELS, _LOSSY_LEVELS = 2**16 - 1, 255
_JPEG_QUALITY = 88
_KNOTS, _SAMPLED_VALUES, _TABLE = 33, 100_000, 2**14
_FAINTEST_SCORE, _HIGHEST_SCORE = 2.0, 16.0
_CT_WINDOWS = {
    "Soft tissue": (40, 400),
    "Liver": (60, 160),
    "Brain": (40, 80),
    "Lung": (-600, 1500),
    "Bone": (400, 1800),
}


@dataclass(frozen=True)
class _Layer:
    """`volumes` is (frame, slice, row, column). The greys of `levels` stand for `values`, and those between in step."""

    name: str
    units: str
    volumes: np.ndarray
    exact: bool
    levels: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, name: str, units: str, volumes: np.ndarray, exact: bool) -> "_Layer":
        low, high = float(volumes.min()), float(volumes.max())
        values = np.linspace(low, high if high > low else low + 1, 2 if exact else _KNOTS)
        if exact:
            return cls(name, units, volumes, True, np.array([0, _EXACT_LEVELS]), values)
        # Half of the greys are spread evenly, and half go where most voxels are.
        sample = np.sort(_sample(volumes))
        values = np.unique([*values, *sample[np.linspace(0, len(sample) - 1, _KNOTS).astype(int)]])
        shares = (values - low) / (values[-1] - low) + np.searchsorted(sample, values) / len(sample)
        return cls(name, units, volumes, False, shares * _LOSSY_LEVELS / shares[-1], values)

    def picture(self, frame: int, index: int) -> str:
        image, _ = shrunk(self.volumes[min(frame, len(self.volumes) - 1), index].astype(np.float32), _LONGEST_SIDE)
        shares = (image - self.values[0]) / (self.values[-1] - self.values[0])
        if self.exact:  # A canvas gives back 8 bits, so the low ones lie below the high ones.
            greys = np.concatenate(np.divmod(np.rint(shares * _EXACT_LEVELS).clip(0, _EXACT_LEVELS).astype(int), 256))
            return encoded(Image.fromarray(greys.astype(np.uint8)), "png", compress_level=1)
        table: np.ndarray = np.interp(
            np.linspace(self.values[0], self.values[-1], _TABLE + 1), self.values, self.levels
        ).round()
        greys = table.astype(np.uint8)[(shares * _TABLE + 0.5).clip(0, _TABLE).astype(np.uint16)]
        return encoded(Image.fromarray(greys), "jpeg", quality=_JPEG_QUALITY)

    def as_plain(self, frames: Sequence[int], slices: Sequence[int]) -> dict[str, Any]:
        own = frames if len(self.volumes) > 1 else [0]
        return {
            "name": self.name,
            "units": self.units,
            "exact": self.exact,
            "levels": self.levels.tolist(),
            "values": self.values.tolist(),
            "window": _window(self.volumes, self.units),
            "pictures": [[self.picture(frame, index) for index in slices] for frame in own],
        }


def viewer_data(result: Reconstruction) -> dict[str, Any]:
    """Plain values, for JSON. A scan too large for a page loses precision first, and then slices and frames."""
    sizes = result.grid.shape[::-1]
    across = result.grid.slice_axis
    down, along = (2 - axis for axis in range(3) if axis != across)

    def stacked(volume: Tensor) -> np.ndarray:
        return np.moveaxis(volume.numpy().reshape(-1, *sizes), 1 + across, 1)

    shown = {"Image": (result.units, result.image), "Direct reconstruction": (result.units, result.plain)}
    shown |= {f"Map: {name}": (result.map_units, volume) for name, volume in result.maps.items()}
    exact = sum(volume.numel() for _, volume in shown.values()) <= _MOST_EXACT_VALUES
    layers = [_Layer.of(name, units, stacked(volume), exact) for name, (units, volume) in shown.items()]
    residual = _Layer.of("Data residual", result.units, stacked(result.residual), False)
    scores, marks = [] if result.scores is None else [_scores(stacked(result.scores))], marks_of(result)
    frames, slices = _affordable([*layers, residual, *scores])
    frames = _including(frames, [mark["frame"] for mark in marks["spots"] if mark["frame"] is not None])
    slices = _including(slices, [mark["slice"] for each in marks.values() for mark in each])
    first, step = shrunk(layers[0].volumes[0, 0], _LONGEST_SIDE)
    times = result.times()
    return {
        "layers": [layer.as_plain(frames, slices) for layer in layers],
        "residual": residual.as_plain(frames, slices),
        "scores": scores[0].as_plain(frames, slices) if scores else None,
        "threshold": result.fidelity.get("spot_threshold"),
        "marks": marks,
        "frame_numbers": frames,
        "axes": ["xyz"[axis] for axis in (along, down, 2 - across)],
        "slices": slices,
        "frames": [f"{frame}" if times is None else f"{frame}, at {times[frame]:g} s" for frame in frames],
        "whole": (len(frames), len(slices)) == layers[0].volumes.shape[:2],
        "size": first.shape[::-1],
        "step": step,
        "pixel_mm": [step * result.grid.voxel_mm[axis] for axis in (along, down)],
        "letters": [_letters(result.grid.affine[:3, axis]) for axis in (along, down)],
        "presets": _CT_WINDOWS if result.units == "HU" else {},
    }


def _affordable(layers: Sequence[_Layer]) -> tuple[list[int], list[int]]:
    """The frames and slices that fit, going by the middle slices' size. The more numerous are thinned first."""
    counts = list(layers[0].volumes.shape[:2])
    tried = np.linspace(0, counts[1] - 1, 5).astype(int)[1:-1]
    kept = list(counts)
    if not layers[0].exact:
        costs = [max(len(layer.picture(counts[0] // 2, index)) for index in tried) for layer in layers]
        series = [len(layer.volumes) > 1 for layer in layers]
        while max(kept) > 1 and kept[1] * np.dot(costs, np.where(series, kept[0], 1)) > _MOST_CHARACTERS:
            kept[int(np.argmax(kept))] -= 1
    frames, slices = (((np.arange(n) + 0.5) * count / n).astype(int) for n, count in zip(kept, counts, strict=True))
    return frames.tolist(), slices.tolist()


def _including(kept: list[int], wanted: Sequence[int]) -> list[int]:
    """Each of `wanted` takes the place of its nearest, unless an earlier one has."""
    taken: dict[int, int] = {}
    for index in wanted:
        taken.setdefault(int(np.abs(np.subtract(kept, index)).argmin()), index)
    return [taken.get(place, index) for place, index in enumerate(kept)]


def _scores(volumes: np.ndarray) -> _Layer:
    """What is plainly noise is left out, which also makes the pictures small."""
    shown = piecewise(lambda few: np.where(np.abs(few) > _FAINTEST_SCORE, few, 0), volumes)
    return _Layer("Score", "", shown, False, np.array([0, _LOSSY_LEVELS - 1]), np.array([-1, 1]) * _HIGHEST_SCORE)


def _sample(volumes: np.ndarray) -> np.ndarray:
    count = min(volumes.size, _SAMPLED_VALUES)
    return volumes[np.unravel_index(np.random.default_rng(0).integers(volumes.size, size=count), volumes.shape)]


def _window(volumes: np.ndarray, units: str) -> tuple[float, float]:
    """Its level and width."""
    if units == "HU":
        return _CT_WINDOWS["Soft tissue"]
    white = max(float(np.quantile(_sample(volumes), 0.998)), 0) or 1.0
    return white / 2, white


def _letters(step: np.ndarray) -> tuple[str, str]:
    """The sides of the patient that a step in LPS comes from and goes to. An oblique one has two letters each."""
    order = [axis for axis in np.argsort(-np.abs(step)) if abs(step[axis]) > 0.3 * math.hypot(*step)]
    start, end = ("".join(("RAI", "LPS")[int(sign * step[axis] > 0)][axis] for axis in order) for sign in (-1, 1))
    return start, end
