"""How even the bulk of an object comes out. Of a round one, that is all that shows hardening or scatter."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from hybrid_recon.ct.grid import with_grid
from hybrid_recon.operators import Fbp, XrayGeometry

_SIDE, _MOST_VIEWS, _RIM, _FEWEST_PIXELS, _SHELLS = 64, 120, 3, 60, 10


class Bulk:
    """The inside of the dense part of one plane, on a coarse grid, from a sinogram (view, column) like `sinogram`."""

    def __init__(self, sinogram: np.ndarray, plane: XrayGeometry) -> None:
        self._views = slice(None, None, -(-len(sinogram) // _MOST_VIEWS))
        grid = with_grid(plane.subset(self._views), 1, (_SIDE, _SIDE), None)
        pitch = plane.column_mm / plane.magnification
        shadow = sinogram.max(0) > 0.1 * sinogram.max()
        size = min(2.2 * np.abs(plane.axis_distances[shadow]).max(initial=4 * pitch) / _SIDE, grid.voxel_mm[0])
        self._fbp = Fbp(replace(grid, voxel_mm=(size, size, 1.0)), "hann", min(1.5 * pitch / size, 1))
        image = self._image(sinogram)
        dense = image > np.median(image[image >= np.quantile(image, 0.98) / 3]) / 2 if image.max() > 0 else image > 0
        self._depths = ndimage.distance_transform_edt(dense)
        self._inside = self._depths > max(_RIM, 2.5 * pitch / size)
        self.found = np.count_nonzero(self._inside) >= _FEWEST_PIXELS

    def values(self, sinogram: np.ndarray) -> np.ndarray:
        """Its attenuation in 1/mm at each pixel of the bulk."""
        return self._image(sinogram)[self._inside]

    def profile(self, values: np.ndarray) -> np.ndarray:
        """The median of those `values` in each shell from the rim inward, as a share of the first."""
        order = np.argsort(self._depths[self._inside], kind="stable")
        medians = np.array([np.median(shell) for shell in np.array_split(values[order], _SHELLS)])
        return medians / max(medians[0], 1e-30)

    def _image(self, sinogram: np.ndarray) -> np.ndarray:
        return self._fbp(torch.from_numpy(sinogram[self._views, None].astype(np.float32)))[0].numpy().astype(float)


def unevenness(values: np.ndarray) -> float:
    """Their usual distance from their median, as a share of it. A few inserts hardly change it."""
    distances = np.sort(np.abs(values / max(float(np.median(values)), 1e-30) - 1))
    return float(np.sqrt(np.square(distances[: -(-len(values) * 4 // 5)]).mean()))
