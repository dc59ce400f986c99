"""Where the lines of response of a PET scan run. Lengths are in mm, with the image centred on the scanner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from hybrid_recon.errors import SettingError
from hybrid_recon.operators.xray.geometry import XrayGeometry, centred_positions
from hybrid_recon.settings import as_count, as_number, choose

MM_PER_PS = 0.299792458 / 2  # A delay between the two photons moves their origin by half of light's path.

Segments = tuple[tuple[int, int], ...]


def span_segments(span: int, max_ring_difference: int) -> Segments:
    """The ring differences of each segment, in the order 0, −1, +1, −2 and so on. An even span is GE's."""
    most = as_count("max_ring_difference", max_ring_difference, 0)
    inner = min(as_count("span", span) // 2, most)
    segments = [(-inner, inner)]
    for low in range(inner + 1, most + 1, span):
        high = min(low + span - 1, most)
        segments += [(-high, -low), (low, high)]
    return tuple(segments)


class Lines(NamedTuple):
    """The lines of response, seen along the axis. Each field broadcasts to (view, column).

    Attributes:
        angle, distance: in radians, and from the axis with its sign.
        middle, half_length: of the stretch between the two crystals, measured from the point nearest to the axis.
    """

    angle: np.ndarray
    distance: np.ndarray
    middle: np.ndarray
    half_length: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class PetGeometry:
    """A scanner and the image grid that it looks at.

    At angle a, lines run along (−sin a, cos a) and columns rise along (cos a, sin a). Along a line, the TOF bins rise,
    and so does z if the ring difference is positive.

    Attributes:
        beam: `parallel` has one row for each slice. `cylinder` has the planes of each of `segments` in turn.
        image_shape, voxel_mm: in x, y, z order.
        columns, column_mm, column_offset_mm: column j lies at u = (j − (n − 1) / 2) · column_mm + column_offset_mm.
        arc_corrected: whether a line passes the axis at u. Otherwise it does at radius_mm · sin(u / radius_mm).
        radius_mm, rings, ring_mm: of the cylinder, out to where photons are absorbed.
        segments: the least and greatest ring difference of each; see `span_segments`. One with a single difference has
            its planes a ring apart, and any other half a ring.
        tof_bins, tof_bin_ps, tof_fwhm_ps: the bins are centred on the middle of a line; the outer two take the tails.
        line_ends: complex (2, view, column), x + iy of each line's first and second crystal, for flat blocks. The
            angles, columns and radius are then those of the nearest cylinder.
    """

    beam: Literal["parallel", "cylinder"]
    angles_deg: np.ndarray
    image_shape: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    columns: int
    column_mm: float
    column_offset_mm: float = 0.0
    arc_corrected: bool = True
    radius_mm: float = 0.0
    rings: int = 1
    ring_mm: float = 0.0
    segments: Segments = ((0, 0),)
    tof_bins: int = 1
    tof_bin_ps: float = 0.0
    tof_fwhm_ps: float = 0.0
    line_ends: np.ndarray | None = None

    def __post_init__(self) -> None:
        choose("beam", self.beam, dict.fromkeys(("parallel", "cylinder")))
        object.__setattr__(self, "angles_deg", self.direct_planes().angles_deg)
        if as_count("tof_bins", self.tof_bins) > 1:
            as_number("tof_bin_ps", self.tof_bin_ps, 1, 1e4)
            as_number("tof_fwhm_ps", self.tof_fwhm_ps, 10, 1e4)
        if self.beam == "cylinder":
            as_number("ring_mm", self.ring_mm, 1e-3)
            reach = np.abs(centred_positions(self.columns, self.column_mm) + self.column_offset_mm).max()
            if reach >= as_number("radius_mm", self.radius_mm, 1e-3) * (1 if self.arc_corrected else np.pi / 2):
                raise SettingError(f"the columns reach beyond the cylinder's radius of {self.radius_mm:g} mm")
            most = as_count("rings", self.rings) - 1
            if not self.segments or not all(-most <= low <= high <= most for low, high in self.segments):
                raise SettingError(f"with {self.rings} rings, ring differences must lie between {-most} and {most}")
        elif not self.arc_corrected:
            raise SettingError("a parallel beam is always arc-corrected")
        if (ends := self.line_ends) is not None:
            fits = self.beam == "cylinder" and ends.shape == (2, len(self.angles_deg), self.columns)
            if not (fits and np.isfinite(ends).all() and (ends[0] != ends[1]).all()):
                raise SettingError("each line of a cylinder's views and columns needs two ends that differ")

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """([tof,] view, row, column); the first is there only with several bins."""
        lines = len(self.angles_deg), sum(self.segment_rows), self.columns
        return (self.tof_bins, *lines) if self.tof_bins > 1 else lines

    @property
    def segment_rows(self) -> list[int]:
        if self.beam == "parallel":
            return [self.image_shape[2]]
        return [
            self.rings - abs(low) if low == high else 2 * (self.rings - max(low, -high, 0)) - 1
            for low, high in self.segments
        ]

    @property
    def axis_distances(self) -> np.ndarray:
        """How far from the axis each column's lines pass, with their sign."""
        u = centred_positions(self.columns, self.column_mm) + self.column_offset_mm
        return u if self.arc_corrected else self.radius_mm * np.sin(u / self.radius_mm)

    @property
    def field_radius_mm(self) -> float:
        return float(np.abs(self.axis_distances).max()) + self.column_mm / 2

    def lines(self) -> Lines:
        if self.line_ends is None:
            distance = self.axis_distances[None]
            half = np.sqrt(self.radius_mm**2 - distance**2) if self.beam == "cylinder" else np.full_like(distance, 1e9)
            return Lines(np.radians(self.angles_deg)[:, None], distance, np.zeros((1, 1)), half)
        first, second = self.line_ends
        angle = np.angle((second - first) / 1j)
        centre = (first + second) / 2 * np.exp(-1j * angle)
        return Lines(angle, centre.real, centre.imag, abs(second - first) / 2)

    def row_ends_mm(self) -> np.ndarray:
        """(2, row): z at the first and the second end of each row's lines."""
        if self.beam == "parallel":
            return np.tile(centred_positions(self.image_shape[2], self.voxel_mm[2]), (2, 1))
        ends = [
            centred_positions(count, 1 if low == high else 0.5) + np.array([[-1], [1]]) * (low + high) / 4
            for (low, high), count in zip(self.segments, self.segment_rows, strict=True)
        ]
        return np.concatenate(ends, 1) * self.ring_mm

    def ring_pair_rows(self) -> np.ndarray:
        """(first ring, second ring): the row that holds that pair's lines, or −1."""
        first, second = np.indices((self.rings, self.rings))
        rows, start = np.full(first.shape, -1), 0
        for (low, high), count in zip(self.segments, self.segment_rows, strict=True):
            plane = (first + second - max(low, -high, 0)) // (2 if low == high else 1)
            rows = np.where((low <= second - first) & (second - first <= high), start + plane, rows)
            start += count
        return rows

    def direct_planes(self) -> XrayGeometry:
        """Parallel rays through each slice, at these angles and columns."""
        return XrayGeometry(
            beam="parallel",
            angles_deg=self.angles_deg,
            image_shape=self.image_shape,
            voxel_mm=self.voxel_mm,
            columns=self.columns,
            column_mm=self.column_mm,
            column_offset_mm=self.column_offset_mm,
        )

    def without_tof(self) -> PetGeometry:
        return replace(self, tof_bins=1)

    def subset(self, views: slice | Sequence[int] | np.ndarray) -> PetGeometry:
        ends = None if self.line_ends is None else self.line_ends[:, views]
        return replace(self, angles_deg=self.angles_deg[views], line_ends=ends)
