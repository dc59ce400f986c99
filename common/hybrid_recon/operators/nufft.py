"""The non-uniform Fourier transform, by FINUFFT."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import finufft
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import ShapeError
from hybrid_recon.operators.coils import CoilMaps
from hybrid_recon.operators.linear import LinearOperator
from hybrid_recon.settings import as_number

if TYPE_CHECKING:
    from hybrid_recon.operators._coil_gridding import CoilGridding

_FFTW_MEASURE, _FFTW_ESTIMATE = 0, 64
_FEWEST_COILS = 3  # The kernel takes as long for one coil as for eight, and FINUFFT as long for three.


class Nufft(LinearOperator):
    """Images (..., y, x) -> their k-space (..., *points), on the scale and with the origin of `fftc`.

    It always runs on the CPU; a tensor on another device is copied there and back.

    Args:
        trajectory: (*points, 2), holding kx and ky in cycles over the field of view.
        tolerance: the relative error allowed. From about 1e-4 up,
            a smaller grid and single precision make it much faster.
        tuned: times several FFTs and keeps the best. That takes up to a second for each new size, and can halve the
            time of each use.
    """

    def __init__(
        self, shape: Sequence[int], trajectory: np.ndarray, tolerance: float = 1e-6, tuned: bool = False
    ) -> None:
        trajectory = np.asarray(trajectory, float)
        if len(shape) < 2 or trajectory.shape[-1:] != (2,) or not trajectory.size or not np.isfinite(trajectory).all():
            raise ShapeError(f"Nufft takes images (..., y, x) and finite points (..., 2), not {trajectory.shape}")
        super().__init__(shape, (*shape[:-2], *trajectory.shape[:-1]))
        *_, ny, nx = shape
        self._count, self._gain = math.prod(shape[:-2]), (nx * ny) ** -0.5
        # In single precision the points' own rounding grows with the size.
        coarse = as_number("tolerance", tolerance, 1e-12, 0.1) >= max(1e-4, 4e-7 * max(nx, ny))
        self._type, real = (torch.complex64, "float32") if coarse else (torch.complex128, "float64")
        options = {
            "dtype": "complex64" if coarse else "complex128",
            "upsampfac": 1.25 if coarse else 2.0,
            "fftw": _FFTW_MEASURE if tuned else _FFTW_ESTIMATE,
            "nthreads": torch.get_num_threads(),
            "showwarn": 0,
        }
        self._plan = finufft.Plan(2, (ny, nx), self._count, tolerance, isign=-1, **options)
        kx, ky = trajectory.reshape(-1, 2).T
        self._plan.setpts(*((2 * np.pi * k / size).astype(real) for k, size in ((ky, ny), (kx, nx))))

    def _forward(self, x: Tensor) -> Tensor:
        return self._apply(self._plan.execute, x.reshape(self._count, *x.shape[-2:])).view(self.range_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._apply(self._plan.execute_adjoint, y.reshape(self._count, -1)).view(self.domain_shape)

    def _apply(self, transform: Callable[[np.ndarray], np.ndarray], values: Tensor) -> Tensor:
        array = np.ascontiguousarray(values.to(self._type).numpy(force=True))
        return (
            torch.from_numpy(transform(array))
            .mul_(self._gain)
            .to(values.device, torch.promote_types(values.dtype, torch.complex64))
        )


class CoilNufft(LinearOperator):
    """An image (1, y, x) -> the `Nufft` (coil, *points) of what each coil sees, for complex64 `maps` (coil, y, x)."""

    def __init__(self, maps: Tensor, trajectory: np.ndarray, tolerance: float) -> None:
        super().__init__((1, *maps.shape[1:]), (len(maps), *trajectory.shape[:-1]))
        self._maps, self._trajectory, self._tolerance = maps, trajectory, tolerance

    def _forward(self, x: Tensor) -> Tensor:
        if self._fuses(x):
            return self._kernel.forward(x[0].to(torch.complex64)).view(self.range_shape)
        return self._nufft(CoilMaps(self._maps)(x[0]))

    def _adjoint(self, y: Tensor) -> Tensor:
        if self._fuses(y):
            return self._kernel.adjoint(y.flatten(1).to(torch.complex64))[None]
        return CoilMaps(self._maps).H(self._nufft.H(y))[None]

    def _fuses(self, values: Tensor) -> bool:
        single = values.dtype in (torch.float32, torch.complex64)
        return single and values.device.type == "cpu" and len(self._maps) >= _FEWEST_COILS

    @cached_property
    def _kernel(self) -> "CoilGridding":
        from hybrid_recon.operators._coil_gridding import CoilGridding  # `Nufft` alone needs no Numba.

        return CoilGridding(self._maps, self._trajectory, self._tolerance)

    @cached_property
    def _nufft(self) -> Nufft:
        return Nufft(self._maps.shape, self._trajectory, self._tolerance, tuned=True)
