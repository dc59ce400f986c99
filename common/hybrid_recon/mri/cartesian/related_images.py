"""Images that belong together, drawn from a dataset: neighbouring planes of a volume, or frames of one plane."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.engine.subjects import Transform, transformed_slice
from hybrid_recon.formats.dataset import is_image
from hybrid_recon.formats.files import stem_of
from hybrid_recon.formats.images import read_spacing
from hybrid_recon.mri.cartesian.eval_data import MIN_SIDE, read_magnitudes

_TRIES = 20
_CLOSE, _SHARE_APART = 1.6, 0.1  # Planes that are more pixels apart have little in common, and are seldom drawn.


class RelatedImages:
    """Reads a file for each draw. A draw gives None if the dataset seems to have nothing of the kind.

    `transform` is applied to each plane of a draw, as `mri`, with the same random choices.
    """

    def __init__(self, paths: Sequence[Path], rng: np.random.Generator, transform: Transform | None = None) -> None:
        self._paths, self._rng, self._transform = list(filter(is_image, paths)), rng, transform
        self._weights = np.sqrt([path.stat().st_size for path in self._paths])

    def planes(self, count: int) -> tuple[Tensor, float] | None:
        """(plane, y, x) along any axis, and their spacing in pixels."""
        rng = self._rng
        for _ in range(_TRIES if self._paths else 0):
            path, axis, step = self._path(), int(rng.integers(3)), 1 + int(rng.random() < 0.25)
            sizes = read_spacing(path)[::-1]
            spacing = step * sizes[axis] / min(sizes[:axis] + sizes[axis + 1 :])
            if spacing > _CLOSE and rng.random() > _SHARE_APART:
                continue
            volume = read_magnitudes(path).movedim(axis, 0)[::step]
            if len(volume) >= count and min(volume.shape[1:]) >= MIN_SIDE:
                return self._transformed(volume[self._run(volume, count)], step * sizes[axis] / spacing), spacing
        return None

    def frames(self, count: int) -> Tensor | None:
        """(frame, y, x): a slice that stays, that moves on through its file, or that turns into another contrast."""
        if not self._paths:
            return None
        return self._transformed(self._frames(path := self._path(), count), read_spacing(path)[0])

    def _frames(self, path: Path, count: int) -> Tensor:
        rng, volume = self._rng, read_magnitudes(path)
        if len(volume) >= count and rng.random() < 0.25:
            return volume[self._run(volume, count)]
        first = last = volume[at := self._run(volume, 1)]
        subject = stem_of(path).rpartition("-")[0]
        contrasts = [each for each in self._paths if each != path and stem_of(each).rpartition("-")[0] == subject]
        if subject and contrasts and rng.random() < 0.7:
            other = read_magnitudes(contrasts[rng.integers(len(contrasts))])
            last = other[at] * volume.mean() / other.mean() if other.shape == volume.shape and other.any() else first
        return torch.lerp(first, last, torch.linspace(0, rng.uniform(0.2, 1), count)[:, None, None])

    def _transformed(self, planes: Tensor, pixel_mm: float) -> Tensor:
        if self._transform is None:
            return planes
        draws = map(np.random.default_rng, [self._rng.integers(2**62)] * len(planes))
        pairs = zip(planes, draws, strict=True)
        return torch.stack([transformed_slice(self._transform, "mri", own, pixel_mm, rng) for own, rng in pairs]).relu()

    def _path(self) -> Path:
        return self._paths[self._rng.choice(len(self._paths), p=self._weights / self._weights.sum())]

    def _run(self, volume: Tensor, count: int) -> slice:
        """Among those that hold anatomy."""
        strengths = volume.mean((1, 2)).unfold(0, count, 1).mean(1).numpy()
        first = int(self._rng.choice(np.flatnonzero(strengths >= 0.4 * strengths.max())))
        return slice(first, first + count)
