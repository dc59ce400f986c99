"""Lays a tensor out for a walk in the CPU's kernels."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from hybrid_recon.operators._lanes import WINDOW
from hybrid_recon.operators._placement import KernelOperator
from hybrid_recon.operators.xray.walks import PixelWalk, RayWalk


class WalkOperator(KernelOperator):
    """An operator that is one walk. Subclasses say how their input fills the source, and where the cells go.

    Args:
        steps, positions: the size of the source, without its border.
        depth_axes: the axis of the input, and of the output, that is the walk's depth.
    """

    def __init__(
        self,
        domain_shape: Sequence[int],
        range_shape: Sequence[int],
        walk: RayWalk | PixelWalk,
        steps: int,
        positions: int,
        depth_axes: tuple[int, int],
        cone: bool,
    ) -> None:
        super().__init__(domain_shape, range_shape)
        # An odd pitch also keeps the steps of a walk from landing in one cache set.
        self._walk, self._plane = walk, (steps, (positions + 3) | 1)
        self._in_axis, self._out_axis = depth_axes
        self._cone = cone

    @abstractmethod
    def _fill(self, source: Tensor, x: Tensor) -> None:
        """Copies the input, with its depth last, into the source within its border."""

    @abstractmethod
    def _collect(self, source: Tensor) -> Tensor:
        """The adjoint of `_fill`."""

    @abstractmethod
    def _run_kernel(self, source: np.ndarray, cells: np.ndarray, adjoint: bool) -> None:
        """Adds to the cells (cell, output), or to the source. With one slice, its lines end in 16 spare zeros."""

    def _weigh(self, cells: Tensor) -> Tensor:
        """Scales the output, with its depth last, in place."""
        return cells

    def _gather(self, x: Tensor) -> Tensor:
        y = x.new_empty(self.range_shape)
        for inputs, outputs, source, inside, cells in self._blocks(x, y):
            self._fill(inside, inputs)
            self._run_kernel(source.numpy(), cells.flatten(0, -2).numpy(), adjoint=False)
            outputs.copy_(self._weigh(cells[..., : outputs.shape[-1]]))
        return y

    def _scatter(self, y: Tensor) -> Tensor:
        x = y.new_empty(self.domain_shape)
        for inputs, outputs, source, inside, cells in self._blocks(x, y):
            self._weigh(cells[..., : outputs.shape[-1]].copy_(outputs))
            self._run_kernel(source.numpy(), cells.flatten(0, -2).numpy(), adjoint=True)
            inputs.copy_(self._collect(inside))
        return x

    def _blocks(self, x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """What is walked at once: its part of x and of y, a zeroed source, the inside of that, and zeroed cells."""
        x, y = x.movedim(self._in_axis, -1), y.movedim(self._out_axis, -1)
        depth = x.shape[-1]
        if self._cone:
            source = x.new_zeros(*self._plane, depth + 1 + WINDOW)
            yield x, y, source, source[:, 1:, 1 : depth + 1], x.new_zeros(*y.shape[:-1], y.shape[-1] + WINDOW)
            return
        for inputs, outputs in zip(x.split(16, -1), y.split(16, -1), strict=True):
            count = inputs.shape[-1]
            lanes = next(width for width in (1, 4, 16) if width >= count)
            source = x.new_zeros(self._plane[0], self._plane[1] + (WINDOW if lanes == 1 else 0), lanes)
            yield inputs, outputs, source, source[:, 1:, :count], x.new_zeros(*y.shape[:-1], lanes)
