"""The PET projector."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_recon.operators._cpu import by_parts, follow_torch_threads, uses_kernels
from hybrid_recon.operators._placement import SAMPLE_VIEWS, where_faster
from hybrid_recon.operators.linear import LinearOperator
from hybrid_recon.operators.pet import _kernels, _portable
from hybrid_recon.operators.pet._walk import pet_walk, plane_weights
from hybrid_recon.operators.pet.geometry import PetGeometry
from hybrid_recon.operators.xray.projector import XrayProjector

_MOST_IMAGES = 8  # In the adjoint each thread needs an image of its own.


class PetProjector(LinearOperator):
    """An image (z, y, x) -> its line integrals in mm, ([tof,] view, row, column), in float32. No matrix is stored."""

    def __init__(self, geometry: PetGeometry) -> None:
        super().__init__(geometry.image_shape[::-1], geometry.sinogram_shape)
        self.geometry = geometry
        direct = geometry.beam == "parallel" and geometry.tof_bins == 1
        self._lines = XrayProjector(geometry.direct_planes()) if direct else _Sheets(geometry)

    def _forward(self, x: Tensor) -> Tensor:
        return where_faster(self, self._lines, x, self._sample)

    def _adjoint(self, y: Tensor) -> Tensor:
        return where_faster(self, self._lines.H, y, self._sample)

    def _sample(self) -> LinearOperator:
        return PetProjector(self.geometry.subset(slice(SAMPLE_VIEWS)))


class _Sheets(LinearOperator):
    def __init__(self, geometry: PetGeometry) -> None:
        super().__init__(geometry.image_shape[::-1], geometry.sinogram_shape)
        self._walk, weights = pet_walk(geometry), torch.from_numpy(plane_weights(geometry)).float()
        self._planes = pad(weights, (0, -weights.shape[1] % _kernels.LANES))
        self._cells = (geometry.tof_bins, *geometry.sinogram_shape[-3:])

    def _forward(self, x: Tensor) -> Tensor:
        return by_parts(self._gather, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return by_parts(self._scatter, y)

    def _gather(self, x: Tensor) -> Tensor:
        image = pad(x, (1, 1, 1, 1)).flatten(1).T @ self._planes.to(x.device)
        if not uses_kernels(x.device):
            return _portable.gather(self._walk, image).view(self.range_shape)
        y = x.new_empty(self._cells)
        _kernels.walk_sheets(self._walk, image[None].numpy(), y.numpy(), False, follow_torch_threads())
        return y.view(self.range_shape)

    def _scatter(self, y: Tensor) -> Tensor:
        nz, ny, nx = self.domain_shape
        y, shape = y.reshape(self._cells).contiguous(), ((ny + 2) * (nx + 2), self._planes.shape[1])
        if uses_kernels(y.device):
            images = y.new_zeros(min(follow_torch_threads(), _MOST_IMAGES), *shape)
            _kernels.walk_sheets(self._walk, images.numpy(), y.numpy(), True, len(images))
            image = images[0] if len(images) == 1 else images.sum(0)
        else:
            image = _portable.scatter(self._walk, y, shape)
        return (self._planes.to(y.device) @ image.T).view(nz, ny + 2, nx + 2)[:, 1:-1, 1:-1].contiguous()
