"""The X-ray projector."""

import torch
from torch import Tensor

from hybrid_recon.operators.xray._walking import WalkOperator
from hybrid_recon.operators.xray.geometry import XrayGeometry
from hybrid_recon.operators.xray.walks import ray_walk


class XrayProjector(WalkOperator):
    """Attenuation in 1/mm, (z, y, x) -> line integrals (view, row, column), by Joseph's method, in float32.

    A ray is sampled once in each line of voxels that it crosses in the plane. No matrix is stored.
    """

    def __init__(self, geometry: XrayGeometry) -> None:
        nx, ny, nz = geometry.image_shape
        walk, lengths = ray_walk(geometry)
        super().__init__(
            (nz, ny, nx), geometry.sinogram_shape, walk, nx + ny, max(nx, ny), (0, 1), geometry.beam == "cone"
        )
        self.geometry = geometry
        self._lengths = torch.from_numpy(lengths).float()[..., None]
        self._cone_cosines = torch.from_numpy(geometry.cone_cosines.T).float().contiguous()

    def _fill(self, source: Tensor, x: Tensor) -> None:
        ny, nx, _ = x.shape
        source[:ny, :nx] = x
        source[ny:, :ny] = source[:ny, :nx].transpose(0, 1)

    def _collect(self, source: Tensor) -> Tensor:
        _, ny, nx = self.domain_shape
        return source[:ny, :nx].add_(source[ny:, :ny].transpose(0, 1))

    def _weigh(self, cells: Tensor) -> Tensor:
        cells *= self._lengths.to(cells.device)
        return cells.div_(self._cone_cosines.to(cells.device)) if self.geometry.beam == "cone" else cells
