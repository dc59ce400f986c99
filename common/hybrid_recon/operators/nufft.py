"""The non-uniform Fourier transform, by FINUFFT or cufinufft."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import ShapeError
from hybrid_recon.operators._placement import Kernel, placed, random_like_a_scan
from hybrid_recon.operators.coils import CoilMaps
from hybrid_recon.operators.linear import LinearOperator
from hybrid_recon.settings import as_number

if TYPE_CHECKING:
    from hybrid_recon.operators._coil_gridding import CoilGridding

_FFTW_MEASURE, _FFTW_ESTIMATE = 0, 64
_FEWEST_COILS = 3  # The kernel takes as long for one coil as for eight, and FINUFFT as long for three.


class Nufft(LinearOperator):
    """Images (..., [z,] y, x) -> their k-space (..., *points), on the scale and with the origin of `fftc`.

    On a GPU it needs cufinufft. Without that, a tensor is copied to the CPU and back.

    Args:
        trajectory: (*points, 2 or 3), holding kx, ky and any kz in cycles over the field of view.
        tolerance: the relative error allowed. From about 1e-4 up,
            a smaller grid and single precision make it much faster.
        tuned: times several FFTs and keeps the best. That takes up to a second for each new size, and can halve the
            time of each use.
    """

    def __init__(
        self, shape: Sequence[int], trajectory: np.ndarray, tolerance: float = 1e-6, tuned: bool = False
    ) -> None:
        trajectory = np.asarray(trajectory, float)
        axes = trajectory.shape[-1] if trajectory.size and trajectory.ndim else 0
        if not 2 <= axes <= min(len(shape), 3) or not np.isfinite(trajectory).all():
            raise ShapeError(
                f"Nufft takes images (..., [z,] y, x) and finite points (..., 2 or 3), not {trajectory.shape}"
            )
        super().__init__(shape, (*shape[:-axes], *trajectory.shape[:-1]))
        self._modes, self._count = tuple(shape[-axes:]), math.prod(shape[:-axes])
        self._tolerance, self._tuned = as_number("tolerance", tolerance, 1e-12, 0.1), tuned
        # In single precision the points' own rounding grows with the size.
        self._coarse = self._tolerance >= max(1e-4, 4e-7 * max(self._modes))
        self._type, real = (torch.complex64, np.float32) if self._coarse else (torch.complex128, np.float64)
        radians = 2 * np.pi * trajectory.reshape(-1, axes)[:, ::-1] / self._modes
        self._radians = np.ascontiguousarray(radians.T, real)
        self._device_plans: dict[tuple[torch.device, bool], Any] = {}

    def _forward(self, x: Tensor) -> Tensor:
        return self._apply(x.reshape(self._count, *self._modes), adjoint=False).view(self.range_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y.reshape(self._count, -1), adjoint=True).view(self.domain_shape)

    def _apply(self, values: Tensor, adjoint: bool) -> Tensor:
        kernel = Kernel("NUFFT", "cufinufft", (len(self._modes), self._coarse), self._both_ways)
        maps = (partial(each, adjoint=adjoint) for each in (self._on_device, self._on_cpu))
        result = placed(kernel, values.to(self._type), *maps).mul_(math.prod(self._modes) ** -0.5)
        return result.to(torch.promote_types(values.dtype, torch.complex64))

    @cached_property
    def _plan(self) -> Any:
        import finufft  # A Cartesian scan should not wait for it.

        options = {
            "dtype": "complex64" if self._coarse else "complex128",
            "upsampfac": 1.25 if self._coarse else 2.0,
            "fftw": _FFTW_MEASURE if self._tuned else _FFTW_ESTIMATE,
            "nthreads": torch.get_num_threads(),
            "showwarn": 0,
        }
        plan = finufft.Plan(2, self._modes, self._count, self._tolerance, isign=-1, **options)
        plan.setpts(*self._radians)
        return plan

    def _on_cpu(self, values: Tensor, adjoint: bool) -> Tensor:
        transform = self._plan.execute_adjoint if adjoint else self._plan.execute
        return torch.from_numpy(transform(np.ascontiguousarray(values.numpy(force=True))))

    def _on_device(self, values: Tensor, adjoint: bool) -> Tensor:
        import cufinufft

        if (key := (values.device, adjoint)) not in self._device_plans:
            kind, sign = (1, 1) if adjoint else (2, -1)
            options = {
                "dtype": "complex64" if self._coarse else "complex128",
                "gpu_device_id": values.device.index or 0,
            }
            plan = cufinufft.Plan(kind, self._modes, self._count, self._tolerance, isign=sign, **options)
            plan.setpts(*(torch.from_numpy(axis).to(values.device) for axis in self._radians))
            self._device_plans[key] = plan
        return self._device_plans[key].execute(values.contiguous())

    def _both_ways(self, device: torch.device) -> list[tuple[Tensor, Tensor]]:
        shape = (2, 6, 10, 12)[-len(self._modes) - 1 :]
        small = Nufft(shape, 8 * random_like_a_scan((50, len(self._modes))).numpy(), 1e-4 if self._coarse else 1e-6)
        x, y = (random_like_a_scan(each).to(small._type) for each in (shape, small.range_shape))
        return [
            (small._on_device(each.to(device), adjoint), small._on_cpu(each, adjoint))
            for each, adjoint in ((x, False), (y, True))
        ]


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
