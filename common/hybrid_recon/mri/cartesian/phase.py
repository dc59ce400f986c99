"""The phase of a Cartesian scan's images."""

import torch
from torch import Tensor

from hybrid_recon.mri.calibration.espirit import (
    MIN_CALIBRATION_LINES,
    calibration_lines,
    calibration_region,
    low_resolution_images,
)
from hybrid_recon.mri.calibration.phase import combined_phase, reference_coil, referred_to
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.operators import ifftc
from hybrid_recon.operators.fourier import centre_slice

_CENTRAL_LINES = 32  # resolve any coil's sensitivity, and leave most of the noise out


class PlanePhases:
    """Combines the coils of every frame with the same maps: the given ones, or else those that all frames show."""

    def __init__(self, scan: CartesianScan) -> None:
        ky, kx = (centre_slice(size, min(size, _CENTRAL_LINES)) for size in scan.kspace.shape[3:])
        centre = scan.kspace[..., ky, kx].movedim(2, 0)
        self._coil = reference_coil(centre if centre.any() else scan.kspace.movedim(2, 0))
        self._maps: dict[int, Tensor] = {}
        for plane in scan.planes() if len(scan.kspace) > 1 else ():
            self._add_to_maps(plane)

    def _add_to_maps(self, plane: Plane) -> None:
        """At each pixel a frame counts by its brightness, since a tissue may be at its null in any of them."""
        source = plane.reference or plane
        if (
            plane.sensitivities is None
            and source.kspace.any()
            and calibration_lines(source.mask) >= MIN_CALIBRATION_LINES
        ):
            images = referred_to(self._coil, low_resolution_images(source.kspace, calibration_region(source.mask)))
            self._maps[plane.depth] = self._maps.get(plane.depth, 0) + (images.mT if plane.transposed else images)

    def __call__(self, plane: Plane, kspace: Tensor) -> Tensor:
        """(row, column) in radians, of the plane's completed k-space (coil, row, column)."""
        if not kspace.any():
            return torch.zeros(plane.mask.shape)
        upright = kspace.mT if plane.transposed else kspace
        if plane.sensitivities is not None:
            maps = plane.sensitivities.mT if plane.transposed else plane.sensitivities
        elif plane.depth in self._maps:
            maps = self._maps[plane.depth]
        else:
            rows, columns = (centre_slice(size, min(size, _CENTRAL_LINES)) for size in upright.shape[1:])
            maps = self._maps[plane.depth] = referred_to(self._coil, low_resolution_images(upright, (rows, columns)))
        phase = combined_phase(maps, ifftc(upright.roll([-shift for shift in plane.shifts], (1, 2))))
        return phase.mT if plane.transposed else phase
