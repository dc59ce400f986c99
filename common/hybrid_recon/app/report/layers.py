"""Volumes as the viewer holds them: each slice is a grey picture, with a curve from its greys back to values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from hybrid_recon.app.report.frames import Frames, sample_of
from hybrid_recon.app.report.pictures import encoded, shrunk

LONGEST_SIDE = 1024
_EXACT_LEVELS, _LOSSY_LEVELS = 2**16 - 1, 255
_JPEG_QUALITY = 93
_KNOTS, _SAMPLED_VALUES, _TABLE = 33, 100_000, 2**14
_FAINTEST_SCORE, _HIGHEST_SCORE = 2.0, 16.0


@dataclass(frozen=True)
class Layer:
    """The greys of `levels` stand for `values`, and those between in step.

    Attributes:
        axis: of (x, y, z), which the slices follow each other along.
        faintest: smaller values are stored as 0.
    """

    name: str
    units: str
    frames: Frames
    axis: int
    exact: bool
    levels: np.ndarray
    values: np.ndarray
    faintest: float = 0.0

    @classmethod
    def of(cls, name: str, units: str, frames: Frames, axis: int, exact: bool) -> "Layer":
        """An `exact` one has 16 bits of each value. Otherwise it has 8, and is compressed with loss."""
        ends, samples = [], []
        for volume in map(frames.__getitem__, range(len(frames))):
            ends += [float(volume.min()), float(volume.max())]
            samples.append(sample_of(volume, _SAMPLED_VALUES // len(frames) + 1))
        low, high = min(ends), max(ends)
        values = np.linspace(low, high if high > low else low + 1, 2 if exact else _KNOTS)
        if exact:
            return cls(name, units, frames, axis, True, np.array([0, _EXACT_LEVELS]), values)
        # Half of the greys are spread evenly. Half follow the cube root of the histogram, which gives the least error:
        # to follow it more closely would leave its flanks so few that compression adds noise there.
        sample = np.sort(np.concatenate(samples))
        values = np.unique([*values, *sample[np.linspace(0, len(sample) - 1, _KNOTS).astype(int)]])
        widths = np.diff(values)
        weights = np.cbrt(widths**2 * np.diff(np.searchsorted(sample, values)))
        shares = np.cumsum([0, *(widths / widths.sum() + weights / weights.sum())])
        return cls(name, units, frames, axis, False, shares * _LOSSY_LEVELS / shares[-1], values)

    @classmethod
    def of_scores(cls, frames: Frames, axis: int) -> "Layer":
        """What is plainly noise is left out, which also makes the pictures small."""
        levels, values = np.array([0, _LOSSY_LEVELS - 1]), np.array([-1, 1]) * _HIGHEST_SCORE
        return cls("Score", "", frames, axis, False, levels, values, faintest=_FAINTEST_SCORE)

    def pictures(self, frame: int, slices: Sequence[int]) -> list[str]:
        """A layer of one frame stands for all."""
        volume = np.moveaxis(self.frames[min(frame, len(self.frames) - 1)], 2 - self.axis, 0)
        return [self._picture(volume[index].astype(np.float32)) for index in slices]

    def described(self, factor: float = 1.0) -> dict[str, Any]:
        """All but the pictures, as plain values. `factor` scales what they stand for."""
        return {
            "name": self.name,
            "units": self.units,
            "exact": self.exact,
            "levels": self.levels.tolist(),
            "values": (factor * self.values).tolist(),
        }

    def _picture(self, image: np.ndarray) -> str:
        image, _ = shrunk(np.where(np.abs(image) > self.faintest, image, 0) if self.faintest else image, LONGEST_SIDE)
        shares = (image - self.values[0]) / (self.values[-1] - self.values[0])
        if self.exact:  # A canvas gives back 8 bits, so the low ones lie below the high ones.
            greys = np.concatenate(np.divmod(np.rint(shares * _EXACT_LEVELS).clip(0, _EXACT_LEVELS).astype(int), 256))
            return encoded(Image.fromarray(greys.astype(np.uint8)), "png", compress_level=1)
        table: np.ndarray = np.interp(
            np.linspace(self.values[0], self.values[-1], _TABLE + 1), self.values, self.levels
        ).round()
        greys = table.astype(np.uint8)[(shares * _TABLE + 0.5).clip(0, _TABLE).astype(np.uint16)]
        return encoded(Image.fromarray(greys), "jpeg", quality=_JPEG_QUALITY)
