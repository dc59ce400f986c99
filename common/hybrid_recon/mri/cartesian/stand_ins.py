"""What a frame is calibrated from when it has too few central lines of its own."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from hybrid_recon.mri.calibration.espirit import MIN_CALIBRATION_LINES, calibration_lines
from hybrid_recon.mri.cartesian.problem import Plane


class StandIns:
    """The last frame before it that has enough, such as its first echo; or else the average over all frames.

    Args:
        kspace, mask: (frame, z, coil, ky, kx) and (frame, z, ky, kx).
        split: takes one frame of both to its planes.
        transformed_axis: of (z, ky, kx), the one that a 3D scan is split along.
    """

    def __init__(
        self, kspace: Tensor, mask: Tensor, split: Callable[[Tensor, Tensor], list[Plane]], transformed_axis: int | None
    ) -> None:
        self._kspace, self._mask, self._split, self._axis = kspace, mask, split, transformed_axis
        self._calibrated: dict[int, list[int]] = {}
        self._planes: dict[int | None, list[Plane]] = {}

    def __call__(self, frame: int, depth: int) -> Plane:
        frames = self._calibrated_frames(depth if self._axis is None else 0)
        donor = max((each for each in frames if each < frame), default=next(iter(frames), None))
        if donor not in self._planes:
            # The planes of a 3D frame are a copy of it, so only the latest are kept.
            self._planes = {None: self._planes[None]} if None in self._planes else {}
            self._planes[donor] = (
                self._average() if donor is None else self._split(self._kspace[donor], self._mask[donor])
            )
        return self._planes[donor][depth]

    def _calibrated_frames(self, depth: int) -> list[int]:
        if depth not in self._calibrated:
            masks = self._mask[:, depth] if self._axis is None else self._mask.any(1 + self._axis)
            lines = map(calibration_lines, masks)
            self._calibrated[depth] = [frame for frame, count in enumerate(lines) if count >= MIN_CALIBRATION_LINES]
        return self._calibrated[depth]

    def _average(self) -> list[Plane]:
        """Interleaved frames together cover the centre that each alone does not."""
        counts = self._mask.sum(0)
        planes = self._split(self._kspace.sum(0) / counts.clamp_min(1)[:, None], counts > 0)
        return [replace(plane, averages=float(counts[counts > 0].float().mean())) for plane in planes]
