"""The PET projector."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon.operators._cpu import follow_torch_threads
from hybrid_recon.operators._placement import KernelOperator, Twin, few_views
from hybrid_recon.operators.linear import LinearOperator
from hybrid_recon.operators.pet import _kernels
from hybrid_recon.operators.pet._walk import pet_walk, plane_weights, ray_table
from hybrid_recon.operators.pet.geometry import PetGeometry
from hybrid_recon.operators.xray.projector import XrayProjector

_MOST_IMAGES = 8  # In the adjoint each thread needs an image of its own.


class PetProjector(LinearOperator):
    """An image (z, y, x) -> its line integrals in mm, ([tof,] view, row, column), in float32. No matrix is stored."""

    _takes_batches = True

    def __init__(self, geometry: PetGeometry) -> None:
        super().__init__(geometry.image_shape[::-1], geometry.sinogram_shape)
        self.geometry = geometry
        direct = geometry.beam == "parallel" and geometry.tof_bins == 1
        self._lines = XrayProjector(geometry.direct_planes()) if direct else _Sheets(geometry)

    def _forward(self, x: Tensor) -> Tensor:
        return self._lines(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._lines.H(y)


class _Sheets(KernelOperator):
    _work = "PET projection"

    def __init__(self, geometry: PetGeometry) -> None:
        super().__init__(geometry.image_shape[::-1], geometry.sinogram_shape)
        self._walk, weights = pet_walk(geometry), torch.from_numpy(plane_weights(geometry)).float()
        self._geometry, self._planes = geometry, pad(weights, (0, -weights.shape[1] % _kernels.LANES))
        self._cells = (geometry.tof_bins, *geometry.sinogram_shape[-3:])

    def _sample(self) -> "_Sheets":
        return _Sheets(self._geometry.subset(few_views(self._cells[1])))

    def _variant(self) -> bool:
        return self._geometry.tof_bins > 1

    def _twin(self, device: torch.device) -> Twin:
        from hybrid_recon.operators.gpu.rays import RaysOnPlanes

        table, taps = ray_table(self._walk, self._geometry)
        return RaysOnPlanes(table, plane_weights(self._geometry), taps, self.domain_shape[1:], device)

    def _gather(self, x: Tensor) -> Tensor:
        image, y = pad(x, (1, 1, 1, 1)).flatten(1).T @ self._planes, x.new_empty(self._cells)
        _kernels.walk_sheets(self._walk, image[None].numpy(), y.numpy(), False, follow_torch_threads())
        return y.view(self.range_shape)

    def _scatter(self, y: Tensor) -> Tensor:
        nz, ny, nx = self.domain_shape
        images = y.new_zeros(min(follow_torch_threads(), _MOST_IMAGES), (ny + 2) * (nx + 2), self._planes.shape[1])
        _kernels.walk_sheets(self._walk, images.numpy(), y.reshape(self._cells).contiguous().numpy(), True, len(images))
        image = images[0] if len(images) == 1 else images.sum(0)
        return (self._planes @ image.T).view(nz, ny + 2, nx + 2)[:, 1:-1, 1:-1].contiguous()
