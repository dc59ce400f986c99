"""What a scan must carry for its scatter to be estimated, and what comes of that."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from hybrid_recon.core.figures import Figure
from hybrid_recon.operators.blur import FWHM_PER_SIGMA
from hybrid_recon.pet.calibration.attenuation import WATER_PER_MM

ELECTRON_KEV = 511.0
THINNEST_PER_MM = 0.05 * WATER_PER_MM  # Below this is the noise of a CT's air.


@dataclass(frozen=True)
class EnergyWindow:
    """The defaults are usual for LSO. `resolution` is the FWHM at 511 keV, as a share of that."""

    low_kev: float = 425.0
    high_kev: float = 650.0
    resolution: float = 0.13

    def accepted(self, kev: np.ndarray) -> np.ndarray:
        """The share of the photons of each energy that are counted."""
        sigma = self.resolution * np.sqrt(ELECTRON_KEV * kev) / FWHM_PER_SIGMA
        return ndtr((self.high_kev - kev) / sigma) - ndtr((self.low_kev - kev) / sigma)


@dataclass(frozen=True)
class ScatterModel:
    """The body on a coarse grid, centred on the scanner and along its axes.

    Attributes:
        per_mm, voxel_mm: the attenuation (z, y, x), and its voxels' size along x, y and z.
        margin: the slices at each end that lie beyond the scanner.
        factors: the attenuation (view, row, column) that the scan's efficiency includes.
        randoms_known: if not, the tails are also searched for a flat level.
    """

    per_mm: np.ndarray
    voxel_mm: tuple[float, float, float]
    margin: int
    factors: Tensor
    window: EnergyWindow
    randoms_known: bool


@dataclass(frozen=True)
class ScatterFit:
    """How the estimate came out.

    Attributes:
        fraction: of the prompts less the randoms.
        scale: the factor that fitted single scatter to the tails.
    """

    fraction: float
    scale: float
    figure: Figure
    warnings: list[str]
