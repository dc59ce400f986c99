"""The X-ray projector."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.operators._cpu import follow_torch_threads
from hybrid_recon.operators._placement import Twin, few_views
from hybrid_recon.operators._resampling import EIGHT
from hybrid_recon.operators.gpu.ray_table import RayTable, pencils_at
from hybrid_recon.operators.xray import _along_z, _ray_groups
from hybrid_recon.operators.xray._kernels import aligned_zeros, swap_last_axes, tiled
from hybrid_recon.operators.xray._walking import WalkOperator
from hybrid_recon.operators.xray.geometry import XrayGeometry
from hybrid_recon.operators.xray.walks import RayWalk, ray_walk


class XrayProjector(WalkOperator):
    """Attenuation in 1/mm, (z, y, x) -> line integrals (view, row, column), by Joseph's method, in float32.

    A ray is sampled once in each line of voxels that it crosses in the plane. No matrix is stored.
    """

    _walk: RayWalk
    _work = "X-ray projection"

    def __init__(self, geometry: XrayGeometry) -> None:
        nx, ny, nz = geometry.image_shape
        walk, lengths = ray_walk(geometry)
        super().__init__(
            (nz, ny, nx), geometry.sinogram_shape, walk, nx + ny, max(nx, ny), (0, 1), geometry.beam == "cone"
        )
        self.geometry = geometry
        self._lengths = torch.from_numpy(lengths).float()[..., None]
        self._cone_cosines = torch.from_numpy(geometry.cone_cosines.swapaxes(-1, -2)).float().contiguous()

    def _sample(self) -> "XrayProjector":
        return XrayProjector(self.geometry.subset(few_views(self.range_shape[0])))

    def _variant(self) -> tuple[int, bool]:
        return self._walk.block, self.domain_shape[0] > 1

    def _twin(self, device: torch.device) -> Twin:
        from hybrid_recon.operators.gpu.rays import Rays

        geometry, walk, (views, rows, columns) = self.geometry, self._walk, self.range_shape
        spans, lines = (table.T.reshape(2, views, columns) for table in (walk.spans, walk.lines))
        source_mm = np.inf if geometry.beam == "parallel" else geometry.source_distances
        pencils = pencils_at(geometry.angles_deg, geometry.image_shape, geometry.voxel_mm, source_mm)
        table = RayTable(spans, lines, pencils, np.array([rows]), (self._lengths.mT.numpy(),))
        if self._cone:
            source, share, rate = walk.cones.astype(float).T.reshape(3, views, columns)
            share, low, size = share + spans[0] * rate, walk.first_row, walk.row_size
            depths = np.stack([source - 1 + share * low, rate * low, share * size, rate * size])[None]
            table = table._replace(gains=(*table.gains, 1 / geometry.cone_cosines), depths=depths, block=walk.block)
        return Rays(table, self.domain_shape, device)

    def _fill(self, source: Tensor, x: Tensor) -> None:
        ny, nx, _ = x.shape
        source[:ny, :nx] = x
        source[ny:, :ny] = source[:ny, :nx].transpose(0, 1)

    def _collect(self, source: Tensor) -> Tensor:
        _, ny, nx = self.domain_shape
        return source[:ny, :nx].add_(source[ny:, :ny].transpose(0, 1))

    def _weigh(self, cells: Tensor) -> Tensor:
        cells *= self._lengths
        return cells.div_(self._cone_cosines) if self.geometry.beam == "cone" else cells

    @cached_property
    def _groups(self) -> _ray_groups.RayGroups:
        return _ray_groups.group_rays(self._walk, ny=self.domain_shape[1])

    def _run_kernel(self, source: np.ndarray, cells: np.ndarray, adjoint: bool) -> None:
        threads = follow_torch_threads()
        if adjoint:
            _ray_groups.scatter(self._groups, source, cells, threads)
        else:
            _ray_groups.gather(self._groups, source, cells)

    @property
    def _runs_along_z(self) -> bool:
        return self._cone or self.domain_shape[0] > 1

    @cached_property
    def _order(self) -> np.ndarray:
        views, _, columns = self.range_shape
        return tiled(views, columns, 16, 32)

    def _gather(self, x: Tensor) -> Tensor:
        if not self._runs_along_z:
            return super()._gather(x)
        threads, y = follow_torch_threads(), aligned_zeros(*self.range_shape)
        volume, inside, cells, rows = self._with_z_last()
        swap_last_axes(x.detach().resolve_neg().numpy().swapaxes(0, 1), inside)
        _along_z.gather(self._walk, self._order, volume, cells, y.shape[1], threads)
        self._weigh(torch.from_numpy(rows))
        swap_last_axes(rows, y)
        return torch.from_numpy(y)

    def _scatter(self, y: Tensor) -> Tensor:
        if not self._runs_along_z:
            return super()._scatter(y)
        threads, x = follow_torch_threads(), aligned_zeros(*self.domain_shape)
        volume, inside, cells, rows = self._with_z_last()
        swap_last_axes(y.detach().resolve_neg().numpy(), rows)
        self._weigh(torch.from_numpy(rows))
        _along_z.scatter(self._walk, self._order, volume, cells, y.shape[1], threads)
        swap_last_axes(inside, x.swapaxes(0, 1))
        return torch.from_numpy(x)

    def _with_z_last(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A zeroed volume for `_along_z`, and its (y, x, z); and zeroed cells, and their (view, column, row)."""
        (nz, ny, nx), (views, rows, columns) = self.domain_shape, self.range_shape
        volume = aligned_zeros(ny + 3, (nx + 3) | 1, nz + -nz % EIGHT)
        cells = aligned_zeros(views * columns, rows + -rows % EIGHT)
        return volume, volume[1 : ny + 1, 1 : nx + 1, :nz], cells, cells.reshape(views, columns, -1)[..., :rows]
