"""The off-resonance that a description names."""

from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.placed_images import read_placed
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.trajectory.conversions import of_echo_trains
from hybrid_recon.mri.trajectory.scan import TrajectoryScan


def with_field_map(scan: Scan, name: str | None, folder: Path, echo_spacing_ms: float | None = None) -> Scan:
    """The map is in Hz: an image that lies anywhere, or a bare array on the scan's grid."""
    if name is None:
        return scan
    if isinstance(scan, CartesianScan):
        if not echo_spacing_ms:
            raise InputError(
                "has a field map, so it needs `echo_spacing_ms`, the time from one line of its matrix to the next"
            )
        scan = of_echo_trains(scan, echo_spacing_ms / 1000)
    if not isinstance(scan, TrajectoryScan):
        raise InputError("has a field map, which needs the kind mri_trajectory, or mri for EPI")
    path, key = locate(name, folder)
    volume, affine = read_placed(path, key, scan.grid)
    places = (
        np.linalg.solve(affine, scan.grid.affine)[:3]
        @ np.r_[np.indices(scan.grid.shape).reshape(3, -1), np.ones((1, np.prod(scan.grid.shape)))]
    )
    if np.mean(((places.T > -1) & (volume.shape[::-1] > places.T)).all(1)) < 0.5:
        raise InputError(
            "covers under half of the scan's image; check its header, or give a bare array (z, y, x)", path
        )
    field = ndimage.map_coordinates(volume.T, places, order=1, mode="nearest").reshape(scan.grid.shape).T
    return scan.with_field(torch.from_numpy(field.copy()))
