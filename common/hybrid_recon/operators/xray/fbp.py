"""Filtered back-projection: FBP for parallel and fan beams, and FDK for a circular cone beam."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon.errors import SettingError
from hybrid_recon.operators._cpu import by_parts, follow_torch_threads
from hybrid_recon.operators._lanes import WINDOW
from hybrid_recon.operators._placement import Twin, few_views
from hybrid_recon.operators._resampling import EIGHT
from hybrid_recon.operators.linear import LinearOperator, Resident
from hybrid_recon.operators.xray import _kernels
from hybrid_recon.operators.xray._walking import WalkOperator
from hybrid_recon.operators.xray.geometry import XrayGeometry
from hybrid_recon.operators.xray.helical import helical_fbp
from hybrid_recon.operators.xray.ramp import RampFilter
from hybrid_recon.operators.xray.walks import PixelWalk, pixel_walk
from hybrid_recon.operators.xray.weights import ray_weights


def fbp(sinogram: Tensor, geometry: XrayGeometry, window: str = "ram-lak", cutoff: float = 1.0) -> Tensor:
    """Line integrals (view, row, column) -> attenuation in 1/mm, (z, y, x), for any geometry. See `Fbp`."""
    if geometry.is_helical:
        return helical_fbp(sinogram, geometry, window, cutoff)
    return Fbp(geometry, window, cutoff)(sinogram)


class _Backprojector(WalkOperator):
    """Interpolates at each voxel, and weighs by the inverse square of its distance from the source."""

    _walk: PixelWalk
    _work = "back-projection of FBP"

    def __init__(self, geometry: XrayGeometry) -> None:
        views, _, columns = shape = geometry.sinogram_shape
        walk, cone = pixel_walk(geometry), geometry.beam == "cone"
        super().__init__(shape, geometry.image_shape[::-1], walk, views, columns, (1, 0), cone)
        self._run_length = min(int(13.9 / walk.largest_stride()) + 1, WINDOW) if cone else 0
        self._geometry, self._by_lines = geometry, not walk.arc and geometry.image_shape[0] > 1

    def _sample(self) -> "_Backprojector":
        return _Backprojector(self._geometry.subset(few_views(self.domain_shape[0])))

    def _variant(self) -> tuple[bool, bool]:
        return self._cone, self._walk.arc

    def _twin(self, device: torch.device) -> Twin:
        from hybrid_recon.operators.gpu.voxels import Voxels, VoxelTable

        walk, geometry = self._walk, self._geometry
        unit = geometry.column_mm if geometry.beam == "parallel" else geometry.source_to_center_mm
        (cos, sin, _, divergence), (dx, dy, dz) = walk.views.astype(float), np.divide(geometry.voxel_mm, unit)
        matrices = np.zeros((len(cos), 3, 4))
        matrices[:, 0, 0], matrices[:, 0, 1] = dx * cos, dy * sin
        matrices[:, 1, 2], matrices[:, 1, 3] = walk.row_scale * dz, -walk.row_scale * geometry.heights / unit
        matrices[:, 2, 0], matrices[:, 2, 1], matrices[:, 2, 3] = -divergence * dx * sin, divergence * dy * cos, 1
        centre = float(walk.column_centre) - 1, float(walk.row_centre) - 1
        table = VoxelTable(matrices, centre, float(walk.column_scale), walk.arc, self._cone)
        return Voxels(table, self.domain_shape, self.range_shape, device)

    @cached_property
    def _order(self) -> np.ndarray:
        _, ny, nx = self.range_shape
        return _kernels.tiled(ny, nx, 16, 16)

    def _run_kernel(self, source: np.ndarray, cells: np.ndarray, adjoint: bool) -> None:
        threads, (_, ny, nx) = follow_torch_threads(), self.range_shape
        if adjoint:
            _kernels.scatter(self._walk, self._order, source, cells, self._run_length, threads)
        elif source.shape[2] == 1 and self._by_lines:
            _kernels.gather_one_slice(self._walk, source, image := np.zeros((ny, nx + -nx % EIGHT), np.float32), nx)
            cells.reshape(ny, nx)[:] = image[:, :nx]
        else:
            _kernels.gather(self._walk, self._order, source, cells, self._run_length)

    def _fill(self, source: Tensor, x: Tensor) -> None:
        source[:, : x.shape[1]] = x

    def _collect(self, source: Tensor) -> Tensor:
        return source[:, : self.domain_shape[2]]


class Fbp(LinearOperator):
    """Filtered back-projection on a circular orbit, as an operator that a network can train through.

    Angles may be uneven, repeated or short of a full turn, and the detector may be shifted to one side.

    Args:
        window: `ram-lak`, `shepp-logan`, `cosine`, `hamming` or `hann`.
        cutoff: the highest frequency kept, as a share of the detector's Nyquist frequency.
    """

    _takes_batches = True

    def __init__(self, geometry: XrayGeometry, window: str = "ram-lak", cutoff: float = 1.0) -> None:
        if geometry.is_helical:
            raise SettingError("Fbp needs a circular orbit; the function fbp also takes a helical one")
        super().__init__(geometry.sinogram_shape, geometry.image_shape[::-1])
        self._ray_weights = Resident(
            torch.from_numpy(ray_weights(geometry) * np.cos(geometry.view_fan_angles)).float()[:, None]
        )
        self._cone_cosines = Resident(torch.from_numpy(geometry.cone_cosines).float())
        # The filter spreads a shifted detector's data onto the side that it does not cover.
        extra = math.ceil(2 * abs(geometry.column_offset_mm) / geometry.column_mm)
        self._padding = (extra, 0) if geometry.column_offset_mm > 0 else (0, extra)
        offset = geometry.column_offset_mm + (self._padding[1] - self._padding[0]) * geometry.column_mm / 2
        widened = replace(geometry, columns=geometry.columns + extra, column_offset_mm=offset)
        arc = geometry.beam != "parallel" and geometry.detector == "arc"
        arc_step = geometry.column_mm / geometry.source_to_detector_mm if arc else 0.0
        self._ramp = RampFilter(widened.columns, geometry.column_mm / geometry.magnification, window, cutoff, arc_step)
        self._backprojector = _Backprojector(widened)

    def _weighted(self, sinogram: Tensor) -> Tensor:
        return (sinogram * self._ray_weights.beside(sinogram)).mul_(self._cone_cosines.beside(sinogram))

    def _forward(self, x: Tensor) -> Tensor:
        return by_parts(lambda part: self._backprojector(self._ramp(pad(self._weighted(part), self._padding))), x)

    def _adjoint(self, y: Tensor) -> Tensor:
        cropping = [-side for side in self._padding]
        return by_parts(lambda part: self._weighted(pad(self._ramp(self._backprojector.H(part)), cropping)), y)
