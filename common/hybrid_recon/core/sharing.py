"""One scan shared among the processes of torchrun. Outside `together`, each function acts as for a lone process."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, TypeVar

from torch import Tensor, distributed

from hybrid_recon.core.scratch import VALUES_AT_ONCE, large_tensor
from hybrid_recon.errors import HybridReconError

Item = TypeVar("Item")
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


def gathered(value: Item) -> list[Item]:
    """Each process's `value`."""
    if (group := _group.get()) is None:
        return [value]
    values: list[Any] = [None] * group.size()
    distributed.all_gather_object(values, value, group)
    return values


def own_share(items: Sequence[Item]) -> Sequence[Item]:
    return items if (group := _group.get()) is None else items[group.rank() :: group.size()]


def sum_of_shares(items: Sequence[Item], work: Callable[[Sequence[Item]], Tensor]) -> Tensor:
    """`work(items)`, which must be a sum over them, in float32 on the CPU. Each process does its share."""
    if (group := _group.get()) is None or not items:
        return work(items)
    own, total, failure = own_share(items), None, None
    try:
        total = work(own) if own else None
    except HybridReconError as error:  # All must raise it, or the others would wait for this one.
        failure = error
    shapes, failures = zip(*gathered((None if total is None else total.shape, failure)), strict=True)
    if failure := next(filter(None, failures), None):
        raise failure
    total = large_tensor(shapes[0]) if total is None else total
    for piece in total.view(-1).split(VALUES_AT_ONCE):
        distributed.all_reduce(piece, group=group)
    return total
