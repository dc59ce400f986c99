"""The first axis of an image, which may count times, energies or contrasts: its volumes, names and windows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from hybrid_recon.app.report.words import number
from hybrid_recon.core.scan import Reconstruction, Volumes

SOFT_TISSUE = (-160.0, 240.0)
_WHITE = 0.998  # as a quantile
_SAMPLED_VALUES = 50_000
_CONTRASTS = {"EchoTime": "Echo time", "InversionTime": "Inversion time"}


@dataclass(frozen=True)
class Frames:
    """Volumes (z, y, x), each of which is made only when it is asked for."""

    volumes: Volumes

    @classmethod
    def of(cls, image: Tensor) -> "Frames":
        """From ([frame,] z, y, x). One volume that stands for all frames is one frame."""
        return cls(image[None] if image.ndim == 3 else image[:1] if image.stride(0) == 0 else image)

    def __len__(self) -> int:
        return len(self.volumes)

    def __getitem__(self, frame: int) -> np.ndarray:
        return self.volumes[frame].numpy()


def image_frames(result: Reconstruction) -> Frames:
    return Frames(result.image.reshape(-1, *result.grid.shape[::-1]))


def direct_frames(result: Reconstruction) -> Frames:
    """Of the direct reconstruction. It has fewer than the image only if an inferer gave one volume for a series."""
    return Frames.of(result.plain) if result.plain_frames is None else Frames(result.plain_frames)


@dataclass(frozen=True)
class FrameAxis:
    """What the frames differ in.

    Attributes:
        places: of each frame on that axis, in `units`.
        comparable: whether a change in brightness from frame to frame is what the reader looks for.
    """

    noun: str
    quantity: str
    units: str
    places: Sequence[float]
    comparable: bool

    @classmethod
    def of(cls, record: Mapping[str, Any], result: Reconstruction) -> "FrameAxis":
        count = len(image_frames(result))
        if record["scan"]["kind"] == "ct":
            known = record.get("energies_kev")
            return cls("Energy", "Energy", "keV" if known else "", known or range(count), False)
        for keyword, quantity in _CONTRASTS.items():
            if isinstance(times := result.acquisition.get(keyword), list) and len(set(times)) == count:
                return cls("Frame", quantity, "ms", times, False)
        starts = result.diagnostics.get("frame_starts_s") if result.times() is None else record["frame_times_s"]
        if starts is None:
            return cls("Frame", "Frame", "", range(count), False)
        return cls(
            "Frame", "Time", "s", starts, not any(isinstance(result.acquisition.get(key), list) for key in _CONTRASTS)
        )

    def name_of(self, frame: int) -> str:
        """Such as `3, at 70 keV`."""
        if not self.units:
            return f"{frame}"
        at = "at" if self.units != "ms" else f"{self.quantity.lower()}"
        return f"{frame}, {at} {number(self.places[frame])} {self.units}"


def sample_of(volume: np.ndarray, count: int = _SAMPLED_VALUES) -> np.ndarray:
    if volume.size <= count:
        return volume.ravel()
    return volume[np.unravel_index(np.random.default_rng(0).integers(volume.size, size=count), volume.shape)]


def window_of(volume: np.ndarray, units: str) -> tuple[float, float]:
    """The values that are shown as black and as white."""
    if units == "HU":
        return SOFT_TISSUE
    return 0.0, max(float(np.quantile(sample_of(volume), _WHITE)), 0) or max(float(volume.max()), 0) or 1.0
