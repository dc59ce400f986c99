"""Solves several problems of one scan at once. Cores that each have their own wait less than cores that share one."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from hybrid_recon.core.problem import Problem

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Problem = TypeVar("_Problem", bound=Problem)

_MOST_WORKERS = 8  # They share one interpreter.
_VOXELS_AT_ONCE = 2**23  # A method needs about 150 bytes for each.


def solve_each(solve: Callable[..., Tensor], problems: Sequence[_Problem], *more: Iterable[Any]) -> Tensor:
    """The stacked images of `map(solve, problems, *more)`. A stateless `solve` may be given several at once."""
    count = len(problems) if problems[0].data.device.type == "cpu" else 1
    items, voxels = zip(problems, *more, strict=True), math.prod(problems[0].operator.domain_shape)
    return torch.stack(list(side_by_side(lambda item: solve(*item), items, count, voxels)))


def side_by_side(
    function: Callable[[_Item], _Result], items: Iterable[_Item], count: int, voxels: int, waiting: bool = False
) -> Generator[_Result, None, None]:
    """`map` over `count` problems of so many `voxels` each, on the CPU. The workers share out torch's threads.

    There may be more workers than threads if they are mostly `waiting` for a GPU.
    """
    threads, items = torch.get_num_threads(), iter(items)
    inference, gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()  # Each thread has its own.
    workers = min(_MOST_WORKERS if waiting else threads, count, _VOXELS_AT_ONCE // voxels, _MOST_WORKERS)
    if workers < 2 or torch.is_autocast_enabled("cpu") or not _kernels_allow_threads():
        yield from map(function, items)
        return
    if count % workers == 1 and not waiting:  # It would be left over, with the other cores idle.
        yield from map(function, itertools.islice(items, 1))

    def run(item: _Item) -> _Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(gradients):
            return function(item)

    pool, running = ThreadPoolExecutor(workers, initializer=partial(_take, max(threads // workers, 1))), deque[Future]()
    try:
        for item in items:
            running.append(pool.submit(run, item))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # Threads that start later take the number that was set last.


def _take(threads: int) -> None:
    torch.get_num_threads()  # A thread's first call resets its number.
    torch.set_num_threads(threads)


def _kernels_allow_threads() -> bool:
    """Without OpenMP or TBB, Numba ends the process if two threads run kernels."""
    import numba

    from hybrid_recon.operators._cpu import follow_torch_threads

    follow_torch_threads()  # Starts its pool.
    return bool(numba.threading_layer() != "workqueue")
