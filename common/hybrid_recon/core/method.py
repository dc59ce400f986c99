"""What a method is, the marks that it may carry, and how it speaks to the loop that runs it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from hybrid_recon.core.scan import Reconstruction, Scan

Method = Callable[[Any, Any], Tensor]  # (problem, network) -> an image with the shape of the problem's `start`
Progress = Callable[[int, int], None]  # is told how many steps are done, and of how many
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Reconstructs(Protocol):
    """A bundle's method with its weights, ready to run."""

    device: torch.device

    def __call__(self, scan: Scan, progress: Progress | None = None) -> Reconstruction: ...


def stateless(method: _Function) -> _Function:
    """Marks a method that keeps nothing between its calls, so that it may be handed several problems at once."""
    vars(method)["stateless"] = True
    return method


def joint(method: _Function) -> _Function:
    """Marks a method that may be handed a list of related problems, and then returns a list of their images.

    That happens only if its network says that it `takes_groups()`.
    """
    vars(method)["joint"] = True
    return method


def without_weights(method: _Function) -> _Function:
    """Marks a method that needs no trained network. It may be handed None, and no weights are loaded for it."""
    vars(method)["without_weights"] = True
    return method


def is_marked(method: object, mark: Callable[..., Any]) -> bool:
    return getattr(method, mark.__name__, False) or (isinstance(method, partial) and is_marked(method.func, mark))


def settings_of(method: object) -> dict[str, Any]:
    """The keywords that a config has bound to a method. One that has `settings` of its own stands for those."""
    found: dict[str, Any] = {}
    for name, value in method.keywords.items() if isinstance(method, partial) else ():
        found |= value.settings() if hasattr(value, "settings") else {name: value}
    return found


@dataclass
class Notes:
    """What was said while a scan was prepared, or one of its parts was solved."""

    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    places: list[str] = field(default_factory=list)  # where each kernel ran


_listener: ContextVar[tuple[Notes, Progress | None]] = ContextVar("listener")


@contextmanager
def listening(progress: Progress | None = None) -> Iterator[Notes]:
    token = _listener.set((notes := Notes(), progress))
    try:
        yield notes
    finally:
        _listener.reset(token)


def note(*warnings: str, **diagnostics: Any) -> None:
    """Adds to the report of the run, if there is one. Of a figure that several parts give, it has the largest."""
    if (listener := _listener.get(None)) is not None:
        listener[0].warnings.extend(warnings)
        listener[0].diagnostics.update(diagnostics)


def report_progress(done: int, total: int) -> None:
    """Lets a slow method move the run's progress bar, if there is one."""
    if (listener := _listener.get(None)) is not None and listener[1] is not None:
        listener[1](done, total)
