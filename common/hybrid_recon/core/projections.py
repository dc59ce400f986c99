"""What CT and radial MRI scans have in common."""

from __future__ import annotations

from abc import abstractmethod
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError

_GOLDEN_STEPS = np.pi * np.array([0.381966, 0.618034, 0.763932, 1.236068])


class ProjectionScan(Scan):
    """A scan whose slices are each seen from a number of angles.

    Attributes:
        units: those of `to_output`.
    """

    units = ""
    _slicewise: ClassVar[str]  # its splitter, as text, since that module imports the scan's

    def by_slices(self, **settings: Any) -> Any:
        """The splitter whose problems are its slices."""
        return resolve_name(self._slicewise)(**settings)

    @property
    @abstractmethod
    def sparsity(self) -> float:
        """The views of a full scan over those of this one."""

    @abstractmethod
    def every(self, step: int) -> ProjectionScan:
        """The scan with only every `step`-th view, in the order of acquisition."""

    def to_output(self, image: Tensor, difference: bool = False) -> Tensor:
        """An image, or a `difference` of two, in the units of the output."""
        return image


def refuse_radians(angles_deg: np.ndarray) -> None:
    """No scan turns through so little, or by such steps, in degrees."""
    if not np.isfinite(angles_deg).all():
        raise InputError("angles_deg holds NaN or infinite values")
    span = np.ptp(angles_deg)
    if not span:
        raise InputError("has all of its views at one angle; check angles_deg, and the order of the axes")
    step = np.median(np.abs(np.diff(angles_deg)))
    if span < 13 or (span < 170 and np.isclose(step, _GOLDEN_STEPS, rtol=1e-3).any()):
        raise InputError(
            f"its angles run from {angles_deg.min():.4g} to {angles_deg.max():.4g}, which looks like radians; "
            "angles_deg must be in degrees"
        )
