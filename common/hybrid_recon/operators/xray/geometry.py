"""Where the rays of a CT scan run. Lengths are in mm, in patient LPS, with the image centred on the origin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hybrid_recon.errors import SettingError
from hybrid_recon.operators.xray.weights import angular_spacing
from hybrid_recon.settings import as_count, choose


def centred_positions(count: int, size: float) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * size


@dataclass(frozen=True, kw_only=True, eq=False)
class XrayGeometry:
    """A scanner and the image grid that it looks at.

    At angle a the source is at R (sin a, −cos a), parallel rays run along (−sin a, cos a), columns rise along
    (cos a, sin a) and rows along z.

    Attributes:
        beam: for `parallel` and `fan`, each detector row sees one slice.
        angles_deg: one for each view, in any order.
        image_shape, voxel_mm: in x, y, z order.
        columns, column_mm, column_offset_mm: column j lies at (j − (n − 1) / 2) · column_mm + column_offset_mm. On an
            `arc` detector, which is centred on the source, that is a length along the arc.
        rows, row_mm, row_offset_mm: the same along z, from the source's height. Only a cone beam has them.
        source_z_mm: the source's height in each view of a cone beam; see `helical`.
        source_scale: for each view, a factor on both distances of a source with a flat detector. With the angle and
            the height it puts the source anywhere, and any flat detector can be resampled to the one that faces it.
    """

    beam: Literal["parallel", "fan", "cone"]
    angles_deg: np.ndarray
    image_shape: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    columns: int
    column_mm: float
    column_offset_mm: float = 0.0
    rows: int = 1
    row_mm: float = 1.0
    row_offset_mm: float = 0.0
    source_to_center_mm: float = 0.0
    source_to_detector_mm: float = 0.0
    detector: Literal["flat", "arc"] = "flat"
    source_z_mm: np.ndarray | None = None
    source_scale: np.ndarray | None = None

    def __post_init__(self) -> None:
        choose("beam", self.beam, dict.fromkeys(("parallel", "fan", "cone")))
        choose("detector", self.detector, dict.fromkeys(("flat", "arc")))
        for name in ("angles_deg", "source_z_mm", "source_scale"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, values := np.array(getattr(self, name), float))
                if values.shape != (np.size(self.angles_deg),) or not values.size or not np.isfinite(values).all():
                    raise SettingError(f"{name} must hold one finite number for each view")
        if len(self.image_shape) != 3 or len(self.voxel_mm) != 3:
            raise SettingError("image_shape and voxel_mm must each have three values: x, y and z")
        for name in ("image_shape", "columns", "rows"):
            for count in np.ravel(getattr(self, name)).tolist():
                as_count(name, count)
        distances = () if self.beam == "parallel" else ("source_to_center_mm", "source_to_detector_mm")
        for name in ("voxel_mm", "column_mm", "row_mm", *distances):
            if not all(0 < length < np.inf for length in np.ravel(getattr(self, name))):
                raise SettingError(f"{name} must be above 0 for a {self.beam} beam, not {getattr(self, name)}")
        if not np.isfinite([self.column_offset_mm, self.row_offset_mm]).all():
            raise SettingError("the detector's offsets must be finite")
        if self.beam != "cone" and self.source_z_mm is not None:
            raise SettingError("a helical scan needs a cone beam, which may have a single row")
        if self.source_scale is not None and (self.beam == "parallel" or self.detector == "arc"):
            raise SettingError("source_scale needs a source, and a flat detector")
        if self.beam != "parallel":
            corner = np.hypot(*((np.array(self.image_shape[:2]) + 2) * self.voxel_mm[:2])) / 2
            if corner >= self.source_distances.min():
                raise SettingError(f"the image's corners, {corner:.4g} mm from the axis, reach the source's circle")
            if np.abs(self.fan_angles).max() >= np.pi / 2:
                raise SettingError("the arc detector reaches behind the source; check column_mm")

    @property
    def sinogram_shape(self) -> tuple[int, int, int]:
        """(view, row, column)."""
        return len(self.angles_deg), self.rows if self.beam == "cone" else self.image_shape[2], self.columns

    @property
    def magnification(self) -> float:
        """How much larger than at the axis a length is on the detector."""
        return 1.0 if self.beam == "parallel" else self.source_to_detector_mm / self.source_to_center_mm

    @property
    def source_distances(self) -> np.ndarray:
        """From the axis, in each view."""
        return np.ones_like(self.angles_deg) * self.source_to_center_mm * self._scales[:, 0]

    @property
    def _scales(self) -> np.ndarray:
        """(view or 1, 1)."""
        return np.ones((1, 1)) if self.source_scale is None else self.source_scale[:, None]

    @property
    def column_positions(self) -> np.ndarray:
        return centred_positions(self.columns, self.column_mm) + self.column_offset_mm

    @property
    def row_positions(self) -> np.ndarray:
        return centred_positions(self.rows, self.row_mm) + self.row_offset_mm

    @property
    def heights(self) -> np.ndarray:
        """The source's z in each view."""
        return np.zeros_like(self.angles_deg) if self.source_z_mm is None else self.source_z_mm

    @property
    def is_helical(self) -> bool:
        """Whether the source travels along z, and does not only wobble."""
        travel = np.ptp(self.heights) if self.source_scale is None else 0
        ends = self.heights[[self.angles_deg.argmin(), self.angles_deg.argmax()]]
        return bool(travel > 0 and (np.ptp(ends) > 0.9 * travel or travel > self.rows * self.row_mm / 4))

    @property
    def fan_angles(self) -> np.ndarray:
        """Each column's angle from the central ray, in radians."""
        if self.beam == "parallel":
            return np.zeros(self.columns)
        ratio = self.column_positions / self.source_to_detector_mm
        return ratio if self.detector == "arc" else np.arctan(ratio)

    @property
    def view_fan_angles(self) -> np.ndarray:
        """The same with any `source_scale`, (view or 1, column)."""
        if self.source_scale is None:
            return self.fan_angles[None]
        return np.arctan(self.column_positions / (self.source_to_detector_mm * self._scales))

    @property
    def view_column_distances(self) -> np.ndarray:
        """`column_distances` with any `source_scale`, (view or 1, column)."""
        if self.source_scale is None:
            return self.column_distances[None]
        return np.hypot(self.column_positions, self.source_to_detector_mm * self._scales)

    @property
    def axis_distances(self) -> np.ndarray:
        """How far from the axis each column's ray passes, with the sign of the column's position."""
        return self.column_positions if self.beam == "parallel" else self.source_to_center_mm * np.sin(self.fan_angles)

    @property
    def column_distances(self) -> np.ndarray:
        """From the source to each column, within the axial plane."""
        return self.source_to_detector_mm / (
            np.ones(self.columns) if self.detector == "arc" else np.cos(self.fan_angles)
        )

    @property
    def cone_cosines(self) -> np.ndarray:
        """The cosine of each ray's angle to the axial plane, as (row, column); one row of ones without a cone.

        With a `source_scale` it is (view, row, column).
        """
        if self.beam != "cone":
            return np.ones((1, self.columns))
        distances = self.column_distances if self.source_scale is None else self.view_column_distances[:, None]
        return 1 / np.hypot(1, self.row_positions[:, None] / distances)

    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """A point of each ray, the source if there is one, and its unit direction in the plane: (xy, view, column)."""
        angle = np.radians(self.angles_deg)[:, None]
        heading = angle - self.view_fan_angles
        if self.beam == "parallel":
            points = np.stack([np.cos(angle), np.sin(angle)]) * self.column_positions
        else:
            points = np.stack([np.sin(angle), -np.cos(angle)]) * np.outer(self.source_distances, np.ones(self.columns))
        return points, np.stack([-np.sin(heading), np.cos(heading)])

    @property
    def sparsity(self) -> float:
        """A full scan has a view for each degree at 256 pixels: 180 parallel ones, or 360 from a source."""
        turns = max(np.ptp(self.angles_deg) / 360, 1) if self.is_helical else 1
        full = (180 if self.beam == "parallel" else 360) * max(self.image_shape[:2]) / 256
        return float(full * turns / len(self.angles_deg))

    @property
    def missing_deg(self) -> float:
        """By how much the views fall short of a half-turn plus the fan; 0 if that is only a step or a few degrees."""
        span = np.degrees(angular_spacing(np.radians(self.angles_deg), 2 * np.pi)[2])
        missing = 180 + np.degrees(np.ptp(self.fan_angles)) - span
        return float(missing) if missing > max(5, span / len(self.angles_deg)) else 0.0

    def helical(self, feed_mm_per_turn: float) -> XrayGeometry:
        """With the source rising by `feed_mm_per_turn` for each 360° of angle, and at z = 0 halfway."""
        middle = (self.angles_deg.min() + self.angles_deg.max()) / 2
        return replace(self, source_z_mm=feed_mm_per_turn * (self.angles_deg - middle) / 360)

    def subset(self, views: slice | Sequence[int] | np.ndarray) -> XrayGeometry:
        """Only those views, each where it was."""
        heights = None if self.source_z_mm is None else self.source_z_mm[views]
        scales = None if self.source_scale is None else self.source_scale[views]
        return replace(self, angles_deg=self.angles_deg[views], source_z_mm=heights, source_scale=scales)
