"""What every method is handed, whatever the modality."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import FrozenInstanceError, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.noise import Noise
from hybrid_recon.errors import ShapeError
from hybrid_recon.operators import Diagonal, LinearOperator
from hybrid_recon.solvers import conjugate_gradient

_START_STEPS = 8


class Problem:
    """Find the image x for which `operator(x)` is `data`, but for `noise`. A problem never changes.

    Each modality's own is a frozen dataclass that works these four out when they are first asked for, and adds to them.

    Attributes:
        operator: the scanner's physics.
        data: what was measured, less any known background.
        noise: of the data.
        start: the direct image, so that `operator(start)` has the shape of `data`. By default it is a few steps of
            weighted least squares.
    """

    operator: LinearOperator
    data: Tensor
    noise: Noise
    _on_device: ClassVar[tuple[str, ...]] = ()  # the fields of a subclass that `to` moves

    def __init__(self, operator: LinearOperator, data: Tensor, noise: Noise, start: Tensor | None = None) -> None:
        if data.shape != operator.range_shape or (start is not None and start.shape != operator.domain_shape):
            raise ShapeError(f"{operator!r} does not take `start` to `data`, of shape {tuple(data.shape)}")
        vars(self).update(operator=operator, data=data, noise=noise, **({} if start is None else {"start": start}))

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"cannot assign to '{name}' of a problem")

    @cached_property
    def start(self) -> Tensor:
        a, weigh = self.operator, self.noise.weigh
        return conjugate_gradient(lambda x: a.H(weigh(a(x))), a.H(weigh(self.data)), iterations=_START_STEPS)

    def misfit(self, x: Tensor) -> Tensor:
        """What `x` leaves unexplained of the data."""
        return self.data - self.operator(x)

    def to(self, device: torch.device | str) -> Self:
        """The same problem on that device."""
        if not self._on_device:
            return type(self)(self.operator.to(device), self.data.to(device), self.noise, self.start.to(device))
        held = {name: part for name in self._on_device if (part := getattr(self, name)) is not None}
        moved = {name: part.to(device) for name, part in held.items()}
        return self if all(moved[name] is held[name] for name in held) else replace(self, **moved)  # type: ignore[type-var]

    def withhold(self, share: float) -> tuple[Problem, Problem] | None:
        """The problem without about that share of its data, and one of only that share; None if it can spare none.

        One image solves both, and the choice is the same in every run.
        """
        chosen = (torch.rand(self.data.shape, generator=torch.Generator().manual_seed(0)) < share).to(self.data.device)
        rest, withheld = (
            Problem(Diagonal(mask.shape, mask) @ self.operator, self.data * mask, self.noise)
            for mask in (~chosen, chosen)
        )
        return rest, withheld

    def errors(self, *images: Tensor) -> Iterator[list[Tensor]]:
        """The data and each image's misfit, in the form in which predictions are compared. It may come in pieces."""
        yield [self.data, *map(self.misfit, images)]


def spread(count: int, share: float) -> np.ndarray:
    """About that share of `count` indices, at least one, evenly spread and not at the ends."""
    chosen = max(round(share * count), 1)
    return ((np.arange(chosen) + 0.5) * count / chosen).astype(int)
