"""The operator algebra: `A(x)`, `A.H(y)`, `A.gram(x)`, `A @ B`, `A + B` and `c * A`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Self

import torch
from torch import Tensor

from hybrid_recon.errors import ShapeError

Map = Callable[[Tensor], Tensor]


class _LinearMap(torch.autograd.Function):
    """Uses the adjoint as the backward pass, so kernels need not be differentiable and nothing is saved."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        ctx.maps = (adjoint, apply)
        ctx.real_input = not x.is_complex()
        return apply(x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        gradient = _LinearMap.apply(gradients[0], *ctx.maps)
        return (gradient.real if ctx.real_input else gradient), None, None


class LinearOperator(ABC):
    """A linear map from tensors of `domain_shape` to tensors of `range_shape`.

    Subclasses supply `_forward` and `_adjoint`, and `_gram` where AᴴA has a shortcut. None of them may alter its
    argument. Gradients flow to the argument, never to the operator's own tensors. An argument may have leading batch
    axes, whose entries are mapped one by one unless the subclass `_takes_batches`.

    Example:
        >>> A = 3 * Identity((2,))
        >>> A.H(A(torch.ones(5, 2))).shape, round(A.norm(), 3)
        (torch.Size([5, 2]), 3.0)
    """

    _takes_batches = False

    def __init__(self, domain_shape: Sequence[int], range_shape: Sequence[int]) -> None:
        self.domain_shape = tuple(domain_shape)
        self.range_shape = tuple(range_shape)

    @abstractmethod
    def _forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _adjoint(self, y: Tensor) -> Tensor: ...

    def _gram(self, x: Tensor) -> Tensor:
        return self._adjoint(self._forward(x))

    def __call__(self, x: Tensor) -> Tensor:
        """A x."""
        return self._run(x, self._forward, self._adjoint)

    def gram(self, x: Tensor) -> Tensor:
        """AᴴA x."""
        return self._run(x, self._gram, self._gram)

    @property
    def H(self) -> LinearOperator:
        """The exact adjoint."""
        return _Adjoint(self)

    def norm(self, iterations: int = 30) -> float:
        """The largest singular value, by that many steps of the power method. It errs low."""
        x = (torch.randn(self.domain_shape, generator=torch.Generator().manual_seed(0)) + 1).to(self._device())
        for _ in range(iterations):
            x = self.gram(x / x.norm().clamp_min(1e-30))
        return float(x.norm()) ** 0.5

    def to(self, device: torch.device | str) -> Self:
        """A copy whose tensors, and those of the operators that it is made of, are on `device`."""
        moved = copy(self)
        vars(moved).update({name: _moved(part, device) for name, part in vars(self).items()})
        return moved

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        return _Product(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __add__(self, other: LinearOperator) -> LinearOperator:
        return _Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __rmul__(self, factor: complex) -> LinearOperator:
        return _Scaled(factor, self) if isinstance(factor, int | float | complex) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__.lstrip('_')}({self.domain_shape} -> {self.range_shape})"

    def _device(self) -> torch.device:
        """Where its own tensors are."""
        parts = [each for part in vars(self).values() for each in (part if isinstance(part, list | tuple) else [part])]
        devices = [part.device for part in parts if isinstance(part, Tensor)]
        devices += [part._device() for part in parts if isinstance(part, LinearOperator)]
        return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))

    def _run(self, x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        batch = x.shape[: max(x.ndim - len(self.domain_shape), 0)]
        if x.shape != (*batch, *self.domain_shape) or 0 in batch:
            raise ShapeError(f"{self!r} cannot take a tensor of shape {tuple(x.shape)}")
        if batch and not self._takes_batches:
            return torch.stack([self._run(entry, apply, adjoint) for entry in x])
        if x.requires_grad and torch.is_grad_enabled():
            return _LinearMap.apply(x, apply, adjoint)
        return apply(x)


class Resident:
    """A constant that is copied to each device once."""

    def __init__(self, values: Tensor) -> None:
        self._copies = {values.device: values}

    def beside(self, other: Tensor) -> Tensor:
        if other.device not in self._copies:
            with torch.inference_mode(False):  # It may later serve training too.
                self._copies[other.device] = next(iter(self._copies.values())).to(other.device)
        return self._copies[other.device]


def _moved(part: Any, device: torch.device | str) -> Any:
    if isinstance(part, Tensor | LinearOperator):
        return part.to(device)
    return type(part)(_moved(each, device) for each in part) if type(part) in (list, tuple) else part


class Identity(LinearOperator):
    """x -> x."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape)

    def _forward(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        return y


class Diagonal(LinearOperator):
    """x -> factors · x, for `factors` that broadcast to `shape`."""

    def __init__(self, shape: Sequence[int], factors: Tensor) -> None:
        super().__init__(shape, shape)
        self._factors = factors

    def _forward(self, x: Tensor) -> Tensor:
        return x * self._factors.to(x.device)

    def _adjoint(self, y: Tensor) -> Tensor:
        return y * self._factors.to(y.device).conj()


class SelfAdjoint(LinearOperator):
    """A function that is linear and its own adjoint, such as an even filter."""

    def __init__(self, shape: Sequence[int], apply: Map) -> None:
        super().__init__(shape, shape)
        self._apply = apply

    def _forward(self, x: Tensor) -> Tensor:
        return self._apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y)


class Stacked(LinearOperator):
    """Operators of one shape, side by side: each takes one entry of a new first axis."""

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        count, first = len(operators), operators[0]
        super().__init__((count, *first.domain_shape), (count, *first.range_shape))
        self._operators = operators

    def _forward(self, x: Tensor) -> Tensor:
        return torch.stack([operator(part) for operator, part in zip(self._operators, x, strict=True)])

    def _adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([operator.H(part) for operator, part in zip(self._operators, y, strict=True)])


class _Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.range_shape, operator.domain_shape)
        self._operator, self._takes_batches = operator, operator._takes_batches

    def _forward(self, x: Tensor) -> Tensor:
        return self._operator._adjoint(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._operator._forward(y)

    @property
    def H(self) -> LinearOperator:
        return self._operator


class _Product(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.domain_shape != inner.range_shape:
            raise ShapeError(f"{outer!r} cannot follow {inner!r}")
        super().__init__(inner.domain_shape, outer.range_shape)
        self._outer, self._inner = outer, inner
        self._takes_batches = outer._takes_batches and inner._takes_batches

    def _forward(self, x: Tensor) -> Tensor:
        return self._outer._forward(self._inner._forward(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._inner._adjoint(self._outer._adjoint(y))

    def _gram(self, x: Tensor) -> Tensor:
        return self._inner._adjoint(self._outer._gram(self._inner._forward(x)))


class _Sum(LinearOperator):
    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        if (left.domain_shape, left.range_shape) != (right.domain_shape, right.range_shape):
            raise ShapeError(f"{left!r} cannot be added to {right!r}")
        super().__init__(left.domain_shape, left.range_shape)
        self._left, self._right = left, right

    def _forward(self, x: Tensor) -> Tensor:
        return self._left._forward(x) + self._right._forward(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._left._adjoint(y) + self._right._adjoint(y)


class _Scaled(LinearOperator):
    def __init__(self, factor: complex, operator: LinearOperator) -> None:
        super().__init__(operator.domain_shape, operator.range_shape)
        self._factor, self._operator = factor, operator

    def _forward(self, x: Tensor) -> Tensor:
        return self._factor * self._operator._forward(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._factor.conjugate() * self._operator._adjoint(y)

    def _gram(self, x: Tensor) -> Tensor:
        return abs(self._factor) ** 2 * self._operator._gram(x)
