"""What each PET format is read into."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.core.accounts import Account
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.dead_time import Singles
from hybrid_recon.pet.calibration.decay import Tracer


class Plane(NamedTuple):
    """A row of a file: its segment's ring differences, and its middle in half rings from the scanner's centre."""

    low: int
    high: int
    place: int


def planes_of(segments: tuple[tuple[int, int], ...], sizes: list[int]) -> list[Plane]:
    """A segment with fewer planes than its rings make is centred, as in STIR."""
    return [
        Plane(low, high, (2 * row - count + 1) // (1 if low == high else 2))
        for (low, high), count in zip(segments, sizes, strict=True)
        for row in range(count)
    ]


@dataclass
class PetCounts:
    """A sinogram and what its file says of it. Arrays are, or broadcast to, (tof, view, row, column).

    Attributes:
        scanner: as yet with a placeholder for its image, whose slices are the rows of a parallel beam.
        normalization, background: what the file itself implies, the latter of randoms; a description's take their
            place.
        patient_axes: the sign in LPS of the scanner's x, y and z.
        bed_mm: the bed's horizontal position, which falls as the bed goes in.
        to_patient: 4 × 4, from the scanner's centre and axes to LPS; it takes the place of `patient_axes`.
        start_s: after the tracer's time zero.
        energy: what the file gives of the fields of an `EnergyWindow`.
        header: if it has one, for its companions to be compared with.
        planes, rows: the file's own rows, and the row of `counts` that each went to; None if they are the same.
        crystals, block: in a ring of an interleaved sinogram, and in a block along the axis and across it; or 0.
        normalized: whether `normalization` already has the gaps and the number of ring pairs.
        sensitivity: the file's own calibration, in counts for each mm and each positron in a mL.
        alive: the share of the time that the detectors were not dead, where `normalization` leaves that out.
        read_spans: reads the events between some starts and stops, (span, 2) in seconds from the first event.
        spans: the times that such a part does cover.
        triggers: the times of those that the file has, by kind, from the first event.
        singles: the detectors' own count rates.
        accounts: of the events and time blocks that the counts were made of.
    """

    counts: np.ndarray
    scanner: PetGeometry
    normalization: np.ndarray = field(default_factory=lambda: np.ones((1, 1, 1, 1)))
    background: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 1, 1)))
    patient_axes: tuple[int, int, int] | None = (1, 1, 1)
    duration_s: float | None = None
    bed_mm: float | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    to_patient: np.ndarray | None = None
    tracer: Tracer = field(default_factory=Tracer)
    start_s: float = 0.0
    energy: dict[str, float] = field(default_factory=dict)
    header: Interfile | None = None
    planes: list[Plane] | None = None
    rows: np.ndarray | None = None
    crystals: int = 0
    block: tuple[int, int] = (0, 0)
    normalized: bool = False
    sensitivity: float | None = None
    alive: float = 1.0
    read_spans: Callable[[np.ndarray], "PetCounts"] | None = None
    spans: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    triggers: dict[str, np.ndarray] = field(default_factory=dict)
    singles: Singles | None = None
    accounts: tuple[Account, ...] = ()

    def spread(self, array: np.ndarray) -> np.ndarray:
        """An array with the file's rows, on those of `scanner`. The rows that the file lacks are zero."""
        if self.rows is None or array.shape[2] != len(self.rows):
            return array
        whole = np.zeros((*array.shape[:2], sum(self.scanner.segment_rows), array.shape[3]), np.float32)
        whole[:, :, self.rows] = array
        return whole
