"""What an image may lack without the data speaking against it.

FBP blurs by up to about a voxel, and FDK is not exact off the source's plane. On a coarse grid or in a wide cone either
leaves more unexplained than the fidelity check tolerates, though the geometry and the image are as they should be.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.operators import XrayGeometry

# Deviations in voxels: of interpolating twice, of a Hann window, and of both.
_INTERPOLATION_BLUR, _WINDOW_BLUR, _WHOLE_BLUR = 0.6, 0.7, 1.0
_WIDEST_BLUR = 16  # in the detector's pixels


def excuses(
    sinogram: Tensor, geometry: XrayGeometry, project: Callable[[Tensor], Tensor], fbp: Callable[[Tensor], Tensor]
) -> Iterator[Tensor]:
    """Misfits (view, row, column) that a sound FBP may have, the cheapest first."""
    yield _lost_detail(sinogram, geometry, _WHOLE_BLUR, _INTERPOLATION_BLUR)
    yield _lost_detail(sinogram, geometry, _INTERPOLATION_BLUR, _INTERPOLATION_BLUR)
    if geometry.beam == "cone" and not geometry.is_helical:
        # What a second pass of FDK would explain is its own shortfall. A wrong geometry's misfit stays.
        yield (shortfall := project(fbp(sinogram - project(fbp(sinogram)))))
        yield shortfall + _lost_detail(sinogram, geometry, _WINDOW_BLUR, 0)


def _lost_detail(sinogram: Tensor, geometry: XrayGeometry, across: float, along_z: float) -> Tensor:
    """What a blur of those deviations in voxels takes from it."""
    dx, dy, dz = np.multiply(geometry.voxel_mm, geometry.magnification)
    rows = along_z * max(dz / geometry.row_mm, 1) if geometry.beam == "cone" else 0
    columns = across * max(min(dx, dy) / geometry.column_mm, 1)
    soft = ndimage.gaussian_filter(sinogram.cpu().numpy(), np.minimum((0, rows, columns), _WIDEST_BLUR), mode="nearest")
    return sinogram - torch.from_numpy(soft).to(sinogram.device)
