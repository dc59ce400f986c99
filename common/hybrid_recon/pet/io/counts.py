"""What each PET format is read into."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybrid_recon.operators import PetGeometry


@dataclass
class PetCounts:
    """A sinogram and what its file says of it. Arrays are, or broadcast to, (tof, view, row, column).

    Attributes:
        scanner: as yet with a placeholder for its image, whose slices are the rows of a parallel beam.
        normalization, background: what the file itself implies; a description's take their place.
        patient_axes: the sign in LPS of the scanner's x, y and z.
        injected_bq: decayed to the start of the scan.
        read_first: reads only so many seconds.
    """

    counts: np.ndarray
    scanner: PetGeometry
    normalization: np.ndarray = field(default_factory=lambda: np.ones((1, 1, 1, 1)))
    background: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 1, 1)))
    patient_axes: tuple[int, int, int] | None = (1, 1, 1)
    duration_s: float | None = None
    injected_bq: float | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    read_first: Callable[[float], "PetCounts"] | None = None
