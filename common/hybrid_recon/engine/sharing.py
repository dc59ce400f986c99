"""One scan shared among the processes of torchrun."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

from torch import distributed

_group: ContextVar[Any] = ContextVar("group", default=None)


@contextmanager
def together() -> Iterator[None]:
    """Every process must enter it, and then make the same calls."""
    # Images are on the CPU, where only gloo reaches them. One slab may take hours.
    token = _group.set(distributed.new_group(backend="gloo", timeout=timedelta(days=7)))
    try:
        yield
    finally:
        _group.reset(token)


def is_shared() -> bool:
    return _group.get() is not None


def in_turns(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each item with its result, in order. The processes take an item each, and hand their results to all."""
    group, items = _group.get(), iter(items)
    while turn := list(itertools.islice(items, group.size())):
        try:
            own = work(turn[group.rank()]) if group.rank() < len(turn) else None
        except Exception as error:  # All must raise it, or the others would wait for this one.
            own = error
        for rank, item in enumerate(turn):
            distributed.broadcast_object_list(handed := [own], rank, group)
            if isinstance(handed[0], Exception):
                raise handed[0]
            yield item, handed[0]
